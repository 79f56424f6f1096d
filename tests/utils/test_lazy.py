"""Dask arrays and backed files give what arrays in memory give."""

import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc.couplings import LazyCoupling
from lrot_sc.io.fields import field
from tests.helpers import assert_same, blobs, distance, snapshot, time_course

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

X, Y = blobs(90)[0], blobs(75, 1, 0.5)[0]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("lrot_sc._utils.lazy._BLOCK_BYTES", 16_000)


def lazy(values):
    return da.from_array(values, chunks=(20, 3))


def stored(adata, folder):
    adata.write_zarr(folder / "cells.zarr")
    return ad.experimental.read_lazy(folder / "cells.zarr")


@given(st.lists(st.integers(0, 89), min_size=1), st.booleans())
def test_rows_are_selected_as_in_numpy(rows, distinct):
    rows = np.unique(rows) if distinct else np.sort(rows)
    np.testing.assert_array_equal(np.asarray(LazyMatrix.of(lazy(X), (40, 7, 43))[rows]), X[rows])


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("name", ["sqeuclidean", "cosine"])
@pytest.mark.parametrize("other", ["lazy", "in memory", "itself"])
def test_a_lazy_cost_is_the_dense_one(name, other):
    cost = getattr(lr.costs, name)(lazy(X), {"lazy": lazy(Y), "in memory": Y, "itself": None}[other])
    expected = cdist(X, X if other == "itself" else Y, name)
    close = {"atol": 1e-5 * expected.max()}
    np.testing.assert_allclose(cost.to_dense(), expected, **close)
    np.testing.assert_allclose(cost.T @ np.linspace(0, 0.1, 90), expected.T @ np.linspace(0, 0.1, 90), rtol=1e-4)
    np.testing.assert_allclose(cost.entries([50, 3, 50], [2, 70, 1]), expected[[50, 3, 50], [2, 70, 1]], **close)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "options", [{}, {"tau_a": 0.7}, {"tau_a": 0.6, "tau_b": 0.8, "a": np.arange(90.0), "b": np.full(75, 50)}]
)
def test_a_lazy_plan_is_the_one_in_memory(options):
    plan, expected = (lr.solve(lr.costs.sqeuclidean(f(X), f(Y)), rank=3, **options) for f in (lazy, np.asarray))
    dense = expected.to_dense()
    assert isinstance(plan, LazyCoupling)
    np.testing.assert_allclose(plan.to_dense(), dense, atol=1e-3 * dense.max())
    np.testing.assert_allclose(plan.q.compute(), expected.q, atol=1e-3 * expected.q.max())
    np.testing.assert_allclose(plan.push(X), dense.T @ X, atol=1e-3 * dense.sum())
    np.testing.assert_allclose(plan.pull(lazy(Y)).compute(), dense @ Y, atol=1e-3 * dense.sum())
    for name in ("cost", "objective", "dependence", "n_unmatched"):
        assert getattr(plan.diagnostics, name) == pytest.approx(getattr(expected.diagnostics, name), rel=1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-4, 0), (1e4, 0), (1, 1e4)])
def test_units_do_not_matter(scale, shift):
    moved = (lazy((z * scale + shift).astype("f4")) for z in (X, Y))
    assert distance(lr.solve(lr.costs.sqeuclidean(*moved), rank=3), lr.solve(lr.costs.sqeuclidean(X, Y), rank=3)) < 1e-3


@pytest.mark.parametrize("options", [{"refine": True}, {"solver": "lot"}, {"rank": (4, 3)}])
def test_other_solvers_load_what_fits_and_refuse_the_rest(options):
    cost, options = lr.costs.sqeuclidean(lazy(X), Y), {"rank": 3} | options
    assert lr.solve(cost, **options).cost == pytest.approx(
        lr.solve(lr.costs.sqeuclidean(X, Y), **options).cost, rel=0.01
    )
    lr.settings.max_memory = 2000
    with pytest.raises(MemoryError, match="90 x .*stay lazy"):
        lr.solve(cost, **options)


@pytest.mark.usefixtures("small_blocks")
def test_a_factor_is_written_in_blocks(tmp_path):
    plan = lr.solve(lr.costs.sqeuclidean(lazy(X), lazy(Y)), rank=3)
    plan.q.to_zarr(tmp_path / "q.zarr")
    assert plan.q.numblocks[0] > 1
    np.testing.assert_allclose(da.from_zarr(tmp_path / "q.zarr").sum(1), 1 / 90, rtol=1e-5)


@pytest.mark.usefixtures("small_blocks")
def test_bad_arrays_are_refused():
    bad = X.copy()
    bad[61, 2] = np.nan
    with pytest.raises(ValueError, match="`y` has a NaN .* row 61"):
        lr.costs.sqeuclidean(Y, lazy(bad))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        lr.costs.sqeuclidean(lazy(X)[lazy(X)[:, 0] > 0])
    with pytest.raises(ValueError, match="4 columns"):
        lr.costs.sqeuclidean(lazy(X), lazy(Y)[:, :2])
    adata = time_course()
    adata.obsm["X_pca"][70, 0] = np.inf
    adata.obsm["X_pca"] = lazy(adata.obsm["X_pca"])
    with pytest.raises(ValueError, match="X_pca.*cell70"):
        lr.TemporalProblem(adata).prepare("day")


