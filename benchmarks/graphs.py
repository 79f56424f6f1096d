"""Partitions beside Leiden."""

import random

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

import lrot_sc as lr
from benchmarks.common import header, local_file, peak_gigabytes, row, run_sections, timed
from lrot_sc._utils.neighbors import neighbor_graph

GRAPHS = ("wikipedia", "eu_email", "amazon", "village")


def real_graph(name: str, false_edges: float = 0.0) -> tuple[sp.csr_matrix, np.ndarray]:
    labels = pd.read_csv(local_file(f"graphs/{name}_labels.csv"))["label"].to_numpy()
    edges = pd.read_csv(local_file(f"graphs/{name}_edges.csv")).to_numpy()
    edges = np.r_[edges, np.random.default_rng(0).integers(len(labels), size=(int(false_edges * len(edges)), 2))]
    matrix = sp.csr_matrix((np.ones(len(edges), "f4"), edges.T), shape=(len(labels),) * 2)
    return matrix.maximum(matrix.T).sign(), labels


def partition(matrix: sp.csr_matrix, count: int | str, device: str, **arguments: str) -> np.ndarray:
    problem = lr.GraphPartitionProblem.from_graph(matrix).prepare(**arguments)
    problem.solve(n_clusters=count, device=device)
    return problem.adata.obs["partition"].cat.codes.to_numpy()


def leiden(matrix: sp.csr_matrix, resolution: float = 1.0) -> np.ndarray:
    import igraph

    random.seed(0)
    upper = sp.triu(matrix, 1).tocoo()
    graph = igraph.Graph(matrix.shape[0], np.c_[upper.row, upper.col])
    return np.array(graph.community_leiden("modularity", resolution=resolution, n_iterations=2).membership)


def real(device: str) -> None:
    methods = {
        "true number": lambda matrix, k: partition(matrix, k, device),
        'structure="heat"': lambda matrix, k: partition(matrix, k, device, structure="heat"),
        'n_clusters="auto"': lambda matrix, k: partition(matrix, "auto", device),
        "Leiden": lambda matrix, k: leiden(matrix),
    }
    header("false edges", "method", *GRAPHS, "mean")
    for share in (0, 0.1):
        graphs = [real_graph(name, share) for name in GRAPHS]
        for name, method in methods.items():
            scores = [adjusted_mutual_info_score(labels, method(matrix, len(set(labels)))) for matrix, labels in graphs]
            row(f"{share:.0%}", name, *(f"{score:.3f}" for score in (*scores, np.mean(scores))))


def domains(device: str) -> None:
    """Leiden gets the resolution that is best for the layers."""
    adata = lr.datasets.dlpfc()
    header("section", "lrot-sc: ARI", "Leiden on expression: ARI")
    for name in adata.obs["section"].cat.categories:
        section = adata[adata.obs["section"] == name].copy()
        lr.GraphPartitionProblem(section).prepare(use_rep="spatial", n_neighbors=6, joint_attr="X").solve(
            n_clusters=7, device=device
        )
        layers, graph = section.obs["layer"].cat.codes, neighbor_graph(section.obsm["lrot_partition_features"], 15)
        peer = max(adjusted_rand_score(layers, leiden(graph, resolution)) for resolution in (0.3, 0.5, 0.8, 1.0, 1.5))
        row(name, f"{adjusted_rand_score(layers, section.obs['partition']):.3f}", f"{peer:.3f}")


def speed(device: str) -> None:
    """Time an open number of clusters beside scanpy's Leiden, on scanpy's neighbours. A first round warms both up."""
    import scanpy as sc

    rng = np.random.default_rng(0)
    header("cells", "lrot-sc: seconds", "scanpy: seconds", "lrot-sc: AMI", "scanpy: AMI")
    for turn, size in enumerate((1000, 3000, 10_000, 50_000)):
        labels = rng.choice(15, size, p=rng.dirichlet(np.ones(15)))
        adata = ad.AnnData(shape=(size, 0), obsm={"X_pca": rng.normal(size=(15, 20))[labels]})
        adata.obsm["X_pca"] += rng.normal(size=(size, 20))
        sc.pp.neighbors(adata, use_rep="X_pca", transformer="sklearn")
        _, ours = timed(lambda adata=adata: lr.GraphPartitionProblem(adata).prepare().solve(device=device))
        _, theirs = timed(lambda adata=adata: sc.tl.leiden(adata, flavor="igraph", n_iterations=2))
        scores = (adjusted_mutual_info_score(labels, adata.obs[key]) for key in ("partition", "leiden"))
        if turn:
            row(f"{size:,}", *(f"{value:.2f}" for value in (ours, theirs, *scores)))


def million(device: str) -> None:
    rng = np.random.default_rng(0)
    labels = rng.integers(20, size=10**6)
    matrix = neighbor_graph(rng.uniform(0, 24, (20, 3))[labels] + rng.normal(size=(10**6, 3)), 10).sign().astype("f4")
    header("method", "clusters", "AMI", "seconds", "peak GB so far")
    methods = {
        "lrot-sc, 20 clusters": lambda: partition(matrix, 20, device),
        "lrot-sc, number open": lambda: partition(matrix, "auto", device),
        "Leiden": lambda: leiden(matrix),
    }
    for name, method in methods.items():
        found, seconds = timed(method)
        row(
            name,
            found.max() + 1,
            f"{adjusted_mutual_info_score(labels[::50], found[::50]):.3f}",
            f"{seconds:.0f}",
            f"{peak_gigabytes():.1f}",
        )


def million_domains(device: str) -> None:
    """Find seven stripes among a million cells, each of whose 30 features is mostly noise."""
    rng = np.random.default_rng(0)
    points = rng.random((10**6, 2))
    stripes = (7 * points[:, 0]).astype(int)
    features = rng.standard_normal((10**6, 30), "f4") + 0.2 * rng.standard_normal((7, 30), "f4")[stripes]
    adata = ad.AnnData(shape=(10**6, 0), obsm={"spatial": points, "X_pca": features})
    problem = lr.GraphPartitionProblem(adata)
    _, seconds = timed(
        lambda: problem.prepare(use_rep="spatial", joint_attr="X_pca").solve(n_clusters=7, device=device)
    )
    header("ARI", "seconds", "peak GB")
    score = adjusted_rand_score(stripes[::50], adata.obs["partition"][::50])
    row(f"{score:.3f}", f"{seconds:.0f}", f"{peak_gigabytes():.1f}")


if __name__ == "__main__":
    run_sections(million_domains, million, speed, real, domains)
