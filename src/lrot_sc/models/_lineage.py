"""Time courses with a recorded lineage: FGW on expression, and on the cells' kinship within each time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc import costs
from lrot_sc._core.arrays import Array
from lrot_sc.costs import Cost
from lrot_sc.costs._tree import TreeCost
from lrot_sc.models._base import Details, Request
from lrot_sc.models._batches import corrected_features
from lrot_sc.models._inputs import Inputs
from lrot_sc.models._time import TimeCourseModel
from lrot_sc.prepare._fields import field, numbers
from lrot_sc.prepare._trees import read_tree
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

# Kinship against expression. Tuned on the simulator.
_ALPHA = 0.9
# Clades grow unequally by chance alone, so the sources' marginal is soft.
_TAU_A = 0.1
# The rarest edits beyond this many are taken for private to their cells. They link few cells, and memory is per edit.
_MOST_EDITS = 500


@dataclass(frozen=True, kw_only=True)
class LineageModel(TimeCourseModel):
    """Kinship is the distance in a tree, or the number of sites at which two barcodes differ."""

    tree: Any = None
    barcodes_key: str | None = None

    problem: ClassVar[str] = "LineageProblem"
    default_key: ClassVar[str] = "lrot_lineage"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        (adata,) = objects
        if (self.tree is None) == (self.barcodes_key is None):
            raise ValueError("Give either `tree` or `barcodes_key`.")
        if self.barcodes_key is not None:
            return super().read(objects).extended({"barcodes": _read_barcodes(adata, self.barcodes_key)}, {})
        tree = read_tree(self.tree)
        inputs = TimeCourseModel.read(replace(self, tree=vars(tree)), objects)
        used = np.isin(inputs.codes, inputs.pairs)
        nodes = np.zeros((adata.n_obs, 1), np.int32)
        nodes[used, 0] = tree.nodes_of(adata.obs_names[used])
        return inputs.extended({"nodes": nodes}, {"parents": tree.parents, "lengths": tree.lengths})

    def options(self, request: Request, inputs: Inputs) -> Options:
        return request.with_defaults(alpha=_ALPHA, tau_a=_TAU_A, tau_b=1.0, refine=False)

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        expression = costs.sqeuclidean(*(corrected_features(inputs, group) for group in pair))
        first, second = (self._kinship(inputs, group) for group in pair)
        return Task(expression, (first, second), *inputs.weights(pair), start="linear"), {}

    def _kinship(self, inputs: Inputs, group: int) -> Cost:
        if inputs.has("barcodes"):
            return _hamming(inputs.of("barcodes", group).astype(int))
        nodes = inputs.of("nodes", group)[:, 0].astype(int)
        return TreeCost.of(np.array(self.tree["parents"]), np.array(self.tree["lengths"]), nodes)


def _read_barcodes(adata: AnnData, key: str) -> Array:
    """Return each cell's state at each site, numbered from 0; -1 where it is missing."""
    values = numbers(field(adata, "obsm", key), f"`adata.obsm[{key!r}]`").reshape(adata.n_obs, -1)
    is_known = np.isfinite(values) & (values >= 0)
    if not is_known.any() or (values[is_known] % 1).any():
        raise ValueError(f"`adata.obsm[{key!r}]` must hold whole numbers: each site's state, and -1 or NaN if missing.")
    states = np.full(values.shape, -1, np.int32)
    states[is_known] = np.unique(values[is_known], return_inverse=True)[1]
    return states


def _hamming(states: Array) -> Cost:
    """Return the expected number of sites that differ, if a missing state is drawn from those that were read."""
    edits = [
        (count, site, state)
        for site, column in enumerate(states.T)
        for state, count in zip(*np.unique(column[column >= 0], return_counts=True), strict=True)
    ]
    kept = sorted(edits, reverse=True)[:_MOST_EDITS]
    chances = np.ones((len(states), len(kept) + 1), np.float32)
    for place, (count, site, state) in enumerate(kept):
        is_read = states[:, site] >= 0
        chances[:, place] = np.where(is_read, states[:, site] == state, count / is_read.sum())
    return costs.factored(chances, chances * np.r_[np.full(len(kept), -1), states.shape[1]].astype(np.float32))
