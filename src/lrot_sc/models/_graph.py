"""The nodes of a graph onto clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice, check_integer, check_number
from lrot_sc.models._base import Model, Request
from lrot_sc.models._inputs import Inputs
from lrot_sc.prepare._features import read_features
from lrot_sc.prepare._graphs import read_graph
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._partition.solve import partition_graph
from lrot_sc.solvers._solve import Solved
from lrot_sc.storage._groups import Groups, Pair

# The graph's weight against the features. Tuned on the two cortex sections that the manual reports.
_ALPHA_WITH_FEATURES = 0.7
# A tau must be above 0, and this one leaves the clusters' masses free.
_FREE_TAU = 1e-6


@dataclass(frozen=True, kw_only=True)
class GraphModel(Model):
    """The one pair leads from all the cells to a group of clusters, which has no cells."""

    adjacency_key: str | None = None
    use_rep: str | None = None
    n_neighbors: int = 15
    structure: str = "adjacency"
    t: float = 3.0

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
        graph = read_graph(adata, self.adjacency_key, self.use_rep, self.n_neighbors)
        arrays = {}
        if self.joint_attr is not None:
            features = read_features(adata, self.joint_attr, np.ones(adata.n_obs, dtype=bool), self.n_comps)
            # An embedding is copied, so that changing the user's does not change the stored one.
            arrays["features"] = features.values if features.projection else features.values.copy()
            model = replace(model, joint_attr=features.location.as_argument())
        groups = Groups("graph", ["nodes", "clusters"])
        cost_model = {"structure": model.structure, "t": model.t}
        return Inputs(model, groups, np.zeros(adata.n_obs, dtype=int), [(0, 1)], arrays, (), {}, cost_model, graph)

    def options(self, request: Request, inputs: Inputs) -> Options:
        if request.tau_a not in (None, 1) or request.scale_cost != "mean" or request.refine:
            raise ValueError("A partition needs tau_a=1, scale_cost='mean' and refine=False.")
        if not inputs.has("features") and request.alpha not in (None, 1):
            raise ValueError("`alpha` weighs the graph against features; name those in the `joint_attr` of `prepare`.")
        alpha = _ALPHA_WITH_FEATURES if inputs.has("features") else 1.0
        return replace(request, scale_cost=None).with_defaults(alpha=alpha, tau_a=1.0, tau_b=_FREE_TAU, refine=False)

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        assert options.clusters is not None
        t = self.t if self.structure == "heat" else None
        solved = partition_graph(inputs.graph, t, inputs.cell_arrays.get("features"), options, options.clusters)
        labels = solved.plan.rows(slice(None)).argmax(1).numpy()
        return solved.with_details({"links": _links(inputs.graph, labels, solved.plan.shape[1])})


def _links(graph: sp.csr_matrix, labels: Array, count: int) -> Array:
    """Return the share of the edge weight between each two clusters."""
    n = len(labels)
    members = sp.csr_matrix((np.ones(n, np.float32), labels, np.arange(n + 1)), (n, count))
    links = (members.T @ graph @ members).toarray().astype(np.float64)
    return links / (links.sum() or 1)
