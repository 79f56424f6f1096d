import anndata as ad
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from sklearn.metrics import adjusted_mutual_info_score as ami

import lrot_sc as lr
from lrot_sc.methods import BlockModel
from lrot_sc.solvers import FRLC, MM, Auto, Sinkhorn
from tests.helpers import assert_same, snapshot, through_file, time_course

SIZES = [120, 60, 30, 30]
TRUTH = np.repeat(range(4), SIZES)
GRAPH = nx.random_partition_graph(SIZES, 0.35, 0.02, seed=0)
MATRIX = sp.csr_matrix(nx.to_scipy_sparse_array(GRAPH), dtype=float)


def solved(graph=MATRIX, prepare=None, **options):
    return lr.GraphPartitionProblem.from_graph(graph).prepare(**prepare or {}).solve(**{"n_clusters": 4, **options})


def score(problem, truth=TRUTH):
    return ami(truth, problem.adata.obs["partition"][: len(truth)])


@pytest.mark.parametrize("structure", ["adjacency", "heat"])
def test_unequal_planted_clusters_and_what_is_written(structure, device):
    problem = solved(prepare={"structure": structure}, device=device)
    adata, dense = problem.adata, problem.coupling.to_dense()
    assert score(problem) > 0.95
    np.testing.assert_array_equal(adata.obs["partition"].astype(int), dense.argmax(1))
    np.testing.assert_allclose(adata.obsm["partition_membership"], dense / dense.sum(1, keepdims=True), atol=1e-6)
    np.testing.assert_allclose(adata.obs["partition_confidence"], adata.obsm["partition_membership"].max(1))
    members = np.eye(4)[dense.argmax(1)]
    np.testing.assert_allclose(adata.uns["partition_graph"], members.T @ MATRIX @ members / MATRIX.sum(), atol=1e-6)
    assert adata.obs["partition"].value_counts(sort=False).is_monotonic_decreasing


def test_the_number_of_clusters_is_found():
    truth = np.repeat(range(6), 40)
    problem = solved(nx.random_partition_graph([40] * 6, 0.35, 0.02, seed=0), n_clusters="auto")
    assert problem.coupling.shape[1] == 6
    assert score(problem, truth) > 0.95


@pytest.mark.parametrize(
    "graph",
    [
        GRAPH,
        nx.to_pandas_edgelist(GRAPH),
        nx.to_pandas_edgelist(GRAPH).set_axis(["from", "to"], axis=1).assign(weight=1e6),
        MATRIX.toarray(),
        sp.triu(MATRIX) * 1e-6,
        MATRIX + 50 * sp.eye(240),
    ],
)
def test_every_form_gives_the_same_labels(graph):
    np.testing.assert_array_equal(solved(graph).adata.obs["partition"], solved().adata.obs["partition"])


def test_isolated_nodes_and_separate_parts():
    problem = solved(sp.block_diag([MATRIX, sp.csr_matrix((3, 3)), np.ones((2, 2))]))
    assert score(problem) > 0.95
    assert problem.adata.obs["partition_confidence"][240:243].max() < 0.26


@pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")
@pytest.mark.parametrize(("size", "count"), [(2, 5), (3, "auto"), (5, 1)])
def test_tiny_graphs(size, count):
    assert len(solved(np.ones((size, size)), n_clusters=count).adata.obs["partition"].dropna()) == size