def test_nothing_as_large_as_the_features_is_held():
    """Here the blocks are worked in this process too, one at a time."""
    n, lr.settings.max_memory = 100_000, "4MB"
    x, y = (da.random.default_rng(seed).standard_normal((n, 100), chunks=(5000, 100), dtype="f4") for seed in (0, 1))
    x, y = (z * np.r_[10, np.ones(99)].astype("f4") for z in (x, y))
    tracemalloc.start()
    plan = lr.solve(lr.costs.sqeuclidean(x, y), rank=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.converged
    assert plan.diagnostics.marginal_error < 1e-5
    assert peak < x.nbytes


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("method", [lr.methods.Transport(rank=3, tau_a=0.9), lr.methods.LatentTransport(rank=3)])
def test_a_lazily_read_store_is_solved_and_written_back(tmp_path, method):
    whole = time_course()
    whole.obs["growth"] = np.linspace(0.8, 1.2, whole.n_obs)
    adata = stored(whole, tmp_path)
    problem, expected = (
        lr.TemporalProblem(a).prepare("day", growth_key="growth").solve(method=method) for a in (adata, whole)
    )
    assert isinstance(problem[0, 1], lr.couplings.LazyCoupling)
    assert isinstance(adata.obsm["lrot_temporal_factors"], da.Array) == isinstance(method, lr.methods.Transport)
    calls = (
        lambda p: p.cell_transition(0, 1, "kind"),
        lambda p: p.cell_transition(0, 2, "kind"),
        lambda p: p.fate_probabilities("kind"),
        lambda p: p.growth(key_added="found"),
        lambda p: p.cell_statistics(1, 2),
        lambda p: p.latent_map(0, 1, "kind").flows,
    )
    for call in calls:
        pd.testing.assert_frame_equal(call(problem), call(expected), atol=2e-3, check_dtype=False, check_names=False)
    assert lr.pl.sankey(problem, "kind").patches

    problem.write_back(tmp_path / "cells.zarr")
    for read in (ad.read_zarr, ad.experimental.read_lazy):
        again = lr.TemporalProblem.from_adata(read(tmp_path / "cells.zarr"))
        assert distance(again[0, 2], expected[0, 2]) < 1e-3
    assert distance(problem[1, 2], expected[1, 2]) < 1e-3

    # One more pair, whose factors are computed from the very ones that they replace.
    again.prepare("day", growth_key="growth", policy="all_pairs").solve(method=method).write_back(
        tmp_path / "cells.zarr"
    )
    last = lr.TemporalProblem.from_adata(ad.read_zarr(tmp_path / "cells.zarr"))
    assert len(last.pairs) == 3
    assert distance(last[0, 1], expected[0, 1]) < 1e-3


@pytest.mark.usefixtures("small_blocks")
def test_lazy_results_follow_their_cells_and_save_whole(tmp_path):
    adata, order = time_course(), np.random.default_rng(0).permutation(135)
    adata.obsm["X_pca"] = lazy(adata.obsm["X_pca"])
    expected = (
        lr.TemporalProblem(adata).prepare("day").solve(method=lr.methods.Transport(rank=3)).fate_probabilities("kind")
    )
    adata[order].copy().write_h5ad(tmp_path / "cells.h5ad")
    found = lr.TemporalProblem.from_adata(ad.read_h5ad(tmp_path / "cells.h5ad")).fate_probabilities("kind")
    pd.testing.assert_frame_equal(found.loc[expected.index], expected, atol=1e-5)


def test_pairs_in_memory_join_lazy_ones(tmp_path):
    adata = time_course()
    expected = lr.TemporalProblem(adata).prepare("day").solve(rank=3)
    features, adata = adata.obsm["X_pca"], stored(adata, tmp_path)
    adata.obsm["X_pca"] = features
    problem = lr.TemporalProblem(adata).prepare("day", policy="all_pairs").solve(rank=3)
    assert problem.summary()["seconds"][0] == expected.summary()["seconds"][0]
    assert distance(problem[0, 1], expected[0, 1]) < 1e-6
    assert np.trace(problem.cell_transition(0, 2, "kind")) > 2.99


def test_factors_that_were_read_lazily_are_written_back_in_large_blocks(tmp_path):
    # anndata reads them 1,000 rows at a time, and the time to write grows with the square of the blocks' number.
    days = pd.DataFrame({"day": np.repeat([0, 1], 10_000)}, np.arange(20_000).astype(str))
    adata = ad.AnnData(obs=days, obsm={"X_pca": blobs(20_000)[0]})
    lr.TemporalProblem(adata).prepare("day").solve(method=lr.methods.Transport(rank=3))
    problem = lr.TemporalProblem.from_adata(stored(adata, tmp_path))
    problem.write_back(tmp_path / "cells.zarr")
    assert problem.adata.obsm["lrot_temporal_factors"].numblocks == (1, 1)
    written = ad.read_zarr(tmp_path / "cells.zarr").obsm["lrot_temporal_factors"]
    assert (written != adata.obsm["lrot_temporal_factors"]).nnz == 0


@pytest.mark.parametrize("key", ["day", "kind", "count", "barcode"])
def test_a_column_on_disk_is_read_whole_from_many_blocks(tmp_path, monkeypatch, key):
    adata = time_course()
    adata.obs["kind"] = pd.Categorical.from_codes(2 - np.arange(adata.n_obs) // 40, ["c", "a", "b"], ordered=True)
    adata.obs["count"] = pd.array([None, *range(1, adata.n_obs)], "Int64")
    adata.obs["barcode"] = "AC" + adata.obs_names
    on_disk = stored(adata, tmp_path)
    monkeypatch.setattr(lr.settings, "max_memory", "1kB")
    # pandas 3 has two types of text, and anndata reads the other one lazily.
    strictness = {"check_index_type": False, "check_dtype": key != "barcode" or pd.__version__ < "3"}
    pd.testing.assert_series_equal(field(on_disk, "obs", key), adata.obs[key], **strictness)


def test_writing_back_to_other_cells_is_refused(tmp_path):
    adata = time_course()
    adata[::-1].copy().write_zarr(tmp_path / "other.zarr")
    before = snapshot(ad.read_zarr(tmp_path / "other.zarr"))
    problem = lr.TemporalProblem(adata).prepare("day")
    with pytest.raises(RuntimeError, match="solve"):
        problem.write_back(tmp_path / "other.zarr")
    with pytest.raises(ValueError, match="same order"):
        problem.solve(rank=3).write_back(tmp_path / "other.zarr")
    with pytest.raises(FileNotFoundError, match="Zarr"):
        problem.write_back(tmp_path / "none.zarr")
    assert_same(snapshot(ad.read_zarr(tmp_path / "other.zarr")), before)


@pytest.mark.parametrize("form", ["backed", "backed dense", "zarr"])
@pytest.mark.parametrize("max_memory", ["200kB", "12kB"])
def test_expression_too_large_for_memory_is_projected_in_blocks(form, max_memory, tmp_path):
    whole = lr.datasets.simulate_time_course(240, n_genes=50)
    whole = whole[whole.obs["day"] >= 6].copy()
    whole = ad.AnnData(
        whole.X.toarray() if form == "backed dense" else sp.csr_matrix(whole.X), obs=whole.obs[["day"]], var=whole.var
    )
    whole.write_h5ad(tmp_path / "cells.h5ad")
    adata = stored(whole, tmp_path) if form == "zarr" else ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    arguments = {"n_comps": 8, "held_out_genes": ["gene_1"]}
    expected = lr.TemporalProblem(whole).prepare("day", **arguments).solve(rank=2)
    lr.settings.max_memory = max_memory
    problem = lr.TemporalProblem(adata).prepare("day", **arguments).solve(rank=2)
    features = adata.obsm["lrot_temporal_features"]
    assert isinstance(features, da.Array) == (max_memory == "12kB")
    lr.settings.max_memory = None
    np.testing.assert_allclose(np.asarray(features), whole.obsm["lrot_temporal_features"], atol=1e-3)
    assert distance(problem[6, 8], expected[6, 8]) < 0.01


def test_a_sparse_matrix_from_read_lazy_is_read_in_large_blocks(tmp_path):
    matrix = sp.random(20_000, 6, density=0.2, format="csr", dtype="f4", random_state=0)
    ad.AnnData(shape=(20_000, 0), obsm={"factors": matrix}).write_zarr(tmp_path / "cells.zarr")
    stored = ad.experimental.read_lazy(tmp_path / "cells.zarr").obsm["factors"]
    blocks = LazyMatrix.of(stored)
    assert stored.numblocks[0] == 20
    assert sum(len(source.dask) for source in blocks.sources) <= 3
    np.testing.assert_array_equal(np.asarray(blocks), matrix.toarray())


@pytest.mark.parametrize("is_sparse", [True, False])
def test_a_reference_that_stays_on_disk_is_mapped_as_in_memory(is_sparse, monkeypatch):
    import dask.array as da

    from lrot_sc.io import expression as _expression
    from lrot_sc.io import fields as _lazy

    adata = lr.datasets.simulate_time_course(300)
    cells, section = adata[::2].copy(), adata[1::2].copy()
    section.obsm["spatial"] = section.obsm["X_tree"]
    genes = ["A_driver_0", "B_driver_0"]
    expected = lr.MappingProblem(cells.copy(), section.copy()).prepare().solve().transfer_expression(genes).X
    for side in (cells, section):
        values = sp.csr_matrix(side.X)
        side.X = da.from_array(values if is_sparse else values.toarray(), (200, -1), asarray=False)
    monkeypatch.setattr(_lazy, "budget", lambda: 1000)
    monkeypatch.setattr(_expression, "FITTED_CELLS", 400)
    monkeypatch.setattr(_expression, "loaded", None)
    found = lr.MappingProblem(cells, section).prepare().solve().transfer_expression(genes).X
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.98
