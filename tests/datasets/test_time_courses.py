import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr


@pytest.fixture(scope="module")
def simulated():
    return lr.datasets.simulate_time_course(20_000, n_genes=0)


def test_children_follow_their_parents(simulated):
    obs = simulated.obs
    children = obs[obs["day"] > 0]
    parents = obs.loc[children["parent"]]
    assert (children["day"].to_numpy() == parents["day"].to_numpy() + 2).all()
    assert (children["clone"].to_numpy() == parents["clone"].to_numpy()).all()
    assert all(
        p == "stem" or c.startswith(p) for c, p in set(zip(children["cell_type"], parents["cell_type"], strict=True))
    )


def test_offspring_follow_the_stated_growth(simulated):
    cells = simulated.obs[simulated.obs["day"] == 4]
    offspring, expected = simulated.obs["parent"].value_counts()[cells.index].to_numpy(), cells["growth"] ** 2
    table = pd.DataFrame({"found": offspring, "expected": expected / expected.mean()})
    means = table.groupby(pd.qcut(table["expected"], 5), observed=True).mean()
    np.testing.assert_allclose(means["found"], means["expected"], rtol=0.06)


def test_stated_fates_are_the_shares_among_descendants(simulated):
    last = simulated.obs[simulated.obs["day"] == 8]
    predicted = simulated.obsm["fate"].iloc[last["clone"].astype(int)]
    found = pd.get_dummies(last["cell_type"])[predicted.columns]
    np.testing.assert_allclose(found.mean(), predicted.mean(), atol=0.03)


def test_loaders(real_data):
    real_data("emt.csv")
    assert lr.datasets.emt().obs["time"].value_counts().sort_index().tolist()[:2] == [577, 885]
    blood = lr.datasets.hematopoiesis()
    assert blood.shape == (781, 2481)
    assert sorted(blood.obs["day"].unique()) == [2, 4, 6]


def test_a_changed_file_is_refused(tmp_path, monkeypatch):
    (tmp_path / "emt.csv").write_text("samples,x1\n0,1\n")
    monkeypatch.setenv("LROT_SC_DATA", str(tmp_path))
    with pytest.raises(ValueError, match="checksum"):
        lr.datasets.emt()


def test_a_failed_download_names_the_way_out(monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.delenv("LROT_SC_DATA", raising=False)
    monkeypatch.setattr("pooch.retrieve", offline)
    with pytest.raises(OSError, match="emt.csv could not be downloaded.*LROT_SC_DATA"):
        lr.datasets.emt()
