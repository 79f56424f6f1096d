"""The costs of a time course, with what is known beforehand: growth, unlikely transitions, clones and kinship."""

from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._utils.arrays import Array
from lrot_sc.base.method import Fit, PairWarning, job_warnings
from lrot_sc.base.transport import Transport, costs_between, costs_of_features, is_between_cells, with_priors
from lrot_sc.io.data import Data, corrected_features
from lrot_sc.io.groups import Pair
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import FactoredCost, sqeuclidean, total
from lrot_sc.ot.options import Task
from lrot_sc.time.costs import TreeCost, clone_mismatch, edit_distances, founder_mismatch, lost_edits
from lrot_sc.time.data import CourseData, LineageArguments, penalties_by_code

# What a forbidden match costs, in mean costs: far above any real cost, and still well resolved in float32.
FORBIDDEN_COST = 50.0
# The entropy alone may send this share of the mass through forbidden transitions.
_MOST_FORBIDDEN_SHARE = 1e-3


class Clones(NamedTuple):
    """Labels that are inherited: a cell descends only from cells with the same label."""

    barcodes: tuple[sp.csr_matrix, sp.csr_matrix]  # cells x clones, for the sources and for the targets
    penalty: float  # for a match between different clones, in mean costs


@singledispatch
def clones_of(data: Data, pair: Pair) -> Clones | None:
    """Return the clones of a time course. The donors of a treatment count as clones too."""
    if isinstance(data, CourseData) and data.clones is not None:
        return Clones(barcode_matrices(data, data.clones, pair), data.arguments.clone_penalty)
    return None


def penalties_of(data: Data, pair: Pair, forbidden_cost: float = FORBIDDEN_COST) -> tuple[Array, Sequence[Array]]:
    """Return the table of penalties, and the codes of both sides' cells. Without penalties it is a single 0.

    A cell's code combines its label under `penalty_key` with that under `within`.
    """
    table, codes = np.zeros((1, 1), np.float32), [np.zeros(data.sizes[group], np.int64) for group in pair]
    if not isinstance(data, CourseData):
        return table, codes
    if data.kinds is not None:
        table, codes = _penalty_table(data, forbidden_cost), list(data.sides(data.kinds[:, 0].astype(np.int64), pair))
    if data.within is not None:
        labels = data.sides(data.within[:, 0].astype(np.int64), pair)
        apart = np.where(np.eye(max(side.max() for side in labels) + 1), 0, forbidden_cost).astype(np.float32)
        apart[0] = 0
        codes = [label * len(table) + code for label, code in zip(labels, codes, strict=True)]
        table = np.maximum(apart[:, None, :, None], table[:, None]).reshape(len(apart) * len(table), -1)
    return table, codes


@with_priors.register(CourseData)
def with_course_priors(data: Data, task: Task, pair: Pair, between_cells: bool) -> Task:
    """Return the task with growth in its weights, and the other priors as a cost."""
    terms: list[Cost] = []
    table, (rows, columns) = penalties_of(data, pair)
    if table.any():
        indicators = np.eye(len(table), dtype=np.float32)[rows]
        terms.append(FactoredCost.from_product(torch.from_numpy(indicators), torch.from_numpy(table.T[columns])))
    if (clones := clones_of(data, pair)) is not None:
        terms.append(clone_mismatch(*clones.barcodes).scaled(clones.penalty))
    if (
        task.cost is not None
        and (barcodes := _character_matrices(data, pair))
        and (apart := founder_mismatch(*barcodes))
    ):
        terms.append(apart.scaled(FORBIDDEN_COST))
    # The states of a low-rank plan mix clades. There, this cost would leave only the unedited cells as ancestors.
    if between_cells and task.cost is not None and (lost := lost_edits_of(data, pair)) is not None:
        terms.append(lost.scaled(FORBIDDEN_COST))
    return replace(task, a=grown_weights(data, pair), prior=total(terms) if terms else None)


def lost_edits_of(data: Data, pair: Pair) -> Cost | None:
    """Return how many irreversible edits each match would undo, if the two times share any."""
    barcodes = _character_matrices(data, pair)
    return None if barcodes is None else lost_edits(*barcodes)


