"""Reads a graph and its nodes' features."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.lazy import loaded
from lrot_sc._utils.neighbors import neighbor_graph
from lrot_sc._utils.validation import MissingKeyError, check_choice, check_integer, check_number, warn
from lrot_sc.io.annotations import holds_aligned_sections
from lrot_sc.io.coordinates import warn_of_stacked_samples
from lrot_sc.io.data import Arguments, Data, in_obsm, readings
from lrot_sc.io.depth import without_depth
from lrot_sc.io.expression import open_expression
from lrot_sc.io.features import FeatureSpec, Location, locate, read_embedding, read_features
from lrot_sc.io.fields import field, numbers, read_batches, read_labels
from lrot_sc.io.groups import Groups
from lrot_sc.io.values import checked_kinds
from lrot_sc.ot.graph_costs import read_adjacency
from lrot_sc.partition.shifts import sample_shifts

_GRAPH_KEY = "connectivities"
# Each product with the heat kernel takes about 6 sqrt(t) products with the graph, which is 600 at this time.
_MAX_DIFFUSION_TIME = 1e4
# The default numbers of neighbours: scanpy's, and for domains the spots that touch on a hexagonal grid.
_N_NEIGHBORS = 15
_N_SPATIAL_NEIGHBORS = 6
_TISSUE_KEY = "in_tissue"
# Each type is a dense column. More values than this are measurements, or names of cells.
_MAX_TYPES = 500


def _read_graph(
    adata: AnnData, adjacency_key: str | None, use_rep: str | None, n_neighbors: int, sections: Array
) -> sp.csr_matrix:
    """Return a symmetric matrix without loops, whose mean edge weighs 1.

    No edge joins two of the `sections`, and a cell in the section -1 has none.
    """
    if use_rep is not None:
        if adjacency_key is not None:
            raise ValueError("Give `adjacency_key` or `use_rep`, not both.")
        points = read_embedding(adata, use_rep, sections >= 0)
        parts = [
            neighbor_graph(points[sections == section], n_neighbors).sign().astype(np.float32)
            for section in np.unique(sections[sections >= 0])
        ]
        if not sections.any():
            return parts[0]
        left_out = sp.csr_matrix((np.count_nonzero(sections < 0),) * 2, dtype=np.float32)
        rows = np.argsort(np.argsort(sections, kind="stable"))
        return sp.block_diag([left_out, *parts], format="csr")[rows][:, rows].sorted_indices()
    key = _GRAPH_KEY if adjacency_key is None else adjacency_key
    place = f"`adata.obsp[{key!r}]`"
    matrix = field(adata, "obsp", key)
    matrix = read_adjacency(loaded(matrix), place, adata.obs_names)
    matrix = matrix.maximum(matrix.T) - sp.diags(matrix.diagonal(), dtype=matrix.dtype)
    sources = np.repeat(sections, np.diff(matrix.indptr))
    matrix.data *= (sources == sections[matrix.indices]) & (sources >= 0)
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise ValueError(f"{place} has no edge between two different nodes.")
    matrix.data /= matrix.data.mean(dtype=np.float64)
    return matrix.astype(np.float32, copy=False)


def _has_labels(adata: AnnData, key: str, wanted: Sequence[str]) -> Array:
    """Flag the cells with one of these labels, or with a part of one, as "2,0" is a part of "2"."""
    labels = read_labels(adata, key, np.arange(adata.n_obs))
    names = labels.categories.astype(str)
    is_wanted = np.zeros(len(names), bool)
    for name in wanted:
        matches = names == name if name in names else names.str.startswith(f"{name},")
        if not matches.any():
            raise MissingKeyError(name, f"`adata.obs[{key!r}]`", names)
        is_wanted |= matches
    return is_wanted[labels.codes]


def _checked_restriction(restrict_to: Any) -> tuple[str, list[str]] | None:
    if restrict_to is None:
        return None
    if not (isinstance(restrict_to, tuple | list) and len(restrict_to) == 2):
        raise TypeError('`restrict_to` must be a column of `adata.obs` and its labels, as in ("partition", ["0"]).')
    key, labels = restrict_to
    names = [str(label) for label in (labels if pd.api.types.is_list_like(labels) else [labels])]
    if not names:
        raise ValueError("The list of labels in `restrict_to` is empty.")
    return key, names


def _is_beside_tissue(adata: AnnData) -> Array:
    """Flag the spots that Space Ranger's column marks as background."""
    if _TISSUE_KEY not in adata.obs:
        return np.zeros(adata.n_obs, bool)
    labels = read_labels(adata, _TISSUE_KEY, np.arange(adata.n_obs))
    return labels.categories.astype(str).isin(["0", "0.0", "False"])[labels.codes]


def _used_cells(adata: AnnData, arguments: GraphArguments) -> Array:
    restrict_to = arguments.restrict_to
    used = np.ones(adata.n_obs, bool) if restrict_to is None else _has_labels(adata, *restrict_to)
    beside = used & arguments.is_spatial & _is_beside_tissue(adata)
    if not 0 < beside.sum() < used.sum():
        return used
    warn(f"{beside.sum():,} spots have a 0 in `obs[{_TISSUE_KEY!r}]`. They are left out, and get no label.")
    return used & ~beside


