"""What a time course chooses from the data, against planted truths."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.ot.shift import common_shift
from tests.helpers import distance, through_file

CENTRES = 6 * np.eye(10)[:4]
DRIFT = np.r_[2, -2, np.zeros(7), 3]


def course(*counts, seed=0, scale=1.0):
    """Four kinds of cell that stay what they are and drift together, with given counts at each time."""
    rng = np.random.default_rng(seed)
    kinds = np.concatenate([np.repeat(range(4), of_time) for of_time in counts])
    days = np.repeat(range(len(counts)), np.sum(counts, axis=1))
    points = scale * CENTRES[kinds] + rng.normal(size=(len(kinds), 10)) + days[:, None] * DRIFT
    obs = pd.DataFrame({"day": days, "kind": pd.Categorical.from_codes(kinds, list("abcd"))}).rename(index=str)
    return ad.AnnData(obs=obs, obsm={"X_pca": points.astype("f4")})


def solved(adata, prepare=None, **options):
    return lr.TemporalProblem(adata).prepare("day", **prepare or {}).solve(**options)


@pytest.mark.parametrize("options", [{}, {"rank": 30}], ids=["states", "low-rank"])
@pytest.mark.parametrize("seed", range(3))
def test_uneven_samples_invent_no_transitions(options, seed):
    adata = course((200, 60, 100, 40), (40, 200, 60, 100), seed=seed)
    assert np.diag(solved(adata, tau_a=1, tau_b=1, **options).cell_transition(0, 1, "kind")).min() < 0.25
    problem = solved(adata, **options)
    for forward in (True, False):
        assert np.diag(problem.cell_transition(0, 1, "kind", forward=forward)).min() > 0.95
    growth = problem.growth()["posterior"].groupby(adata.obs["kind"], observed=True).mean()
    np.testing.assert_allclose(growth, [0.2, 10 / 3, 0.6, 2.5], rtol=0.25)
    assert problem[0, 1].marginals[0].sum() == pytest.approx(1, rel=1e-4)


def test_the_choice_is_stored_and_shown(tmp_path):
    adata = course((100, 100, 100, 100), (100, 100, 100, 100), (20, 180, 100, 100))
    solved(adata)
    table = lr.TemporalProblem.from_adata(through_file(adata, tmp_path)).summary()
    np.testing.assert_allclose(table["drift"], np.linalg.norm(DRIFT), rtol=0.1)
    assert table["epsilon"].between(0.02, 0.04).all()


@pytest.mark.parametrize("named", [{"tau_a": 1, "tau_b": 1}, {"tau_a": 0.5}, {"tau_b": 0.5}])
def test_transport_gives_the_plain_plan(named):
    adata = course((50, 10, 20, 20), (20, 40, 20, 20))
    x, y = (adata.obsm["X_pca"][adata.obs["day"] == day] for day in (0, 1))
    method = lr.methods.Transport(refine=True, **named)
    assert (
        distance(solved(adata, method=method)[0, 1], lr.solve(lr.costs.sqeuclidean(x, y), refine=True, **named)) < 1e-6
    )


@pytest.mark.parametrize("options", [{}, {"rank": 30}], ids=["states", "low-rank"])
@pytest.mark.parametrize("scale", [2, 100])
@pytest.mark.parametrize("odd", [8, 100])
def test_populations_that_appear_and_die_out_are_reported_and_get_no_fate(options, scale, odd):
    adata = course((100, 100, odd, 0), (100, 100, 0, odd), (100, 100, 0, odd), scale=scale)
    problem, obs = solved(adata, **options), adata.obs
    flags = problem.unmatched()
    assert flags["source"][obs["kind"] == "c"].mean() > 0.95
    assert flags["target"][(obs["kind"] == "d") & (obs["day"] == 1)].mean() > 0.95
    assert flags[obs["kind"].isin(["a", "b"])].to_numpy().mean() < 0.02
    assert (
        problem.summary()["unmatched"][0]
        == flags["source"][obs["day"] == 0].sum() + flags["target"][obs["day"] == 1].sum()
    )
    with pytest.warns(UserWarning, match=r"\['c'\] at day 0 have next to no descendants"):
        table = problem.cell_transition(0, 2, "kind")
    assert min(table.loc["a", "a"], table.loc["b", "b"]) > 0.99
    np.testing.assert_allclose(problem.fate_probabilities("kind").sum(axis=1), obs["kind"] != "c", atol=1e-4)


@pytest.mark.parametrize("rank", [4, 30])
@pytest.mark.parametrize("scale", [10, 100])
def test_states_that_lose_their_cells_take_no_living_population_with_them(scale, rank):
    for seed in range(8):
        adata = course((100, 100, 100, 0), (100, 100, 0, 100), scale=scale, seed=seed)
        masses = solved(adata, rank=rank)[0, 1].marginals[0].reshape(3, -1).sum(1)
        np.testing.assert_allclose(masses / masses.sum(), [0.5, 0.5, 0], atol=0.05)


@pytest.mark.parametrize("seed", range(2))
def test_a_type_that_becomes_rare_keeps_its_descendants_in_any_row_order(seed):
    adata = course((3000, 3000, 200, 0), (4000, 2200, 12, 0), scale=2, seed=seed)
    adata = adata[np.random.default_rng(seed).permutation(adata.n_obs)].copy()
    assert np.diag(solved(adata).cell_transition(0, 1, "kind")).min() > 0.95


@pytest.mark.parametrize("chunks", [None, 100])
def test_a_plan_on_states_is_its_dense_formula(chunks, tmp_path):
    adata = course((200, 60, 100, 40), (40, 200, 60, 100))
    if chunks:
        adata.obsm["X_pca"] = pytest.importorskip("dask.array").from_array(adata.obsm["X_pca"], chunks=(chunks, 10))
    plan = solved(adata, rank=(30, 40))[0, 1]
    assert isinstance(plan, lr.couplings.LazyCoupling if chunks else lr.couplings.LowRankCoupling)
    q, r = np.asarray(plan.q), np.asarray(plan.r)
    dense = q / q.sum(0) @ plan.latent @ (r / r.sum(0)).T
    values = np.random.default_rng(0).normal(size=(400, 2))
    np.testing.assert_allclose(plan.to_dense(), dense, atol=1e-8)
    np.testing.assert_allclose(plan.push(values), dense.T @ values, atol=1e-6)
    np.testing.assert_allclose(plan.to_sparse(3).sum(1).A1, np.sort(dense)[:, -3:].sum(1), rtol=1e-4)
    again = lr.TemporalProblem.from_adata(through_file(adata, tmp_path)[::-1].copy())
    np.testing.assert_allclose(again[0, 1].to_dense()[::-1, ::-1], dense, atol=1e-8)


def test_the_choice_works_on_dask_arrays():
    dask_array = pytest.importorskip("dask.array")
    adata = course((200, 60, 100, 0), (40, 200, 0, 100), scale=2)
    expected = solved(adata.copy(), rank=20)
    adata.obsm["X_pca"] = dask_array.from_array(adata.obsm["X_pca"], chunks=(100, 10))
    problem = solved(adata, rank=20)
    assert isinstance(problem[0, 1], lr.couplings.LazyCoupling)
    np.testing.assert_allclose(problem.summary()["tau_a"], expected.summary()["tau_a"], rtol=1e-4)
    np.testing.assert_allclose(*(fitted.cell_transitions("kind")["mass"] for fitted in (problem, expected)), atol=0.02)


@given(seed=st.integers(0, 999), length=st.sampled_from([0, 1, 10]))
def test_the_shift_is_that_of_matched_cells_not_of_the_means(seed, length):
    rng = np.random.default_rng(seed)
    shift = length * rng.normal(size=10) / 3
    x, y = (
        CENTRES[rng.choice(4, 200, p=p)] + rng.normal(size=(200, 10))
        for p in ([0.5, 0.1, 0.2, 0.2], [0.1, 0.5, 0.2, 0.2])
    )
    assert (
        np.linalg.norm(common_shift(torch.tensor(x), torch.tensor(y + shift)).numpy() - shift)
        < 1
        < np.linalg.norm(y.mean(0) - x.mean(0)) / 2
    )


def with_batches(adata, spread, seed=0):
    rng = np.random.default_rng(seed)
    batches = rng.integers(3, size=adata.n_obs) + 3 * adata.obs["day"].to_numpy()
    adata.obs["batch"] = batches.astype(str)
    adata.obsm["X_pca"] += (spread * rng.normal(size=(6, 10)))[batches].astype("f4")
    return adata


def test_batch_effects_are_taken_out_of_the_cost(tmp_path):
    adata = with_batches(course((200, 100, 100, 100), (100, 200, 100, 100)), spread=3)
    plain = np.diag(solved(adata.copy()).cell_transition(0, 1, "kind")).mean()
    solved(adata, {"batch_key": "batch"})
    again = lr.TemporalProblem.from_adata(through_file(adata, tmp_path)[::-1].copy()).solve(seed=1)
    assert np.diag(again.cell_transition(0, 1, "kind")).mean() > 0.97 > 0.9 > plain
    np.testing.assert_allclose(again.cell_transition(0, 1, "batch"), 1 / 3, atol=0.12)


def test_intervals_show_how_replicates_differ():
    adata = course((240, 0, 0, 0), (240, 0, 0, 0))
    donors = np.arange(480) % 4
    adata.obs["donor"] = donors
    adata.obs["responds"] = np.random.default_rng(0).random(480) < np.array([0.05, 0.3, 0.7, 0.95])[donors]
    widths = []
    for prepare in ({}, {"batch_key": "donor"}):
        table = solved(adata.copy(), prepare, rank=5).transition_intervals(0, 1, "kind", "responds", n_samples=20)
        widths.append((table["high"] - table["low"]).max())
    assert widths[1] > 2 * widths[0]


def test_the_long_table_has_every_pairs_masses():
    problem = solved(course((30, 30, 20, 0), (20, 30, 30, 0), (30, 20, 30, 0)), rank=6)
    table = problem.cell_transitions("kind")
    assert list(table.columns) == ["source", "target", "source_label", "target_label", "mass", "share"]
    kinds = [pd.get_dummies(problem.adata.obs["kind"][problem.adata.obs["day"] == day]).iloc[:, :3] for day in (1, 2)]
    expected = kinds[0].to_numpy("f8").T @ problem[1, 2].to_dense() @ kinds[1].to_numpy("f8")
    np.testing.assert_allclose(table.query("source == 1")["mass"], expected.ravel(), atol=1e-6)
    np.testing.assert_allclose(table.groupby(["source", "source_label"])["share"].sum(), np.ones(6))


def test_use_raw_reaches_the_genes_that_were_dropped():
    full = lr.datasets.simulate_time_course(80)
    adata = full.copy()
    adata.raw = adata
    adata = adata[:, 100:].copy()
    ours, whole = (solved(cells, {"joint_attr": "X_latent"}, rank=5) for cells in (adata, full))
    genes = ["A_driver_0", "gene_1"]
    for call in (
        lambda p, **raw: p.driver_genes("cell_type", "A1", source=2, **raw),
        lambda p, **raw: p.gene_trends(genes, "cell_type", **raw),
        lambda p, **raw: p.transfer_expression(2, 4, genes, **raw).to_df(),
        lambda p, **raw: p.score_expression(2, 4, genes, **raw),
    ):
        pd.testing.assert_frame_equal(call(ours, use_raw=True), call(whole))
    with pytest.raises(ValueError, match="not both"):
        ours.driver_genes("cell_type", "A1", source=2, layer="counts", use_raw=True)
