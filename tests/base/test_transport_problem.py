"""Plain transport between groups, costs of one's own, and moscot's spellings."""

import anndata as ad
import numpy as np
import ot
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import lrot_sc as lr

SIZES = (60, 50, 55)


def groups():
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat([0, 1, 2], SIZES))
    kinds = rng.integers(3, size=len(codes))
    obs = pd.DataFrame({"group": codes, "kind": pd.Categorical.from_codes(kinds, list("abc"))}).rename(index=str)
    points = (rng.normal(size=(len(codes), 4)) + 5 * np.eye(4)[kinds] + codes[:, None]).astype("f4")
    return ad.AnnData(obs=obs, obsm={"X_pca": points, "other": rng.normal(size=(len(codes), 2)).astype("f4")})


def of(adata, key, group):
    return adata.obsm[key][adata.obs["group"] == group]


@pytest.mark.parametrize(
    ("arguments", "pairs"),
    [
        ({}, [(0, 1), (1, 2)]),
        ({"policy": "all_pairs"}, [(0, 1), (0, 2), (1, 2)]),
        ({"policy": "star", "reference": 1}, [(0, 1), (2, 1)]),
        ({"policy": "explicit", "subset": [(2, 0)]}, [(2, 0)]),
    ],
)
def test_each_policy_gives_the_exact_plans_of_its_pairs(arguments, pairs):
    adata = groups()
    problem = lr.TransportProblem(adata).prepare("group", **arguments).solve(rank=-1)
    assert problem.pairs == pairs
    for source, target in pairs:
        cost = cdist(of(adata, "X_pca", source), of(adata, "X_pca", target), "sqeuclidean")
        assert (problem[target, source].to_dense() * cost.T).sum() == pytest.approx(ot.emd2([], [], cost), rel=1e-3)


@pytest.mark.parametrize("alpha", [0.5, 1])
@pytest.mark.parametrize("as_mapping", [False, True])
def test_structures_give_the_plan_of_lr_solve(alpha, as_mapping):
    adata = groups()
    within = {group: lr.costs.sqeuclidean(of(adata, "other", group)) for group in (0, 1)}
    problem = lr.TransportProblem(adata).prepare(
        "group", policy="explicit", subset=[(0, 1)], structure=within if as_mapping else "other"
    )
    found = problem.solve(alpha=alpha, rank=3, solver="lot")[0, 1]
    between = lr.costs.sqeuclidean(of(adata, "X_pca", 0), of(adata, "X_pca", 1)) if alpha < 1 else None
    expected = lr.solve(between, quadratic=(within[0], within[1]), alpha=alpha, rank=3, solver="lot")
    assert found.cost == pytest.approx(expected.cost, rel=0.01)


@pytest.mark.parametrize("kind", [lr.TransportProblem, lr.TemporalProblem])
@pytest.mark.parametrize("form", ["all cells", "factors", "each pair", "graph"])
def test_a_given_cost_is_solved_stored_and_follows_its_cells(kind, form, tmp_path):
    adata = groups()
    rows = [np.flatnonzero(adata.obs["group"] == group) for group in range(3)]
    whole = cdist(adata.obsm["other"], adata.obsm["other"], "sqeuclidean")
    adata.obsp["graph"] = sp.csr_matrix((whole < 2) * whole)
    if form == "graph":
        whole = shortest_path(adata.obsp["graph"], unweighted=True)
    cost = {
        "all cells": whole,
        "factors": lr.costs.sqeuclidean(adata.obsm["other"]),
        "each pair": {(group, group + 1): whole[np.ix_(rows[group], rows[group + 1])] for group in (0, 1)},
        "graph": "graph",
    }[form]
    kind(adata).prepare("group", cost=cost).solve(rank=5)

    adata[::-1].copy().write_h5ad(tmp_path / "groups.h5ad")
    again = kind.from_adata(ad.read_h5ad(tmp_path / "groups.h5ad")).solve(refine=True)
    expected = whole[np.ix_(rows[1][::-1], rows[2][::-1])]
    assert (again[1, 2].to_dense() * expected).sum() == pytest.approx(ot.emd2([], [], expected), rel=1e-3)
    # Paths have many ties, which another seed breaks in another way.
    assert form == "graph" or again.check().set_index("check").filter(like="stability", axis=0)["passed"].all()


@pytest.mark.parametrize(
    ("cost", "error", "message"),
    [
        (np.ones((60, 50)), ValueError, "several pairs"),
        ({(0, 1): np.ones((60, 50))}, ValueError, r"no entry for \[\(1, 2\)\]"),
        ({(0, 1): np.ones((50, 60)), (1, 2): np.ones((50, 55))}, ValueError, r"shape \(50, 60\)"),
        (np.full((165, 165), np.nan), ValueError, "NaN"),
        (sp.eye(165), TypeError, "obsp"),
        ("cosin", KeyError, "cosine"),
    ],
)
def test_a_bad_cost_is_refused(cost, error, message):
    with pytest.raises(error, match=message):
        lr.TransportProblem(groups()).prepare("group", cost=cost)


def test_another_cost_is_solved_anew_and_the_default_method_refuses_one():
    problem = lr.TemporalProblem(groups())
    costs = np.random.default_rng(0).random((2, 165, 165))
    first, second = (problem.prepare("group", cost=cost).solve()[0, 1].to_dense() for cost in costs)
    assert np.minimum(first, second).sum() < 0.2
    with pytest.raises(ValueError, match="given `cost`"):
        problem.solve(method=lr.methods.LatentTransport())


