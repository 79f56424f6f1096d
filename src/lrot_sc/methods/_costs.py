"""What plain transport compares, for each kind of data."""

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.costs import Cost, sqeuclidean
from lrot_sc.costs._edits import edit_distances
from lrot_sc.costs._named import named_cost
from lrot_sc.costs._tree import TreeCost
from lrot_sc.prepare._batches import corrected_features
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._kinds.courses import CourseData, LineageArguments, TemporalArguments
from lrot_sc.prepare._kinds.two_objects import PairedData
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair


def costs_between(data: Data, pair: Pair, alpha: float, seed: int) -> Task:
    """Return a pair's costs and weights. A cost that `alpha` does not weigh may be None."""
    if isinstance(data, PairedData):
        return _cells_and_section(data, pair, alpha)
    x, y = (corrected_features(data, group) for group in pair)
    if isinstance(data, CourseData) and isinstance(data.arguments, LineageArguments):
        first, second = (_kinship(data, data.arguments, *side) for side in zip(pair, (x, y), strict=True))
        return Task(sqeuclidean(x, y) if alpha < 1 else None, (first, second), *data.weights(pair), start="linear")
    name = cost_name(data)
    between = named_cost(name, x, y, seed) if alpha < 1 else None
    within = (named_cost(name, x, None, seed), named_cost(name, y, None, seed)) if alpha > 0 else None
    return Task(between, within, *data.weights(pair))


def cost_name(data: Data) -> str:
    """Return the name of the distance between cells."""
    return data.arguments.cost if isinstance(data.arguments, TemporalArguments) else "sqeuclidean"


def _cells_and_section(data: PairedData, pair: Pair, alpha: float) -> Task:
    """Set the distances in expression among the cells against those in space."""
    if data.batches is not None and alpha:
        raise ValueError("Distances between sections mean nothing. With `batch_key`, `alpha` must be 0.")
    if alpha and not data.widths[1]:
        raise ValueError("The targets have no places. With spatial_key=None, `alpha` must be 0.")
    within = (sqeuclidean(data.own_features(0)), sqeuclidean(data.own_features(1))) if data.widths[1] else None
    shared = data.features if data.batches is None else data.matched
    return Task(sqeuclidean(*data.sides(shared, pair)), within, *data.weights(pair), start="linear")


def _kinship(data: CourseData, arguments: LineageArguments, group: int, features: Array) -> Cost:
    """Return the distances in the tree, or the numbers of edits that lie between the barcodes."""
    rows = data.rows(group)
    if data.barcodes is not None and (data.barcodes[rows] < int(arguments.zero_is_uncut)).all():
        # With barcodes at one time alone, relatives are taken to have like ancestors, as in CoSpar (Wang et al. 2022).
        return sqeuclidean(features)
    if data.barcodes is not None:
        return edit_distances(data.barcodes[rows].astype(int), arguments.zero_is_uncut)
    assert data.nodes is not None
    tree = arguments.tree
    return TreeCost.of(np.array(tree["parents"]), np.array(tree["lengths"]), data.nodes[rows, 0].astype(int))
