"""Tests of genes, responses and drivers, against what depth, replicates and covariates could fake."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import PoissonRegressor

import lrot_sc as lr
from benchmarks.calibration import course, logged, sequenced
from lrot_sc.base.design import Design, q_values, weighted_q_values
from lrot_sc.base.gene_tests import Sums, compare_genes, sums_of
from lrot_sc.io.depth import Measurements


def null_study(ratio=1, n_donors=4, ageing=0, seed=0):
    """Paired donors, three types, and a drug that does nothing. Treated cells are deeper, and more are of day 1."""
    rng = np.random.default_rng(seed)
    donors, is_treated = np.divmod(np.repeat(range(2 * n_donors), 120), 2)
    types, days = rng.integers(3, size=len(donors)), rng.random(len(donors)) < 0.2 + 0.6 * is_treated
    rates = (rng.lognormal(0, 1.8, 400) * rng.lognormal(0, 2 * (rng.random((3, 400)) < 0.1)))[types]
    rates[:, :40] *= np.exp(ageing * days)[:, None]
    rates[:, -1] = (types == 0) * rates.mean()
    obs = pd.DataFrame({"arm": is_treated, "donor": donors, "type": types, "day": days}).rename(index=str)
    return ad.AnnData(sequenced(rates, 400 * ratio**is_treated, rng), obs)


def solved(adata, **arguments):
    return lr.PerturbationProblem(adata).prepare("arm", 0, batch_key="donor", **arguments).solve()


@settings(max_examples=10)
@given(seed=st.integers(0, 999))
def test_sums_are_those_of_the_dense_formula(seed):
    rng = np.random.default_rng(seed)
    counts, depths, weights = rng.poisson(3, (60, 5)), rng.uniform(1, 2, 60), rng.uniform(0.5, 1, 60)
    sides = np.arange(60) % 2
    design = Design.of(np.arange(60) % 3, sides == 1, np.zeros((60, 0)), has_donors=True)
    sums = sums_of(Measurements(counts, depths, True), design, weights, np.zeros(60, int))
    members = np.eye(6)[design.units].T * weights
    np.testing.assert_allclose(sums.observed, members @ counts)
    np.testing.assert_allclose(sums.expected, np.outer(members @ depths, weights @ counts / (weights @ depths)))
    w, x, d = weights[sides == 1], counts[sides == 1], depths[sides == 1]
    np.testing.assert_allclose(sums.squares[1], w**2 @ np.square(x - np.outer(d, w @ x / (w @ d))) * 30 / 29)


def test_the_fold_change_of_poisson_counts_is_that_of_a_poisson_regression():
    rng = np.random.default_rng(0)
    donors, sides, depths = np.repeat(range(4), 2), np.tile([0, 1], 4), rng.uniform(1, 3, 8)
    means = 30 * depths * np.exp(0.3 * donors + 0.7 * sides)
    counts = np.rint(means)[:, None]
    sums = Sums(counts, depths[:, None], np.array([counts[sides == side].sum(0) for side in (0, 1)]))
    found = compare_genes(sums, Design.of(donors, sides == 1, np.zeros((8, 0)), True), np.full(8, 100.0), True, 0.95)
    regression = PoissonRegressor(alpha=0).fit(np.c_[np.eye(4)[donors], sides], counts[:, 0] / depths, depths)
    assert found.value[0] == pytest.approx(regression.coef_[-1], abs=0.01)
    assert found.low[0] < 0.7 < found.high[0]


def test_weighted_q_values_favour_the_group_that_changes():
    scores = np.random.default_rng(0).normal(size=(5, 1000))
    scores[0, :200] += 3
    p_values = 2 * stats.norm.sf(np.abs(scores))
    weighted, plain = weighted_q_values(p_values) < 0.05, q_values(p_values.ravel()).reshape(5, -1) < 0.05
    assert weighted[0, :200].sum() > 1.2 * plain[0, :200].sum()
    assert weighted[0, :200].sum() > 0.92 * weighted.sum()


@pytest.mark.parametrize("form", [lambda adata: adata, logged])
def test_depth_is_no_effect(form):
    problem = solved(form(null_study(ratio=2)))
    assert (problem.differential_genes(1)["q_value"] < 0.05).sum() <= 2
    assert problem.responses(1, "type")["response_p_value"].median() > 0.05
    assert not problem.check()["passed"].iloc[0]


def test_depth_is_a_covariate_of_scaled_values():
    adata = logged(null_study(ratio=2))
    adata.X = stats.zscore(adata.X + 1e-9 * np.eye(*adata.shape))
    problem = solved(adata)
    assert (problem.differential_genes(1)["q_value"] < 0.05).sum() <= 2
    means = pd.DataFrame(adata.obsm["lrot_perturbation_features"]).groupby(adata.obs["arm"].to_numpy()).mean()
    plain = np.linalg.norm(means.loc[1] - means.loc[0])
    assert problem.responses(1, "type")["response"].mean() < plain / 3
    assert problem.distances().loc[0, 1] < plain / 2


def test_a_gene_is_tested_only_where_it_has_counts_and_whichever_others_are_named():
    problem = solved(null_study())
    table = problem.differential_genes(1, "type").set_index(["gene", "group"])
    assert table.loc["399", "p_value"].sort_index().isna().tolist() == [False, True, True]
    tested = table.dropna()
    assert ((tested["low"] * tested["high"] > 0) == (tested["p_value"] < 0.05)).all()
    few = problem.differential_genes(1, "type", genes=["3", "399"]).set_index(["gene", "group"])
    np.testing.assert_array_equal(few["p_value"], table["p_value"][few.index])


def test_a_covariate_of_cells_is_adjusted_for():
    adata = null_study(ageing=1)
    assert (solved(adata.copy()).differential_genes(1)["q_value"] < 0.05).sum() > 10
    problem = solved(adata, covariates="day")
    assert (problem.differential_genes(1)["q_value"] < 0.05).sum() <= 1
    assert (problem.responses(1, "type")["response_q_value"] > 0.01).all()
    assert problem.distance_test()["p_value"].item() > 0.125


@pytest.mark.filterwarnings("ignore:No donor")
def test_a_covariate_of_donors_is_adjusted_for():
    adata = null_study(n_donors=6)
    adata.obs["donor"] = 2 * adata.obs["donor"] + adata.obs["arm"]
    adata.obs["sex"] = np.where(adata.obs["donor"].isin([0, 3, 5, 7, 9, 11]), "f", "m")
    adata.X[adata.obs["sex"] == "f", :60] *= 3
    effects = []
    for covariates in (None, ["sex"]):
        table = solved(adata.copy(), covariates=covariates).differential_genes(1).dropna()
        effects.append(table["effect"][table["gene"].astype(int) < 60].median())
    assert abs(effects[1]) < 0.1 < 0.4 < effects[0]


def test_covariates_that_cannot_be_adjusted_for_are_refused():
    adata = null_study()
    adata.obs["plate"], adata.obs["score"] = adata.obs["arm"].astype(str), np.nan
    for name, cause in {"plate": "cannot be told apart", "score": "missing or infinite"}.items():
        with pytest.raises(ValueError, match=cause):
            solved(adata, covariates=[name])


def test_a_depleted_type_leaves_the_abundance_of_the_others_alone():
    adata = null_study()
    is_killed = (adata.obs["arm"] == 1) & (adata.obs["type"] == 0) & (np.arange(adata.n_obs) % 8 > 0)
    table = solved(adata[~is_killed].copy()).responses(1, "type")
    np.testing.assert_allclose(table["log2_abundance"], [-3, 0, 0], atol=0.4)
    assert table.attrs["reference"] == [1, 2]


def test_five_pairs_have_32_arrangements():
    adata = null_study(n_donors=5)
    adata.X[adata.obs["arm"] == 1, :60] *= 3
    problem = solved(adata)
    assert {problem.distance_test(seed=seed)["p_value"].item() for seed in range(2)} == {2 / 32}
    assert problem.check()["passed"].iloc[0]


@pytest.mark.parametrize("n_embryos", [1, 4])
def test_depth_the_cycle_and_embryos_make_no_drivers(n_embryos):
    adata = logged(course(0, ratio=2, n_embryos=n_embryos))
    problem = lr.TemporalProblem(adata).prepare("day", batch_key="embryo").solve()
    table = problem.driver_genes("fate", "A", source=0).loc[adata.var_names]
    is_called = table["q_value"] < 0.05
    assert is_called[:40].sum() > 35
    assert is_called[40:].sum() <= 4
    assert table.attrs["resampled"] == ("donors" if n_embryos > 1 else "cells")
    # The planted 0.8 is blurred, since the fates are predicted and not known.
    assert 0.5 < table["effect"][:20].median() < 0.9
    early = adata[adata.obs["day"] == 0]
    truth = stats.pearsonr(np.expm1(early.X[:, :40]), (early.obs[["fate"]] == "A").to_numpy(float)).statistic
    assert stats.pearsonr(table["correlation"][:40], truth).statistic > 0.98
    assert 0.7 < np.median(table["correlation"][:40] / truth) < 1

    adjusted = problem.driver_genes("fate", "A", source=0, covariates="fate")
    assert (adjusted["q_value"] < 0.05).sum() <= 1


def test_an_integration_flags_a_type_that_its_atlas_lacks():
    rng = np.random.default_rng(0)
    types = rng.integers(5, size=1000)
    rates = rng.lognormal(0, 1.5, 800) * rng.lognormal(0, 1.5 * (rng.random((5, 800)) < 0.15))
    obs = pd.DataFrame({"type": types, "batch": np.arange(1000) % 3}).rename(index=str)
    adata = ad.AnnData(sequenced(rates[types], 1500, rng), obs)
    atlas, query = adata[(obs["batch"] > 0) & (types > 0)].copy(), adata[obs["batch"] == 0].copy()
    unknown = lr.IntegrationProblem(atlas).prepare("batch").solve().transfer_labels("type", query)["unknown"]
    assert unknown[query.obs["type"] == 0].mean() > 0.8
    assert unknown[query.obs["type"] > 0].mean() < 0.05
