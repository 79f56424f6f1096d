"""Genotypes and donors in a time course: tests of their transitions, and descent within them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lrot_sc as lr
from tests.studies import embryos


def study(design="caught", **options):
    return embryos(0, 0.1, n_cells=(60, 60), design=design, **options)


def compared(adata, batch_key="embryo", **arguments):
    problem = lr.TemporalProblem(adata).prepare("day", batch_key=batch_key).solve()
    table = problem.differential_transitions(0, 1, "type", condition_key="genotype", **arguments)
    return table.set_index(table["source_label"] + table["target_label"])


@pytest.mark.parametrize("design", ["caught", "followed", "shared"])
def test_a_changed_branch_agrees_with_a_t_test_of_the_embryos(design):
    adata = study(design)
    table = compared(adata, reference="wild")
    later = adata.obs.query("day == 1 and type in ['A', 'B']")
    shares = (later["type"] == "A").groupby([later["genotype"], later["embryo"]]).mean()
    test = stats.ttest_ind(shares["mutant"], shares["wild"])
    effect = shares["mutant"].mean() - shares["wild"].mean()
    of_counting = (shares.mean() * (1 - shares.mean()) * 4 / len(later)) ** 0.5
    expected = stats.t.interval(0.95, test.df, effect, max(effect / test.statistic, of_counting))
    np.testing.assert_allclose(table.loc["PA", ["low", "high"]].astype(float), expected, atol=0.02)
    assert table.loc["PA", "reference_share"] == pytest.approx(shares["wild"].mean(), abs=0.03)
    assert set(table.query("q_value < 0.05").index) == {"PA", "PB"}
    assert table.attrs["resampled"] == "donors"
    assert set(table["condition"]) == {"mutant"}


def test_without_replicates_the_table_says_so_and_one_replicate_is_refused():
    table = compared(study(), None)
    assert table.attrs["resampled"] == "cells"
    assert table.loc["PA", "low"] > 0
    with pytest.raises(ValueError, match="single replicate"):
        compared(study(n_embryos=1))
    with pytest.raises(KeyError, match="wild"):
        compared(study(n_embryos=1), reference="wilt")


def donors(**changes):
    """Two donors with the same two types. One is mostly caught early, and the other late."""
    rng = np.random.default_rng(0)
    donor = np.repeat(list("abab"), [90, 30, 30, 90])
    obs = pd.DataFrame({"day": np.repeat([0, 1], 120), "donor": donor, "type": np.resize(list("XY"), 240)} | changes)
    points = rng.normal(size=(240, 5)) + 8 * (obs[["type"]] == "X").to_numpy() + obs[["day"]].to_numpy()
    return ad.AnnData(obs=obs.rename(index=str), obsm={"X_pca": points.astype("f4")})


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"refine": True}, {"alpha": 0}, {"tau_a": 1, "tau_b": 1}])
def test_cells_descend_within_their_donor_and_sampling_is_no_growth(options):
    adata = donors()
    lr.TemporalProblem(adata).prepare("day", within="donor").solve(**options)
    problem = lr.TemporalProblem.from_adata(adata[::-1].copy())
    np.testing.assert_allclose(problem.cell_transition(0, 1, "donor"), np.eye(2), atol=1e-6)
    np.testing.assert_allclose(problem.cell_transition(0, 1, "type"), np.eye(2), atol=0.01)
    np.testing.assert_allclose(problem.growth()["offspring"].groupby(adata.obs["donor"]).mean(), 1, atol=0.05)


def test_within_keeps_penalties_and_a_shared_start():
    forbidden = {"penalties": {("X", "X"): np.inf}, "penalty_key": "type"}
    problem = lr.TemporalProblem(donors()).prepare("day", within="donor", **forbidden).solve()
    assert problem.cell_transition(0, 1, "type", normalize=False).loc["X", "X"] < 1e-12
    assert problem.cell_transition(0, 1, "donor").loc["a", "b"] < 1e-6

    problem = lr.TemporalProblem(donors(donor=[None] * 120 + list("aabb") * 30)).prepare("day", within="donor").solve()
    np.testing.assert_allclose(problem.cell_transition(0, 1, "donor"), [[0.5, 0.5]], atol=0.02)


def test_within_names_labels_that_cannot_be_followed():
    with pytest.warns(UserWarning, match=r"\['c'\]"):
        problem = lr.TemporalProblem(donors(donor=list("aacc") * 30 + ["a"] * 120)).prepare("day", within="donor")
    assert problem.solve().cell_transition(0, 1, "donor", normalize=False).loc["c", "a"] == 0
    with pytest.raises(ValueError, match="batch_key"):
        problem.prepare("day", within="day")
    with pytest.raises(ValueError, match="is missing"):
        lr.TemporalProblem(donors(donor=["a"] * 239 + [None])).prepare("day", within="donor")


@pytest.mark.filterwarnings("ignore:The labels")
def test_a_line_that_one_time_lacks_is_no_replicate():
    adata = study("followed", n_embryos=3)
    adata = adata[(adata.obs["embryo"] != "wild 0 0") | (adata.obs["day"] == 1)].copy()
    problem = lr.TemporalProblem(adata).prepare("day", within="embryo", batch_key="embryo").solve()
    table = problem.differential_transitions(0, 1, "type", condition_key="genotype", reference="wild")
    later = adata.obs.query("day == 1 and type in ['A', 'B'] and embryo in ['wild 1 0', 'wild 2 0']")
    share = table.query("source_label == 'P' and target_label == 'A'")["reference_share"].item()
    assert share == pytest.approx((later["type"] == "A").mean(), abs=0.03)
