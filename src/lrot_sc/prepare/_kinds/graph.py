"""The nodes of a graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice, check_integer, check_number
from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._batches import batch_shifts
from lrot_sc.prepare._coordinates import warn_of_stacked_samples
from lrot_sc.prepare._data import Data, in_obsm, readings
from lrot_sc.prepare._depth import without_depth
from lrot_sc.prepare._expression import open_expression
from lrot_sc.prepare._features import read_features
from lrot_sc.prepare._fields import numbers
from lrot_sc.prepare._graphs import read_graph
from lrot_sc.prepare._values import checked_kinds
from lrot_sc.storage._aligned import holds_aligned_sections
from lrot_sc.storage._groups import Groups


@dataclass(frozen=True, kw_only=True, eq=False)
class GraphData(Data):
    """The one pair leads from all the cells to a group of clusters, which has no cells."""

    arguments: GraphArguments

    graph: sp.csr_matrix
    scaled: Array | None = in_obsm()  # a PCA in which every gene counts alike, without what depth alone does
    depths: Array | None = in_obsm()  # each spot's molecules, if they are known

    is_stored_whole: ClassVar[bool] = False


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
            t=check_number("t", self.t, above=0),
            n_neighbors=n_neighbors,
            n_comps=check_integer("n_comps", self.n_comps, at_least=1),
        )
        sections = read_batches(adata, self.batch_key)
        is_aligned = holds_aligned_sections(adata, self.use_rep)
        apart = None if is_aligned or self.batch_key is None else sections
        graph = read_graph(adata, self.adjacency_key, self.use_rep, n_neighbors, apart)
        if not is_aligned and (points := self._places(adata)) is not None:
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

    def deciding(self) -> dict[str, Any]:
        return {"structure": self.structure, "t": self.t}

    def _neighbor_count(self, adata: AnnData) -> int:
        """Domains widen a neighbourhood themselves, so in space they start from the spots that touch."""
        if self.n_neighbors is not None:
            return check_integer("n_neighbors", self.n_neighbors, at_least=1)
        is_in_space = self.use_rep in adata.obsm and adata.obsm[self.use_rep].shape[-1] <= 3
        return 6 if is_in_space and self.joint_attr is not None else 15

    def _places(self, adata: AnnData) -> Array | None:
        """Return the cells' coordinates, if the graph joins neighbours in space."""
        is_spatial = "spatial" in (self.use_rep or self.adjacency_key or "").lower()
        key = self.use_rep or "spatial"
        if not (is_spatial and key in adata.obsm):
            return None
        points = numbers(adata.obsm[key], f"`adata.obsm[{key!r}]`")
        return points if points.ndim == 2 and np.isfinite(points).all() else None
