"""Fates, drivers and growth where the truth is planted, also where there is nothing to find."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr

N = 300


def branching(bias, seed=0):
    """Each progenitor's clone becomes A or B. Gene 10 decides that with a `bias`; at 0, a coin does."""
    rng = np.random.default_rng(seed)
    early = rng.normal(size=(N, 60))
    chances = 1 / (1 + np.exp(-bias * early[:, 10]))
    is_a = rng.random(N) < chances
    late = rng.normal(size=(N, 60))
    late[:, :5] += np.where(is_a, 3, -3)[:, None]
    obs = {
        "day": np.repeat([0, 1], N),
        "type": ["P"] * N + list(np.where(is_a, "A", "B")),
        "clone": np.tile(range(N), 2),
    }
    adata = ad.AnnData(np.r_[early, late].astype("f4"), pd.DataFrame(obs).rename(index=str))
    adata.obsm["X_few"] = adata.X[:, [0, 1, 10]]
    return adata, chances


@pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_random_fate_is_undecided_and_has_no_drivers(seed):
    problem = lr.TemporalProblem(branching(0, seed)[0]).prepare("day").solve()
    assert (problem.fate_probabilities("type")[:N].max(axis=1) > 0.9).mean() < 0.05
    assert problem.driver_genes("type", "A", source=0)["q_value"].min() > 0.01


def test_clones_correct_the_fates_of_cells_without_a_barcode():
    adata, chances = branching(3)
    is_hidden = np.arange(N) % 3 == 0
    adata.obs["clone"] = adata.obs["clone"].astype("category").where(~np.tile(is_hidden, 2))
    errors = []
    for key in (None, "clone"):
        problem = lr.TemporalProblem(adata.copy()).prepare("day", joint_attr="X_few", clone_key=key).solve()
        errors.append(np.square(problem.fate_probabilities("type")["A"][:N] - chances)[is_hidden].mean())
    assert errors[1] < errors[0] / 3


@pytest.mark.parametrize(("sisters_agree", "is_narrower"), [(True, True), (False, False)])
def test_clones_at_the_late_time_alone_choose_epsilon(sisters_agree, is_narrower):
    adata = branching(0)[0]
    order = np.argsort(adata.obs["type"][N:].to_numpy(), kind="stable") if sisters_agree else np.arange(N)
    adata.obs["clone"] = pd.Categorical(np.r_[np.full(N, np.nan), np.argsort(order) // 5])
    problem = lr.TemporalProblem(adata).prepare("day", joint_attr="X_few", clone_key="clone").solve()
    without = lr.TemporalProblem(adata.copy(), key="without").prepare("day", joint_attr="X_few").solve()
    assert (problem.method.epsilon < without.method.epsilon) == is_narrower


@pytest.mark.filterwarnings("error::lrot_sc.FailedCheckWarning")
@pytest.mark.parametrize("days", [(0, 2, 4, 6, 8), (0, 4, 8)])
@pytest.mark.parametrize("seed", range(2))
def test_the_way_to_one_branch_is_not_taken_for_a_drift(days, seed):
    adata = lr.datasets.simulate_time_course(400, n_genes=0, seed=seed)
    adata = adata[adata.obs["day"].isin(days)].copy()
    problem = lr.TemporalProblem(adata).prepare("day", joint_attr="X_latent").solve()
    assert problem.summary()["unmatched"].max() < 10
    is_early = adata.obs["day"] == 4
    found, truth = (
        table[is_early].groupby(adata.obs["cell_type"], observed=True).mean()
        for table in (problem.fate_probabilities("cell_type"), adata.obsm["fate"])
    )
    np.testing.assert_allclose(found, truth, atol=0.2)


def test_a_new_population_is_flagged_beside_a_large_drift():
    rng = np.random.default_rng(0)
    kinds = np.r_[np.arange(450) % 3, np.arange(600) % 4]
    days = np.repeat([0, 1], [450, 600])
    points = 7 * np.eye(20)[kinds] + rng.normal(size=(1050, 20)) + days[:, None] * rng.normal(size=20)
    adata = ad.AnnData(obs=pd.DataFrame({"day": days}).rename(index=str), obsm={"X_pca": points})
    problem = lr.TemporalProblem(adata).prepare("day").solve()
    assert (problem.unmatched().any(axis=1) == (kinds == 3)).mean() > 0.98


def test_growth_is_determined_only_across_a_gap():
    rng = np.random.default_rng(0)
    shares = {}
    for gap in (0.0, 20.0):
        places = np.r_[rng.random(400), rng.random(400) ** 0.4]
        points = np.c_[10 * places + gap * (places > 0.5), rng.normal(size=800)]
        obs = pd.DataFrame({"day": np.repeat([0, 1], 400)}).rename(index=str)
        growth = lr.TemporalProblem(ad.AnnData(obs=obs, obsm={"X_pca": points})).prepare("day").solve().growth()
        assert growth["posterior"].between(growth["posterior_low"] - 1e-9, growth["posterior_high"] + 1e-9).all()
        shares[gap] = growth.attrs["determined"]
    assert shares[0] == 0
    assert shares[20] > 0.6


def test_no_plan_undoes_an_edit_that_both_times_have():
    adata = branching(0)[0][::3].copy()
    clades = np.random.default_rng(0).integers(6, size=adata.n_obs)
    adata.obs["clade"], adata.obsm["edits"] = pd.Categorical(clades), np.c_[clades + 1]
    problem = lr.LineageProblem(adata).prepare("day", barcodes_key="edits").solve()
    assert np.diag(problem.cell_transition(0, 1, "clade", forward=False)).min() > 0.99
    with pytest.warns(UserWarning, match="may undo shared edits"):
        problem.solve(rank=10)


def test_two_threads_find_the_drivers_that_one_does(monkeypatch):
    problem = lr.TemporalProblem(lr.datasets.simulate_time_course(200, n_genes=100)).prepare("day").solve()
    tables = []
    for n_threads in (1, 2):
        monkeypatch.setattr(lr.settings, "n_threads", n_threads)
        tables.append(problem.driver_genes("cell_type", "A", source=2).sort_index())
    pd.testing.assert_frame_equal(*tables, atol=1e-4, rtol=1e-3)
