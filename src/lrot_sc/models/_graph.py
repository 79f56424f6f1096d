"""The nodes of a graph onto clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice, check_integer, check_number
from lrot_sc.models._base import Details, Model, Request
from lrot_sc.models._batches import batch_shifts
from lrot_sc.models._inputs import Inputs, kinds_to_store
from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._coordinates import warn_of_stacked_samples
from lrot_sc.prepare._features import read_features
from lrot_sc.prepare._fields import numbers
from lrot_sc.prepare._graphs import read_graph
from lrot_sc.prepare._values import checked_kinds
from lrot_sc.solvers import Auto
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._partition.solve import FREE_TAU, edges_between, partition_graph, wants_domains
from lrot_sc.solvers._solve import Solved
from lrot_sc.storage._aligned import holds_aligned_sections
from lrot_sc.storage._groups import Groups, Pair

# The graph's weight against the features. Tuned on the two cortex sections that the manual reports.
_ALPHA_WITH_FEATURES = 0.7


@dataclass(frozen=True, kw_only=True)
class GraphModel(Model):
    """The one pair leads from all the cells to a group of clusters, which has no cells."""

    adjacency_key: str | None = None
    use_rep: str | None = None
    n_neighbors: int = 15
    structure: str = "adjacency"
    t: float = 3.0
    batch_key: str | None = None

    problem: ClassVar[str] = "GraphPartitionProblem"
    default_key: ClassVar[str] = "lrot_partition"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        (adata,) = objects
        check_choice("structure", self.structure, ["adjacency", "heat"])
        model = replace(
            self,
            t=check_number("t", self.t, above=0),
            n_neighbors=check_integer("n_neighbors", self.n_neighbors, at_least=1),
            n_comps=check_integer("n_comps", self.n_comps, at_least=1),
        )
        sections = read_batches(adata, self.batch_key)
        is_aligned = holds_aligned_sections(adata, self.use_rep)
        apart = None if is_aligned or self.batch_key is None else sections
        graph = read_graph(adata, self.adjacency_key, self.use_rep, self.n_neighbors, apart)
        if not is_aligned and (points := self._places(adata)) is not None:
            warn_of_stacked_samples(adata, points, sections, "Name the column of the samples in `batch_key`.", graph)
        arrays = {}
        kinds = {}
        stated = checked_kinds(self.values, 1)
        if self.joint_attr is not None:
            features = read_features(adata, self.joint_attr, sections, self.n_comps, stated=stated)
            # An embedding is copied, so that changing the user's does not change the stored one.
            arrays["features"] = features.values if features.projection else features.values.copy()
            model = replace(model, joint_attr=features.location.as_argument())
            kinds = kinds_to_store([features.kind])
            if features.projection:
                # The markers of a domain are often weakly expressed, so for domains every gene counts alike.
                scaled = read_features(adata, self.joint_attr, sections, self.n_comps, stated=stated, scale=True)
                arrays["scaled"] = scaled.values
        if self.batch_key is not None:
            for values in arrays.values():
                values += batch_shifts(values, np.arange(len(values)), sections, np.random.default_rng(0))[sections]
        groups = Groups("graph", ["nodes", "clusters"])
        cost_model = {"structure": model.structure, "t": model.t}
        return Inputs(model, groups, np.zeros(adata.n_obs, dtype=int), [(0, 1)], arrays, (), kinds, cost_model, graph)

    def _places(self, adata: AnnData) -> Array | None:
        """Return the cells' coordinates, if the graph joins neighbours in space."""
        is_spatial = "spatial" in (self.use_rep or self.adjacency_key or "").lower()
        key = self.use_rep or "spatial"
        if not (is_spatial and key in adata.obsm):
            return None
        points = numbers(adata.obsm[key], f"`adata.obsm[{key!r}]`")
        return points if points.ndim == 2 and np.isfinite(points).all() else None

    def options(self, request: Request, inputs: Inputs) -> Options:
        if request.tau_a not in (None, 1) or request.scale_cost != "mean" or request.refine:
            raise ValueError("A partition needs tau_a=1, scale_cost='mean' and refine=False.")
        if not inputs.has("features") and request.alpha not in (None, 1):
            raise ValueError("`alpha` weighs the graph against features; name those in the `joint_attr` of `prepare`.")
        alpha = _ALPHA_WITH_FEATURES if inputs.has("features") else 1.0
        options = replace(request, scale_cost=None).with_defaults(alpha=alpha, tau_a=1.0, tau_b=FREE_TAU, refine=False)
        is_open = request.alpha is None and request.tau_b is None and not request.epsilon
        is_ours = isinstance(options.solver, Auto) and self.structure == "adjacency"
        return replace(options, chosen=("alpha",)) if is_open and is_ours else options

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        assert options.clusters is not None
        t = self.t if self.structure == "heat" else None
        features = inputs.cell_arrays.get("scaled" if wants_domains(options) and inputs.has("scaled") else "features")
        solved = partition_graph(inputs.graph, t, features, options, options.clusters)
        labels = solved.plan.rows(slice(None)).argmax(1).numpy()
        links = edges_between(inputs.graph, labels, solved.plan.shape[1])
        return solved.with_details({"links": links / (links.sum() or 1)})

    def describe(self, details: Details) -> dict[str, Any]:
        return {name: details[name][0] for name in ("resolution", "stability") if name in details}
