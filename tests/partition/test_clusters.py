"""Partitions with the number of clusters open."""

from contextlib import nullcontext

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_mutual_info_score as ami
from sklearn.metrics import roc_auc_score

import lrot_sc as lr
from lrot_sc.partition import modularity as moves
from lrot_sc.partition import modularity as stable
from lrot_sc.partition.modularity import hard_partitions
from tests.simulated_gpu import simulated_machine

SIZES = [300, 120, 60, 40, 30]
TRUTH = np.repeat(range(5), SIZES)


def blobs_graph(distance):
    from sklearn.neighbors import kneighbors_graph

    points = distance * np.eye(8)[TRUTH] + np.random.default_rng(0).normal(size=(len(TRUTH), 8))
    return kneighbors_graph(points, 10)


@pytest.mark.parametrize("device", ["cpu", "cuda", "mps"])
@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([0.5, 1, 2]))
def test_moves_reach_the_modularity_of_networkx(device, seed, resolution):
    graphs = [nx.powerlaw_cluster_graph(150, edges, 0.5, seed=seed) for edges in (2, 4)]
    runs = [moves.Run(sp.csr_matrix(nx.to_scipy_sparse_array(graph), dtype="f4"), resolution) for graph in graphs]
    with nullcontext() if device == "cpu" else simulated_machine(device):
        found = hard_partitions(runs, np.random.default_rng(0).spawn(2), torch.device(device))
    for graph, labels in zip(graphs, found, strict=True):
        ours = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
        theirs = nx.community.louvain_communities(graph, resolution=resolution, seed=0)
        scores = [nx.community.modularity(graph, groups, resolution=resolution) for groups in (ours, theirs)]
        assert scores[0] >= scores[1] - 0.01


def test_a_gpu_finds_the_clusters_without_the_compiled_loop(monkeypatch):
    monkeypatch.setattr(moves, "_move_nodes", None)
    monkeypatch.setattr(stable, "SAMPLE_SIZE", 300)
    monkeypatch.setattr(stable, "_PATCH_RESOLUTION", 10)
    graph = sp.block_diag([blobs_graph(5), blobs_graph(5), np.zeros((2, 2))])
    with simulated_machine("cuda"):
        problem = lr.GraphPartitionProblem.from_graph(graph).prepare().solve(method=lr.methods.Communities(n_runs=4))
    assert problem.coupling.diagnostics.device == "cuda"
    assert ami(np.r_[TRUTH, TRUTH + 5], problem.adata.obs["partition"][:-2]) > 0.95


@pytest.mark.parametrize("most_nodes", [20_000, 300])
def test_a_large_cluster_is_not_cut_and_small_ones_are_kept(most_nodes, monkeypatch):
    monkeypatch.setattr(stable, "SAMPLE_SIZE", most_nodes)
    monkeypatch.setattr(stable, "_PATCH_RESOLUTION", 10)
    problem = lr.GraphPartitionProblem.from_graph(blobs_graph(5)).prepare().solve()
    found = problem.adata.obs["partition"]
    assert found.nunique() == 5
    assert ami(TRUTH, found) > 0.95
    assert problem.summary()["stability"][0] > 0.95
    assert ami(problem.cut(5), found) == pytest.approx(1)
    assert problem.cut(8).nunique() == 8


def test_confidence_is_low_where_nodes_go_wrong():
    problem = lr.GraphPartitionProblem.from_graph(blobs_graph(3.2)).prepare().solve()
    obs = problem.adata.obs.assign(truth=TRUTH)
    usual = obs.groupby("partition", observed=True)["truth"].transform(lambda own: own.mode()[0])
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
