"""Reads a graph and its nodes' features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.lazy import loaded
from lrot_sc._utils.neighbors import neighbor_graph
from lrot_sc._utils.validation import MissingKeyError, check_choice, check_integer, check_number
from lrot_sc.io.annotations import holds_aligned_sections
from lrot_sc.io.coordinates import warn_of_stacked_samples
from lrot_sc.io.data import Arguments, Data, batch_shifts, in_obsm, readings
from lrot_sc.io.depth import without_depth
from lrot_sc.io.expression import open_expression
from lrot_sc.io.features import read_embedding, read_features
from lrot_sc.io.fields import field, numbers, read_batches
from lrot_sc.io.groups import Groups
from lrot_sc.io.values import checked_kinds
from lrot_sc.ot.graph_costs import read_adjacency

_GRAPH_KEY = "connectivities"
# Each product with the heat kernel takes about 6 sqrt(t) products with the graph, which is 600 at this time.
_MAX_DIFFUSION_TIME = 1e4
# The default numbers of neighbours: scanpy's, and for domains the spots that touch on a hexagonal grid.
_N_NEIGHBORS = 15
_N_SPATIAL_NEIGHBORS = 6


def _read_graph(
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
            neighbor_graph(points[sections == section], n_neighbors).sign().astype(np.float32)
            for section in np.unique(sections)
        ]
        rows = np.argsort(np.argsort(sections, kind="stable"))
        return sp.block_diag(parts, format="csr")[rows][:, rows].sorted_indices()
    key = _GRAPH_KEY if adjacency_key is None else adjacency_key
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
    return AnnData(obs=pd.DataFrame(index=[str(name) for name in names]), obsp={_GRAPH_KEY: sp.csr_matrix(matrix)})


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


@dataclass(frozen=True, kw_only=True, eq=False)
class GraphData(Data):
    """A graph and its nodes' features. The one pair is from all cells to the clusters, a group without cells."""

    arguments: GraphArguments

    graph: sp.csr_matrix
    scaled: Array | None = in_obsm()  # a PCA of the scaled genes, with the effect of sequencing depth removed
    depths: Array | None = in_obsm()  # each spot's total counts, if they are known

    is_stored_whole: ClassVar[bool] = False

    def summaries(self, ids: Array) -> dict[str, Array]:
        """Return two checksums of each node's edges, which do not depend on the order of the nodes."""
        weights = np.rint(self.graph.data * 64).astype(np.uint64) + 1
        integers = sp.csr_matrix((weights, self.graph.indices, self.graph.indptr), self.graph.shape)
        return {"edges": np.c_[integers @ np.ones(len(ids), np.uint64), integers @ ids.astype(np.uint64) ** 2]}


@dataclass(frozen=True, kw_only=True)
class GraphArguments(Arguments):
    """A graph, and perhaps features of its nodes."""

    adjacency_key: str | None = None
    use_rep: str | None = None
    n_neighbors: int | None = None
    structure: str = "adjacency"
    t: float = 3.0
    batch_key: str | None = None

    problem: ClassVar[str] = "GraphPartitionProblem"
    default_key: ClassVar[str] = "lrot_partition"
    data_type: ClassVar[type[Data]] = GraphData

    def read(self, objects: Sequence[AnnData]) -> GraphData:
        (adata,) = objects
        check_choice("structure", self.structure, ["adjacency", "heat"])
        n_neighbors = self._neighbor_count(adata)
        arguments = replace(
            self,
            t=check_number("t", self.t, above=0, at_most=_MAX_DIFFUSION_TIME),
            n_neighbors=n_neighbors,
            n_comps=check_integer("n_comps", self.n_comps, at_least=1),
        )
        sections = read_batches(adata, self.batch_key)
        is_aligned = holds_aligned_sections(adata, self.use_rep)
        separated = None if is_aligned or self.batch_key is None else sections
        graph = _read_graph(adata, self.adjacency_key, self.use_rep, n_neighbors, separated)
        if not is_aligned and (points := self._coordinates(adata)) is not None:
            warn_of_stacked_samples(adata, points, sections, "Name the column of the samples in `batch_key`.", graph)
        arrays: dict[str, Any] = {}
        kind = depths = None
        stated = checked_kinds(self.values, 1)
        if self.joint_attr is not None:
            features = read_features(adata, self.joint_attr, sections, self.n_comps, stated=stated)
            # An embedding is copied, so that changing the user's does not change the stored one.
            arrays["features"] = features.values if features.projection else features.values.copy()
            arguments = replace(arguments, joint_attr=features.location.as_argument())
            kind = features.kind
            if features.projection:
                # The markers of a domain are often weakly expressed, so for domains every gene counts alike.
                scaled = read_features(adata, self.joint_attr, sections, self.n_comps, stated=stated, scale=True)
                assert scaled.projection is not None
                expression = open_expression(adata, features.location.layer, sections, stated)
                arrays["scaled"], depths = without_depth(scaled.values, scaled.projection, expression)
        if self.batch_key is not None:
            for values in arrays.values():
                values += batch_shifts(values, np.arange(len(values)), sections, np.random.default_rng(0))[sections]
        groups = Groups("graph", ["nodes", "clusters"])
        codes = np.zeros(adata.n_obs, dtype=int)
        return GraphData(
            arguments=arguments,
            groups=groups,
            codes=codes,
            pairs=[(0, 1)],
            graph=graph,
            depths=depths,
            values=readings([kind]),
            **arrays,
        )

    def cost_parameters(self) -> dict[str, Any]:
        return {"structure": self.structure, "t": self.t}

    def _neighbor_count(self, adata: AnnData) -> int:
        """Return `n_neighbors` or its default. Domains smooth over wider neighbourhoods themselves, so need few."""
        if self.n_neighbors is not None:
            return check_integer("n_neighbors", self.n_neighbors, at_least=1)
        is_in_space = self.use_rep in adata.obsm and adata.obsm[self.use_rep].shape[-1] <= 3
        return _N_SPATIAL_NEIGHBORS if is_in_space and self.joint_attr is not None else _N_NEIGHBORS

    def _coordinates(self, adata: AnnData) -> Array | None:
        """Return the cells' coordinates, if the graph joins neighbours in space."""
        is_spatial = "spatial" in (self.use_rep or self.adjacency_key or "").lower()
        key = self.use_rep or "spatial"
        if not (is_spatial and key in adata.obsm):
            return None
        points = numbers(adata.obsm[key], f"`adata.obsm[{key!r}]`")
        return points if points.ndim == 2 and np.isfinite(points).all() else None
