"""Reads a graph from an AnnData, or makes an AnnData for one."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError, check_integer
from lrot_sc._core.lazy import loaded
from lrot_sc.costs._graph import read_adjacency
from lrot_sc.numerics.neighbors import neighbor_graph
from lrot_sc.prepare._features import read_embedding
from lrot_sc.prepare._fields import field, numbers

GRAPH_KEY = "connectivities"


def read_graph(
    adata: AnnData, adjacency_key: str | None, use_rep: str | None, n_neighbors: int, sections: Array | None = None
) -> sp.csr_matrix:
    """Return a symmetric matrix without loops, whose mean edge weighs 1. No edge joins two of the `sections`."""
    if use_rep is not None:
        if adjacency_key is not None:
            raise ValueError("Give `adjacency_key` or `use_rep`, not both.")
        points = read_embedding(adata, use_rep, np.ones(adata.n_obs, dtype=bool))
        n_neighbors = check_integer("n_neighbors", n_neighbors, at_least=1)
        if sections is None:
            return neighbor_graph(points, n_neighbors).sign().astype(np.float32)
        parts = [
            neighbor_graph(points[sections == own], n_neighbors).sign().astype(np.float32)
            for own in np.unique(sections)
        ]
        places = np.argsort(np.argsort(sections, kind="stable"))
        return sp.block_diag(parts, format="csr")[places][:, places].sorted_indices()
    key = GRAPH_KEY if adjacency_key is None else adjacency_key
    place = f"`adata.obsp[{key!r}]`"
    matrix = field(adata, "obsp", key)
    matrix = read_adjacency(loaded(matrix), place, adata.obs_names)
    matrix = matrix.maximum(matrix.T) - sp.diags(matrix.diagonal(), dtype=matrix.dtype)
    if sections is not None:
        matrix.data *= np.repeat(sections, np.diff(matrix.indptr)) == sections[matrix.indices]
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise ValueError(f"{place} has no edge between two different nodes.")
    matrix.data /= matrix.data.mean(dtype=np.float64)
    return matrix.astype(np.float32, copy=False)


def graph_to_adata(graph: Any) -> AnnData:
    """Return an AnnData with a row for each node of a matrix, a networkx graph or a table of edges."""
    if isinstance(graph, pd.DataFrame):
        names, matrix = _from_edges(graph)
    elif hasattr(graph, "nodes") and hasattr(graph, "edges"):
        import networkx as nx

        names = list(graph.nodes)
        matrix = nx.to_scipy_sparse_array(graph, format="csr")
    elif sp.issparse(graph) or isinstance(graph, np.ndarray):
        names = range(graph.shape[0])
        matrix = read_adjacency(graph, "The matrix (edges go in a DataFrame)")
    else:
        raise TypeError(
            f"`graph` must be a matrix, a networkx graph or a DataFrame of edges, not a {type(graph).__name__}."
        )
    return AnnData(obs=pd.DataFrame(index=[str(name) for name in names]), obsp={GRAPH_KEY: sp.csr_matrix(matrix)})


def _from_edges(edges: pd.DataFrame) -> tuple[Any, sp.csr_matrix]:
    named = "source" in edges and "target" in edges
    others = [name for name in edges.columns if name != "weight"]
    if not named and len(others) != 2:
        raise MissingKeyError(
            "target" if "source" in edges else "source", "the columns of the table of edges", edges.columns
        )
    ends = edges[["source", "target"] if named else others]
    if (faulty := ends.isna().any(axis=1)).any():
        raise ValueError(f"An edge has no source or no target, first in row {faulty.idxmax()!r}.")
    weights = numbers(edges["weight"], "The column 'weight'") if "weight" in edges else np.ones(len(edges))
    if (faulty := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"An edge has a negative, NaN or infinite weight, first in row {edges.index[faulty.argmax()]!r}."
        )
    codes, names = pd.factorize(pd.concat([column for _, column in ends.items()]), sort=True)
    return names, sp.csr_matrix((weights, tuple(codes.reshape(2, -1))), shape=(len(names),) * 2)
