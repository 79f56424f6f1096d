import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
from scipy.spatial.distance import pdist

import lrot_sc as lr
from lrot_sc.io import components
from lrot_sc.io.features import read_features
from tests.helpers import assert_same, distance, snapshot, through_file, time_course


@pytest.fixture
def counts():
    simulated = lr.datasets.simulate_time_course(40, n_genes=60)
    return ad.AnnData(simulated.X, obs=simulated.obs[["day"]])[simulated.obs["day"].isin([2, 4])].copy()


def plan(adata, **arguments):
    return lr.TemporalProblem(adata).prepare("day", **arguments).solve(rank=5)[2, 4]


def features(adata, spec="X", n_comps=10):
    return read_features(adata, spec, np.zeros(adata.n_obs, int), n_comps).values


@pytest.mark.parametrize(
    "form",
    [sp.csc_matrix, sp.csr_array, lambda x: x.toarray(), lambda x: x.toarray().astype("i8"), lambda x: x.astype("u2")],
)
def test_every_form_of_x_gives_the_same_plan_and_stays_as_it_was(counts, form):
    other = ad.AnnData(form(counts.X), obs=counts.obs.copy())
    before = other.X.copy()
    assert distance(plan(other), plan(counts)) == 0
    assert_same(other.X, before)


def test_raw_counts_get_scanpys_recipe(counts):
    logged = counts.copy()
    sc.pp.normalize_total(logged)
    sc.pp.log1p(logged)
    expected = pdist(sc.pp.pca(logged.X, n_comps=10))
    np.testing.assert_allclose(pdist(features(counts)), expected, atol=1e-3)
    np.testing.assert_allclose(pdist(features(logged)), expected, atol=1e-3)
    assert distance(plan(logged), plan(counts)) < 1e-2


@pytest.mark.parametrize("form", ["counts", "fractions", "logs", "many genes"])
@pytest.mark.parametrize("is_compiled", [False, True])
def test_components_of_some_cells_are_those_of_a_dense_svd(form, is_compiled, monkeypatch):
    monkeypatch.setattr(components, "SPARSE_ENTRIES", 0 if is_compiled else np.inf)
    monkeypatch.setattr(components, "VARIABLE_GENES", 40)
    monkeypatch.setattr(components, "_MAX_COVARIANCE_GENES", 10 if form == "many genes" else 100)
    lr.settings.max_memory = "20kB"
    rng = np.random.default_rng(0)
    values = rng.poisson(rng.lognormal(-1, 2, (6, 90))[rng.integers(6, size=300)]).astype("f4")
    values *= rng.uniform(0.8, 1, values.shape) if form == "fractions" else 1
    values[7] = 0
    used = np.arange(300) % 100 != 50
    depths = values[used, 3:].sum(1, keepdims=True, dtype="f8")
    logs = np.log1p(values[used] / depths.clip(min=1) * np.median(depths[depths > 0]))
    if form == "logs":
        values[used] = logs
    chosen = logs[:, 3:][:, np.argsort(-logs[:, 3:].var(0))[:40]]
    left, lengths, _ = np.linalg.svd(chosen - chosen.mean(0), full_matrices=False)
    stated = "other" if form == "logs" else "counts"
    found = read_features(ad.AnnData(sp.csr_matrix(values)), "X", used - 1, 5, np.arange(3), stated=stated).values
    np.testing.assert_allclose(pdist(found[used]), pdist(left[:, :5] * lengths[:5]), atol=1e-3)