def types_key(adata: AnnData, spec: FeatureSpec) -> str | None:
    """Return the column of `obs` that `joint_attr` names, if it names one."""
    if isinstance(spec, Mapping):
        return spec.get("key") if spec.get("attr") == "obs" else None
    is_matrix = not isinstance(spec, str) or spec == "X" or spec in adata.obsm or spec in adata.layers
    return None if is_matrix or spec not in adata.obs else str(spec)


def _read_types(adata: AnnData, key: str) -> Array:
    """Return a row for each cell, with a 1 in its type's column. A cell of no type has only zeros."""
    codes, names = pd.factorize(field(adata, "obs", key), sort=True)
    if not 2 <= len(names) <= _MAX_TYPES:
        raise ValueError(
            f"Niches need 2 to {_MAX_TYPES} cell types, but `adata.obs[{key!r}]` has {len(names):,} different values. "
            "Measurements go in `adata.obsm`."
        )
    return np.eye(len(names) + 1, len(names), dtype=np.float32)[codes]


def _read_type_shares(adata: AnnData, where: Location, used: Array) -> Array | None:
    """Return a matrix of cell types, if it is one: proportions in `obsm`, or a single 1 in each row of `X`."""
    if where.attr == "obsm":
        values = read_embedding(adata, where.key, used)
    else:
        matrix = adata.X if where.layer is None else field(adata, "layers", where.layer)
        if matrix is None or adata.n_vars > _MAX_TYPES or (numbers(matrix[:1], "The features") != 0).sum() != 1:
            return None
        values = numbers(matrix[:], "The features")
    are_shares = values.shape[1] > 1 and values[used].min() >= 0 and np.allclose(values[used].sum(1), 1, atol=1e-3)
    return np.where(used[:, None], values, 0).astype(np.float32) if are_shares else None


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
    """A graph and its nodes' features. The one pair is from the cells to the clusters, a group without cells."""

    arguments: GraphArguments

    graph: sp.csr_matrix
    scaled: Array | None = in_obsm()  # a PCA of the scaled genes, with the effect of sequencing depth removed
    depths: Array | None = in_obsm()  # each spot's total counts, if they are known
    has_types: bool = False  # whether the features are the cells' shares of cell types

    is_stored_whole: ClassVar[bool] = False

    def restricted(self, rows: Array) -> Self:
        return replace(super().restricted(rows), graph=self.graph[rows][:, rows])

    def nodes(self) -> Self:
        """Return the data without the cells that are left out."""
        return self.restricted(self.rows(0)) if self.codes.any() else self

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
    restrict_to: Any = None  # a column of `obs`, and a list of its labels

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
            restrict_to=_checked_restriction(self.restrict_to),
        )
        used = _used_cells(adata, arguments)
        samples = np.where(used, read_batches(adata, self.batch_key), -1)
        samples[used] = np.unique(samples[used], return_inverse=True)[1]
        codes = np.minimum(samples, 0).astype(int)
        is_aligned = holds_aligned_sections(adata, self.use_rep)
        graph = _read_graph(adata, self.adjacency_key, self.use_rep, n_neighbors, codes if is_aligned else samples)
        if not is_aligned and (points := self._coordinates(adata)) is not None:
            warn_of_stacked_samples(adata, points, samples, "Name the column of the samples in `batch_key`.", graph)
        groups = Groups("graph", ["nodes", "clusters"])
        data = GraphData(arguments=arguments, groups=groups, codes=codes, pairs=[(0, 1)], graph=graph)
        return data if self.joint_attr is None else self._with_features(data, adata, samples)

    @property
    def is_spatial(self) -> bool:
        """Whether the graph joins neighbours in space, as far as its name says."""
        return "spatial" in (self.use_rep or self.adjacency_key or "").lower()

    def _with_features(self, data: GraphData, adata: AnnData, samples: Array) -> GraphData:
        """Add cell types, which mean the same in all samples, or other features without the samples' shifts."""
        used = samples >= 0
        stated = checked_kinds(self.values, 1)
        if (key := types_key(adata, self.joint_attr)) is not None:
            data = data.with_arguments(joint_attr={"attr": "obs", "key": key})
            return replace(data, features=_read_types(adata, key), has_types=True)
        where = locate(adata, self.joint_attr)
        data = data.with_arguments(joint_attr=where.as_argument())
        if stated is None and (type_shares := _read_type_shares(adata, where, used)) is not None:
            return replace(data, features=type_shares, has_types=True)

        features = read_features(adata, self.joint_attr, samples, self.n_comps, stated=stated)
        # An embedding is copied, so that changing the user's does not change the stored one.
        arrays: dict[str, Any] = {"features": features.values if features.projection else features.values.copy()}
        depths = None
        if features.projection:
            # The markers of a domain are often weakly expressed, so for domains every gene counts alike.
            scaled = read_features(adata, self.joint_attr, samples, self.n_comps, stated=stated, scale=True)
            assert scaled.projection is not None
            expression = open_expression(adata, where.layer, samples, stated)
            arrays["scaled"], depths = without_depth(scaled.values, scaled.projection, expression)
        if samples.max() > 0:
            graph = data.nodes().graph
            for values in arrays.values():
                values[used] -= sample_shifts(graph, values[used], samples[used])[samples[used]]
        return replace(data, depths=depths, values=readings([features.kind]), **arrays)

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
        key = self.use_rep or "spatial"
        if not (self.is_spatial and key in adata.obsm):
            return None
        points = numbers(adata.obsm[key], f"`adata.obsm[{key!r}]`")
        return points if points.ndim == 2 and np.isfinite(points).all() else None