@pytest.mark.filterwarnings("ignore::lrot_sc.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["lot", FRLC(max_iter=60), Sinkhorn(max_iter=60), MM(max_iter=300)])
def test_the_papers_solvers_mend_a_poor_start(solver, monkeypatch):
    truth = np.repeat(range(4), 40)
    rng = np.random.default_rng(0)
    start = np.where(rng.random(160) < 0.4, rng.integers(4, size=160), truth)
    monkeypatch.setattr("lrot_sc.partition.solve.cluster", lambda *_: torch.from_numpy(start))
    problem = solved(
        nx.random_partition_graph([40] * 4, 0.35, 0.02, seed=0), method=BlockModel(), solver=solver, tau_b=0.1
    )
    assert ami(truth, start) < 0.5
    assert score(problem, truth) > 0.9


@pytest.mark.parametrize("tau_b", [1, 0.95, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_equal_blocks_are_found_under_held_masses(tau_b, seed):
    problem = solved(
        nx.random_partition_graph([50] * 4, 0.35, 0.02, seed=seed), method=BlockModel(), tau_b=tau_b, seed=seed
    )
    assert score(problem, np.repeat(range(4), 50)) > 0.95


def test_tau_b_draws_the_masses_to_equal_ones():
    spreads = [np.ptp(solved(method=BlockModel(), tau_b=tau_b).coupling.marginals[1]) for tau_b in (None, 0.5, 1)]
    assert spreads[0] > 0.4 > spreads[1] > 1e-3 > spreads[2]


@pytest.mark.filterwarnings("ignore::lrot_sc.FailedCheckWarning")
def test_a_block_model_that_is_cut_short_has_not_converged():
    with pytest.warns(lr.ConvergenceWarning, match="still changed"):
        problem = solved(method=BlockModel(solver=Auto(max_iter=1, tolerance=1e-9)))
    assert problem.summary()["state"][0] == "not converged"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_longest_diffusion_gives_a_finite_plan():
    graph = nx.random_partition_graph([15, 15], 0.6, 0.05, seed=0)
    problem = solved(graph, {"structure": "heat", "t": 1e4}, n_clusters=2, solver=Auto(max_iter=2))
    assert problem.coupling.to_dense().sum() == pytest.approx(1)


def test_from_an_embedding_then_saved_and_shuffled(tmp_path):
    adata = time_course()
    lr.GraphPartitionProblem(adata).prepare(use_rep="X_pca").solve(n_clusters=3, key_added="kinds")
    assert ami(adata.obs["kind"], adata.obs["kinds"]) == 1
    again = lr.GraphPartitionProblem.from_adata(through_file(adata, tmp_path)[::-1].copy())
    np.testing.assert_array_equal(again.coupling.to_dense().argmax(1), adata.obs["kinds"].astype(int)[::-1])
    assert len(lr.pl.cluster_graph(again).collections[0].get_offsets()) == 3


def test_long_clusters_in_a_large_neighbour_graph():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=20_000)
    points = np.c_[rng.uniform(0, 30, 20_000), 6.5 * truth + rng.normal(size=20_000)]
    problem = lr.GraphPartitionProblem(ad.AnnData(points, obsm={"X_pca": points})).prepare(use_rep="X_pca")
    assert score(problem.solve(n_clusters=3), truth) > 0.9


def test_features_give_spatial_domains():
    rng = np.random.default_rng(0)
    points = rng.random((1500, 2))
    stripes = (3 * points[:, 0]).astype(int)
    adata = ad.AnnData(np.eye(5)[stripes] + 0.8 * rng.normal(size=(1500, 5)), obsm={"spatial": points})
    problem = lr.GraphPartitionProblem(adata).prepare(use_rep="spatial", n_neighbors=8, joint_attr="X")
    assert score(problem.solve(n_clusters=3), stripes) > 0.8


@pytest.mark.parametrize(
    ("matrix", "call", "message"),
    [
        (-MATRIX, lambda p: p.prepare(), "negative weight.*'0'"),
        (MATRIX * np.nan, lambda p: p.prepare(), "NaN"),
        (sp.eye(240).tocsr(), lambda p: p.prepare(), "no edge"),
        (MATRIX, lambda p: p.prepare("connectivity"), "nearest: 'connectivities'"),
        (MATRIX, lambda p: p.prepare(structure="heat", t=1e12), "`t` must be above 0 and at most 10000"),
        (MATRIX, lambda p: p.prepare().solve(n_clusters=0), "`n_clusters`"),
        (MATRIX, lambda p: p.prepare().solve(alpha=0.5), "joint_attr"),
        (MATRIX, lambda p: p.prepare().solve(method=BlockModel(solver="lot")), "needs solver='auto'"),
    ],
)
def test_a_failed_call_changes_nothing(matrix, call, message):
    adata = ad.AnnData(shape=(240, 0), obsp={"connectivities": matrix})
    before = snapshot(adata)
    with pytest.raises((KeyError, ValueError), match=message):
        call(lr.GraphPartitionProblem(adata))
    assert_same(snapshot(adata), before)


@pytest.mark.parametrize(
    ("name", "paper"), [("wikipedia", 0.444), ("eu_email", 0.464), ("amazon", 0.505), ("village", 0.71)]
)
def test_real_graphs_beat_the_paper(real_data, name, paper):
    labels = pd.read_csv(real_data(f"graphs/{name}_labels.csv"))["label"]
    problem = solved(pd.read_csv(real_data(f"graphs/{name}_edges.csv")), n_clusters=labels.nunique())
    labels = labels[problem.adata.obs_names.astype(int)]
    assert score(problem, labels) > paper
    # The spectral start alone beats the paper, so the descent is held to more.
    assert score(problem, labels) > {"wikipedia": 0.6, "eu_email": 0.63, "amazon": 0.85, "village": 0.9}[name]