def _character_matrices(data: Data, pair: Pair) -> tuple[Array, Array] | None:
    """Return both times' character matrices, if they record irreversible edits."""
    if not isinstance(data, CourseData) or data.barcodes is None or not vars(data.arguments).get("zero_is_uncut"):
        return None
    return data.sides(data.barcodes.astype(int), pair)


def grown_weights(data: Data, pair: Pair) -> Array | None:
    """Return the sources' weights after the growth that is expected of them; None for equal ones."""
    weights = data.weights(pair)[0]
    if not isinstance(data, CourseData) or data.growth is None:
        return weights
    logs = np.log(data.growth[data.rows(pair[0])]) * data.groups.gap(pair)
    grown = np.exp(logs - logs.max()) * (1 if weights is None else weights)
    return grown / grown.sum()


@job_warnings.register
def _broken_priors(data: CourseData, pair: Pair, fit: Fit) -> list[PairWarning]:
    """Warn if the plan may undo edits, or takes forbidden transitions."""
    method = fit.method
    if isinstance(method, Transport) and not is_between_cells(method) and lost_edits_of(data, pair) is not None:
        text = "is of low rank, and its states mix clades, so it may undo shared edits. Pass refine=True."
        return [PairWarning(text, UserWarning)]
    table, (rows, columns) = penalties_of(data, pair, np.inf)
    forbidden = np.isinf(table)
    if not forbidden.any():
        return []
    sent = fit.solved.coupling.pull(np.eye(len(forbidden), dtype=np.float32)[columns])
    share = sent[forbidden[rows]].sum() / sent.sum()
    text = (
        f"sends {share:.1%} of its mass through forbidden transitions, because the marginals leave it no other "
        "way. Lower `tau_a` or `tau_b`."
    )
    return [PairWarning(text, UserWarning)] if share > _MOST_FORBIDDEN_SHARE else []


def _penalty_table(data: CourseData, forbidden_cost: float) -> Array:
    """Return the extra cost from each code of `data.kinds` to each other."""
    entries = penalties_by_code(data.arguments.penalties)
    n_codes = 1 + max(max(source, target) for source, target, _ in entries)
    table = np.zeros((n_codes, n_codes), np.float32)
    for source, target, penalty in entries:
        table[source, target] = forbidden_cost if penalty is None else penalty
    return table


def barcode_matrices(data: Data, barcodes: Array, pair: Pair) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Return cells x barcodes for the sources and for the targets, given each cell's barcodes padded with -1."""
    rows, places = np.nonzero(barcodes >= 0)
    entries = np.ones(len(rows), np.float32), (rows, barcodes[rows, places].astype(int))
    return data.sides(sp.csr_matrix(entries, (len(barcodes), max(int(barcodes.max()) + 1, 1))), pair)


@costs_between.register
def _costs_of_course(data: CourseData, pair: Pair, alpha: float, seed: int) -> Task:
    if not isinstance(data.arguments, LineageArguments):
        return costs_of_features(data, pair, alpha, seed)
    x, y = (corrected_features(data, group) for group in pair)
    first, second = (_kinship(data, data.arguments, *side) for side in zip(pair, (x, y), strict=True))
    return Task(sqeuclidean(x, y) if alpha < 1 else None, (first, second), *data.weights(pair), start="linear")


def _kinship(data: CourseData, arguments: LineageArguments, group: int, features: Array) -> Cost:
    """Return the distances in the tree, or the numbers of edits that lie between the barcodes."""
    rows = data.rows(group)
    if data.barcodes is not None and (data.barcodes[rows] < int(arguments.zero_is_uncut)).all():
        # This time has no edits. As in CoSpar (Wang et al. 2022), relatives are assumed to have similar ancestors.
        return sqeuclidean(features)
    if data.barcodes is not None:
        return edit_distances(data.barcodes[rows].astype(int), arguments.zero_is_uncut)
    assert data.nodes is not None
    tree = arguments.tree
    return TreeCost.of(np.array(tree["parents"]), np.array(tree["lengths"]), data.nodes[rows, 0].astype(int))