def test_sparse_counts_are_not_copied():
    counts = np.random.default_rng(0).poisson(1.0, (1000, 600)).astype("f4")
    adata = ad.AnnData(sp.vstack([sp.csr_matrix(counts)] * 40, "csr"))
    features(adata[:2000].copy())  # loads the compiled loop
    lr.settings.max_memory = "4MB"
    tracemalloc.start()
    features(adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (adata.X.data.nbytes + adata.X.indices.nbytes) / 2


def test_scaled_data_is_not_transformed(counts):
    counts.X = np.round(sc.pp.scale(counts.X.toarray()))
    np.testing.assert_allclose(pdist(features(counts)), pdist(sc.pp.pca(counts.X, n_comps=10)), atol=1e-3)


def test_highly_variable_genes_are_respected(counts):
    counts.X = counts.X.log1p()
    counts.var["highly_variable"] = np.arange(60) < 8
    found = read_features(counts, "X", np.zeros(counts.n_obs, int), 10, stated="other").values
    np.testing.assert_allclose(pdist(found), pdist(counts.X[:, :8].toarray()), atol=1e-5)


def test_sparse_stays_sparse(monkeypatch):
    adata = ad.AnnData(sp.random(200, 3000, density=0.02, format="csr", random_state=0).ceil() * 2)
    for kind in (sp.csr_matrix, sp.csc_matrix):
        monkeypatch.setattr(kind, "toarray", lambda *_, **__: pytest.fail("densified"))
    assert features(adata).shape == (200, 10)


def test_layer_frame_view_and_backed_file(counts, tmp_path):
    counts.write_h5ad(tmp_path / "counts.h5ad")
    layered = ad.AnnData(obs=counts.obs.copy(), var=counts.var, layers={"counts": counts.X})
    framed = ad.AnnData(
        obs=counts.obs.copy(), obsm={"pcs": pd.DataFrame(features(counts, n_comps=30), counts.obs_names)}
    )
    parent = counts.copy()
    expected = plan(counts)
    assert distance(plan(layered, joint_attr="counts"), expected) == 0
    assert distance(plan(framed, joint_attr="pcs"), expected) == 0
    assert distance(plan(ad.read_h5ad(tmp_path / "counts.h5ad", backed="r")), expected) == 0
    with pytest.warns(ad.ImplicitModificationWarning):
        assert distance(plan(parent[:]), expected) == 0
    assert not parent.uns
    assert not parent.obsm


@pytest.mark.parametrize(
    "matrix", [np.ones((6, 40)), sp.csr_matrix(np.eye(40)[[0] * 6]), np.random.default_rng(0).normal(size=(4, 40))]
)
def test_constant_or_tiny_matrices(matrix):
    expected = pdist(matrix.toarray() if sp.issparse(matrix) else matrix)
    np.testing.assert_allclose(pdist(features(ad.AnnData(matrix))), expected, atol=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["obsm", "X", "weights"])
def test_a_nan_is_named_before_any_work(where, bad):
    course = time_course()
    adata = ad.AnnData(sp.csr_matrix(course.obsm["X_pca"]), obs=course.obs.assign(w=1.0), obsm=course.obsm)
    if where == "weights":
        adata.obs.loc["cell7", "w"] = bad
    else:
        (adata.X if where == "X" else adata.obsm["X_pca"])[7, 1] = bad
    arguments, place = {
        "obsm": ({}, "X_pca"),
        "X": ({"joint_attr": "X"}, "adata.X"),
        "weights": ({"a": "w", "b": "w"}, "'w'"),
    }[where]
    before = snapshot(adata)
    with pytest.raises(ValueError, match=f"{place}.*'cell7'"):
        lr.TemporalProblem(adata).prepare("day", **arguments)
    assert_same(snapshot(adata), before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time_key": "Day"}, "nearest: 'day'"),
        ({"joint_attr": "pca"}, "nearest: 'X_pca'"),
        ({"a": "weight"}, "'weight' is not in `adata.obs`"),
        ({"a": "kind"}, "must hold numbers"),
        ({"a": "day"}, "zero for every cell of 0"),
        ({"joint_attr": "X"}, r"`adata.X` is empty.*X_pca"),
        ({"joint_attr": np.ones((135, 2))}, "Put them in `adata.obsm`"),
        ({"policy": "star"}, "`policy` must be one of"),
        ({"policy": "explicit"}, "give both or neither"),
        ({"policy": "explicit", "subset": [(2, 0)]}, "does not come before"),
        ({"policy": "explicit", "subset": [(0, 7)]}, "7 is not in the groups of 'day'"),
        ({"cost": "l7"}, "names of costs.*sqeuclidean"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((KeyError, ValueError, TypeError), match=message):
        lr.TemporalProblem(time_course()).prepare(**{"time_key": "day", **arguments})


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::anndata.OldFormatWarning")
@pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")  # here each time is one cluster
@pytest.mark.parametrize("joint_attr", [None, "X"])
@pytest.mark.parametrize(
    ("name", "time_key", "labels"),
    [
        ("anndata_v0.5.0_pbmc68k.h5ad", "louvain", "bulk_labels"),
        ("sceasy_VISIUM.h5ad", "seurat_clusters", "cell_type"),
        ("seuratdisk_pbmc_small_raw.h5ad", "groups", "letter.idents"),
    ],
)
def test_files_of_other_writers(real_data, tmp_path, name, time_key, labels, joint_attr):
    adata = ad.read_h5ad(real_data(f"formats/{name}"))
    if adata.raw is not None:
        adata.raw = None  # anndata cannot write back the `_index` column that SeuratDisk puts there
    problem = lr.TemporalProblem(adata).prepare(time_key, joint_attr=joint_attr).solve(rank=5)
    table = lr.TemporalProblem.from_adata(through_file(adata, tmp_path)).cell_transition(*problem.pairs[0], labels)
    np.testing.assert_allclose(table.sum(axis=1), 1)
