"""Partitions with the number of clusters open."""

import anndata as ad
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import roc_auc_score

import lrot_sc as lr
from lrot_sc.partition import communities, leiden
from tests.simulated_gpu import simulated_machine

SIZES = [300, 120, 60, 40, 30]
TRUTH = np.repeat(range(5), SIZES)


def blobs_graph(distance):
    from sklearn.neighbors import kneighbors_graph

    points = distance * np.eye(8)[TRUTH] + np.random.default_rng(0).normal(size=(len(TRUTH), 8))
    return kneighbors_graph(points, 10)


def networkx_modularity(graph, labels, resolution):
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return nx.community.modularity(graph, groups, resolution=resolution)


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([2, 4]), st.sampled_from([0.5, 1, 2]))
def test_leiden_reaches_the_modularity_of_networkx(seed, n_edges, resolution):
    graph = nx.powerlaw_cluster_graph(150, n_edges, 0.5, seed=seed)
    adjacency = sp.csr_matrix(nx.to_scipy_sparse_array(graph), dtype="f4")
    labels = leiden.leiden(adjacency, resolution, np.random.default_rng(0))
    theirs = nx.community.louvain_communities(graph, resolution=resolution, seed=0)
    best = nx.community.modularity(graph, theirs, resolution=resolution)
    assert networkx_modularity(graph, labels, resolution) >= best - 0.01


@pytest.mark.filterwarnings("ignore::lrot_sc.FailedCheckWarning")
def test_converged_communities_are_a_local_maximum_of_the_modularity_of_networkx():
    graph = nx.powerlaw_cluster_graph(60, 3, 0.5, seed=0)
    method = lr.methods.Communities(resolution=1, n_runs=4, neighbor_share=0)
    problem = lr.GraphPartitionProblem.from_graph(graph).prepare().solve(method=method)
    labels = problem.adata.obs["partition"].cat.codes.to_numpy()
    reached = networkx_modularity(graph, labels, 1)
    assert problem.coupling.converged
    assert problem.coupling.diagnostics.objective == pytest.approx(-reached, abs=1e-6)
    for node in graph:
        for label in set(labels[list(graph[node])]):
            assert networkx_modularity(graph, np.where(np.arange(60) == node, label, labels), 1) <= reached + 1e-6


@pytest.mark.filterwarnings("ignore::lrot_sc.FailedCheckWarning")
def test_communities_that_still_move_have_not_converged(monkeypatch):
    monkeypatch.setattr(leiden, "_MAX_PASSES", 1)
    monkeypatch.setattr(communities, "_MAX_NODES", 300)
    monkeypatch.setattr(communities, "_PATCH_RESOLUTION", 10)
    problem = lr.GraphPartitionProblem.from_graph(blobs_graph(3.2)).prepare()
    with pytest.warns(lr.ConvergenceWarning, match="still moved"):
        problem.solve(method=lr.methods.Communities(n_runs=4))
    assert problem.summary()["state"][0] == "not converged"


def test_a_gpu_gets_the_communities_of_the_cpu():
    graph = sp.block_diag([blobs_graph(5), blobs_graph(5), np.zeros((2, 2))])
    method = lr.methods.Communities(n_runs=4)
    expected = lr.GraphPartitionProblem.from_graph(graph).prepare().solve(method=method, device="cpu").coupling
    with simulated_machine("cuda"):
        problem = lr.GraphPartitionProblem.from_graph(graph).prepare().solve(method=method, device="cuda")
    assert problem.coupling.diagnostics.device == "cpu"
    np.testing.assert_array_equal(problem.coupling.to_dense(), expected.to_dense())
    assert ami(np.r_[TRUTH, TRUTH + 5], problem.adata.obs["partition"][:-2]) > 0.95


def test_isolated_nodes_do_not_each_get_a_piece():
    graph = sp.block_diag([blobs_graph(5), sp.csr_matrix((200, 200))])
    problem = lr.GraphPartitionProblem.from_graph(graph).prepare().solve(method=lr.methods.Communities(n_runs=4))
    assert len(problem.merge_tree()) < 30


