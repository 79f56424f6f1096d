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
from lrot_sc.prepare._characters import read_characters as _read_barcodes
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
    """Kinship is the distance in a tree, or the number of edits that lie between two barcodes."""

    tree: Any = None
    barcodes_key: str | None = None
    # Problems that were stored without this field counted any two states of a site as one step apart.
    zero_is_uncut: bool = False

    problem: ClassVar[str] = "LineageProblem"
    default_key: ClassVar[str] = "lrot_lineage"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        (adata,) = objects
        if (self.tree is None) == (self.barcodes_key is None):
            raise ValueError("Give either `tree` or `barcodes_key`.")
        if self.barcodes_key is not None:
            barcodes = _read_barcodes(adata, self.barcodes_key)
            cost_model = {"zero_is_uncut": True} if self.zero_is_uncut else {}
            return super().read(objects).extended({"barcodes": barcodes}, cost_model)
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
            return _hamming(inputs.of("barcodes", group).astype(int), self.zero_is_uncut)
        nodes = inputs.of("nodes", group)[:, 0].astype(int)
        return TreeCost.of(np.array(self.tree["parents"]), np.array(self.tree["lengths"]), nodes)


def _hamming(states: Array, zero_is_uncut: bool = True) -> Cost:
    """Return the expected number of steps between barcodes, if a missing state is drawn from those that were read.

    Edits are not undone, so the way from one edit to another leads back through the uncut site. The steps between two
    cells are then the edits of the one, plus those of the other, less twice those that they share.
    """
    first_edit = 1 if zero_is_uncut else 0
    edits = [
        (count, site, state)
        for site, column in enumerate(states.T)
        for state, count in zip(*np.unique(column[column >= first_edit], return_counts=True), strict=True)
    ]
    kept = sorted(edits, reverse=True)[:_MOST_EDITS]
    is_read = states >= 0
    n_read = np.maximum(is_read.sum(0), 1)
    chances = np.empty((len(states), len(kept)), np.float32)
    for place, (count, site, state) in enumerate(kept):
        chances[:, place] = np.where(is_read[:, site], states[:, site] == state, count / n_read[site])
    ones = np.ones((len(states), 1), np.float32)
    if not zero_is_uncut:
        return costs.factored(np.c_[chances, ones], np.c_[-chances, states.shape[1] * ones])
    is_edited = states > 0
    n_edits = np.where(is_read, is_edited, is_edited.sum(0) / n_read).sum(1).astype(np.float32)
    return costs.factored(np.c_[chances, n_edits, ones], np.c_[-2 * chances, ones, n_edits])
