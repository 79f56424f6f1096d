"""The tests of treatments, against scipy and against studies with and without an effect."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lrot_sc as lr
from benchmarks.calibration import DESIGNS, N_CHANGED, study
from lrot_sc.base.design import Design, t_test


@settings(max_examples=20)
@given(seed=st.integers(0, 999), n=st.integers(2, 8), is_paired=st.booleans())
def test_the_contrast_of_equal_samples_is_students(seed, n, is_paired):
    values = np.random.default_rng(seed).normal(size=2 * n)
    donors = np.tile(range(n), 2) if is_paired else np.arange(2 * n)
    design = Design.of(donors, np.repeat([False, True], n), np.zeros((2 * n, 0)), True)
    contrast, means = design.contrast(np.full(2 * n, 100.0)), design.means(np.ones(2 * n), values[:, None])[:, 0]
    found = t_test(contrast.weights @ means, np.square(contrast.residuals @ means).sum(), contrast.freedom, 0.95)
    expected = (stats.ttest_rel if is_paired else stats.ttest_ind)(values[n:], values[:n])
    np.testing.assert_allclose([found.p_value, found.low], [expected.pvalue, expected.confidence_interval().low])


@pytest.mark.filterwarnings("ignore:No donor")
@pytest.mark.parametrize("design", DESIGNS)
def test_error_rates_hold_in_each_design(design):
    covered, found, abundances = [], [], []
    for seed in range(6):
        donors = None if design == "no donors" else "donor"
        problem = lr.PerturbationProblem(study(design, seed)).prepare("condition", "ctrl", batch_key=donors).solve()
        genes = problem.differential_genes("drug", "type")
        assert genes.attrs["resampled"] == ("donors" if donors else "cells")
        others = genes[genes["group"] != 0].dropna()
        covered.append((others["low"] * others["high"] <= 0).mean())
        found.append((genes.query("group == 0 and p_value < 0.05")["gene"].astype(int) < N_CHANGED).sum())
        abundances += list(problem.responses("drug", "type")["log2_abundance_p_value"])
    assert 0.92 < np.mean(covered) < 0.98
    assert np.mean(found) > 0.6 * N_CHANGED
    assert np.mean(np.array(abundances) < 0.05) < 0.2


def types(sizes, shifts=None, seed=0):
    """A condition for each row of `sizes`. Types lie 8 deviations apart, and a shift moves a feature of type 0."""
    kinds = np.concatenate([np.repeat(range(len(row)), row) for row in sizes])
    groups = np.repeat(range(len(sizes)), np.sum(sizes, axis=1))
    points = np.random.default_rng(seed).normal(size=(len(kinds), 15)) + 5.7 * np.eye(15)[kinds]
    points[:, -1] += (kinds == 0) * np.array(shifts or [0] * len(sizes))[groups]
    return ad.AnnData(points.astype("f4"), pd.DataFrame({"group": groups, "type": kinds}).rename(index=str))


def test_a_killed_type_is_gone_and_changes_no_gene():
    problem = lr.PerturbationProblem(types([(150, 150, 150), (0, 150, 150)])).prepare("group", 0).solve()
    row = problem.responses(1, "type").loc[0]
    assert row["log2_abundance_high"] < -3
    assert np.isnan(row["response"])
    assert np.abs(problem.effects(1).X[:150].mean(0)).max() < 0.7
    assert not (problem.differential_genes(1)["effect"].abs() > 0.3).any()


@pytest.mark.parametrize("method", [lr.methods.Transport(refine=True), lr.methods.SharedStates(tau=1)])
def test_balanced_plans_report_no_abundance(method):
    problem = lr.PerturbationProblem(types([(50, 50), (10, 90)])).prepare("group", 0).solve(method=method)
    with pytest.warns(UserWarning, match="cannot show a change in abundance"):
        assert problem.responses(1, "type")["log2_abundance"].isna().all()


def test_a_treatment_that_moves_all_cells_far_is_still_matched():
    adata = types([(100, 100, 100), (60, 100, 140)])
    adata.X[300:, 5:] += 20
    problem = lr.PerturbationProblem(adata).prepare("group", 0).solve()
    assert np.diag(problem.cell_transition(0, 1, "type")).min() > 0.95
    np.testing.assert_allclose(problem.effects(1).X.mean(0), np.repeat([0, 20], [5, 10]), atol=0.3)


def test_distances_are_shifts_whatever_the_size():
    adata = types([(600,), (25,), (600,), (30,)], [0, 0, 2, 2])
    distances = lr.PerturbationProblem(adata).prepare("group", 0).solve().distances().loc[0]
    np.testing.assert_allclose(distances, [0, 0, 2, 2], atol=0.7)


def test_several_controls_and_doses():
    adata = types([(150, 150)] * 5, [0, 0, 1, 2, 4])
    adata.obs["drug"] = np.array(["water", "dmso", "x", "x", "x"])[adata.obs["group"]]
    adata.obs["dose"] = np.array([np.nan, np.nan, 0.1, 1, 10])[adata.obs["group"]]
    problem = lr.PerturbationProblem(adata).prepare("drug", ["water", "dmso"], dose_key="dose").solve()
    assert problem.pairs == [("water", "x")]
    table = problem.dose_responses("x", "type")
    curves = table.pivot(index="dose", columns="group", values="response")
    np.testing.assert_allclose(curves[0], [1, 2, 4], atol=0.5)
    assert (table.query("group == 1")["response_q_value"] > 0.01).all()
    assert len(lr.pl.dose_responses(table)) == 2


def test_predicting_a_type_that_was_never_treated_warns():
    problem = lr.PerturbationProblem(types([(150, 150, 0)] * 2, [0, 2])).prepare("group", 0).solve()
    problem.predict(types([(50, 50, 0)], seed=1), 1)
    with pytest.warns(lr.AmbiguousMatchWarning, match="unlike every control"):
        problem.predict(types([(50, 0, 50)], seed=1), 1)


def test_a_donor_that_no_test_can_use_is_named():
    adata = study("4 paired", 0)
    adata = adata[(adata.obs["donor"] != "3") | (adata.obs["condition"] == "ctrl")].copy()
    problem = lr.PerturbationProblem(adata).prepare("condition", "ctrl", batch_key="donor").solve()
    with pytest.warns(UserWarning, match="1 of the donors occur on one side only"):
        problem.responses("drug", "type")


def shifted_shares():
    """One continuum along the first gene. The treatment favours its upper end, and changes no cell."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3000, 20))
    points[:, 0] = 12 * np.r_[rng.random(1500), rng.random(1500) ** 0.6]
    return ad.AnnData(points.astype("f4"), obs={"group": np.repeat([0, 1], 1500)})


def test_other_shares_along_a_continuum_are_no_change_in_a_gene_but_are_predicted():
    adata = shifted_shares()
    naive = adata.X[1500:, 0].mean() - adata.X[:1500, 0].mean()
    problem = lr.PerturbationProblem(adata).prepare("group", 0).solve()
    assert abs(problem.differential_genes(1).set_index("gene").loc["0", "effect"]) < 0.6 * naive
    predicted = problem.predict(adata[:1500].copy(), 1).X[:, 0].mean()
    assert predicted == pytest.approx(adata.X[1500:, 0].mean(), abs=0.1 * float(naive))