@pytest.mark.parametrize("most_nodes", [20_000, 300])
def test_a_large_cluster_is_not_cut_and_small_ones_are_kept(most_nodes, monkeypatch):
    monkeypatch.setattr(communities, "_MAX_NODES", most_nodes)
    monkeypatch.setattr(communities, "_PATCH_RESOLUTION", 10)
    problem = lr.GraphPartitionProblem.from_graph(blobs_graph(5)).prepare().solve()
    found = problem.adata.obs["partition"]
    assert found.nunique() == 5
    assert ami(TRUTH, found) > 0.95
    assert problem.summary()["stability"][0] > 0.95
    assert ami(problem.cut(5), found) == pytest.approx(1)
    assert problem.cut(8).nunique() == 8


@settings(max_examples=10)
@given(st.integers(0, 99), st.integers(1, 40))
def test_the_graph_of_groups_is_the_dense_product(seed, count):
    adjacency = sp.random(30, 30, 0.2, "csr", random_state=seed)
    labels = np.random.default_rng(seed).integers(count, size=30)
    members = np.eye(count)[labels]
    found = leiden.aggregate(adjacency, labels, count).toarray()
    np.testing.assert_allclose(found, members.T @ adjacency @ members, rtol=1e-5)


def clusters_of(points):
    adata = ad.AnnData(shape=(len(points), 0), obsm={"X_pca": points})
    lr.GraphPartitionProblem(adata).prepare(use_rep="X_pca").solve()
    return adata.obs["partition"].to_numpy()


@pytest.mark.parametrize("seed", [0, 4])
def test_a_type_of_one_percent_is_set_apart_and_one_cell_more_changes_little(seed):
    rng = np.random.default_rng(seed)
    types = np.repeat(range(6), [400, 400, 400, 400, 380, 20])
    points = rng.normal(0, 1.5, (6, 20))[types] + rng.normal(size=(2000, 20))
    found = clusters_of(points)
    assert len(set(found)) == 6
    assert np.mean(types[found == found[-1]] == 5) > 0.8
    assert ami(found, clusters_of(np.r_[points, points[:1]])[:-1]) > 0.98


@pytest.mark.filterwarnings("ignore::lrot_sc.FailedCheckWarning")
def test_a_cluster_that_holds_most_cells_is_not_cut():
    types = np.repeat(range(3), [2400, 200, 100])
    assert ami(types, clusters_of(7 * np.eye(6)[types] + np.random.default_rng(0).normal(size=(2700, 6)))) > 0.98


def test_confidence_is_low_where_nodes_go_wrong():
    problem = lr.GraphPartitionProblem.from_graph(blobs_graph(3.2)).prepare().solve()
    obs = problem.adata.obs.assign(truth=TRUTH)
    usual = obs.groupby("partition", observed=True)["truth"].transform(lambda truth: truth.mode()[0])
    assert roc_auc_score(usual == TRUTH, obs["partition_confidence"]) > 0.85


def test_nodes_that_hang_on_nothing_have_a_low_confidence():
    graph = sp.block_diag([blobs_graph(5), np.zeros((3, 3)), [[0, 1], [1, 0]]])
    confidence = lr.GraphPartitionProblem.from_graph(graph).prepare().solve().adata.obs["partition_confidence"]
    assert confidence[-5:].max() < 0.65 < confidence[:-5].quantile(0.02)


def test_frlc_leaves_the_saddle_on_a_real_graph(real_data):
    import pandas as pd

    edges = pd.read_csv(real_data("graphs/eu_email_edges.csv")).to_numpy()
    labels = pd.read_csv(real_data("graphs/eu_email_labels.csv"))["label"]
    matrix = sp.csr_matrix((np.ones(len(edges)), edges.T), (len(labels),) * 2)
    quadratic = lr.costs.graph(matrix.maximum(matrix.T).sign()), lr.costs.dense(np.eye(42))
    solver = lr.solvers.FRLC(max_iter=40, max_inner_iter=20, tolerance=0)
    with pytest.warns(lr.ConvergenceWarning):
        plan = lr.solve(quadratic=quadratic, rank=42, tau_b=0.9, scale_cost=None, solver=solver)
    assert ami(labels, plan.to_dense().argmax(1)) > 0.4


def test_least_share_decides_whether_a_rare_group_is_kept():
    problem = lr.GraphPartitionProblem.from_graph(blobs_graph(5)).prepare()
    sizes = problem.solve(method=lr.methods.Communities(least_share=0.09)).adata.obs["partition"].value_counts()
    assert len(sizes) == 3
    assert problem.method.least_share == 0.09