def test_moscots_full_rank_is_sinkhorns_plan():
    adata = groups()
    problem = lr.TransportProblem(adata).prepare("group", "X_pca", cost="sq_euclidean", policy="triu")
    problem.solve(rank=-1, epsilon=0.05, scale_cost="max_cost", max_iterations=5000)
    cost = cdist(of(adata, "X_pca", 0), of(adata, "X_pca", 2), "sqeuclidean")
    assert np.abs(problem[0, 2].to_dense() - ot.sinkhorn([], [], cost / cost.max(), 0.05)).sum() < 0.01
    assert problem.method.solver == lr.solvers.Sinkhorn(max_iter=5000)


@pytest.mark.filterwarnings("ignore::lrot_sc.FailedCheckWarning")
def test_max_iterations_limits_the_default_of_a_time_course():
    with pytest.warns(lr.ConvergenceWarning):
        problem = lr.TemporalProblem(groups()).prepare("group").solve(max_iterations=1, tau_a=1, tau_b=1)
    assert problem.method.max_iterations == 1
    assert problem.method.solver == lr.solvers.Auto()


def test_a_true_is_the_prior_growth():
    adata = groups()
    with pytest.raises(ValueError, match="score_growth"):
        lr.TemporalProblem(adata).prepare("group", a=True)
    adata.obs["prior_growth"] = np.where(adata.obs["kind"] == "a", 3.0, 1.0)
    sent = lr.TemporalProblem(adata).prepare("group", a=True, b=True).solve(tau_a=1)[0, 1].marginals[0]
    growth = adata.obs["prior_growth"][adata.obs["group"] == 0]
    np.testing.assert_allclose(sent, growth / growth.sum(), rtol=0.01)


def test_a_mapping_picks_labels_and_the_table_is_stored(tmp_path):
    problem = lr.TransportProblem(groups()).prepare("group").solve(solver="sinkhorn", epsilon=0.5)
    masses = problem.cell_transition(0, 1, "kind", normalize=False).loc[["c", "a"], ["a", "b"]]
    table = problem.cell_transition(0, 1, {"kind": ["c", "a"]}, {"kind": ["a", "b"]}, key_added="flows")
    pd.testing.assert_frame_equal(table, masses.div(masses.sum(axis=1), axis=0))
    problem.adata.write_h5ad(tmp_path / "groups.h5ad")
    np.testing.assert_array_equal(ad.read_h5ad(tmp_path / "groups.h5ad").uns["flows"], table)
    with pytest.raises(KeyError, match="'d'"):
        problem.cell_transition(0, 1, {"kind": ["d"]})
    with pytest.raises(ValueError, match="key_added"):
        problem.cell_transition(0, 1, "kind", key_added="lrot_transport")


def test_plots_take_a_title_a_size_and_a_file(tmp_path):
    problem = lr.TransportProblem(groups()).prepare("group").solve(rank=3)
    ax = lr.pl.cell_transition(problem, 0, 1, "kind", title="$5", figsize=(3, 2), save=tmp_path / "table.png")
    assert ax.get_title() == r"\$5"
    assert tuple(ax.figure.get_size_inches()) == (3, 2)
    assert (tmp_path / "table.png").read_bytes().startswith(b"\x89PNG")
    assert lr.pl.push(problem, 0, 1, basis="other", title="both")[0].figure.get_suptitle() == "both"


def test_a_column_with_one_group_is_refused():
    adata = groups()
    adata.obs["group"] = 0
    with pytest.raises(ValueError, match="at least two groups"):
        lr.TransportProblem(adata).prepare("group")


def test_a_given_cost_needs_no_features(tmp_path):
    adata = groups()
    whole = cdist(adata.obsm["X_pca"], adata.obsm.pop("X_pca"), "sqeuclidean")
    problem = lr.TransportProblem(adata).prepare("group", cost=whole).solve(rank=-1)
    cost = whole[np.ix_(adata.obs["group"] == 0, adata.obs["group"] == 1)]
    assert (problem[0, 1].to_dense() * cost).sum() == pytest.approx(ot.emd2([], [], cost), rel=1e-3)

    adata.write_h5ad(tmp_path / "groups.h5ad")
    again = lr.TransportProblem.from_adata(ad.read_h5ad(tmp_path / "groups.h5ad")).solve(rank=3)
    assert again.check().set_index("check").loc["stability: partners", "passed"]
    assert "stability: partners" in again.report(tmp_path / "report.html").read_text()
    with pytest.warns(UserWarning, match="calibrate=False.*needs features"):
        assert len(again.transfer_labels(0, 1, "kind")) == SIZES[1]
    with pytest.raises(ValueError, match="needs features"):
        again.cell_statistics(0, 1)
    with pytest.raises(ValueError, match="needs features"):
        again.solve(alpha=0.5)


def test_gromov_wasserstein_on_a_given_structure_needs_no_features():
    adata = groups()
    adata.obsm["places"] = adata.obsm.pop("X_pca")
    problem = lr.TransportProblem(adata).prepare("group", structure="places")
    with pytest.raises(ValueError, match="needs features"):
        problem.solve()
    assert "stability: partners" in set(problem.solve(alpha=1, rank=3).check()["check"])
