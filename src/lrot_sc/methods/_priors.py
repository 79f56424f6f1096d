"""Puts prior knowledge into a task: growth, unlikely transitions, clones and donors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._core.arrays import Array
from lrot_sc.costs import Cost
from lrot_sc.costs._clones import clone_mismatch
from lrot_sc.costs._edits import founder_mismatch, lost_edits
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sum import total
from lrot_sc.couplings import Coupling
from lrot_sc.methods._base import Details, Doubt
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._kinds.conditions import ConditionData
from lrot_sc.prepare._kinds.courses import CourseData
from lrot_sc.prepare._priors import penalties_by_code
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

# What a forbidden match costs, in mean costs: far above any real cost, and still well resolved in float32.
FORBIDDING = 50.0


class Clones(NamedTuple):
    """Groups of cells that descend from their own group."""

    barcodes: tuple[sp.csr_matrix, sp.csr_matrix]  # cells x clones, for the sources and for the targets
    penalty: float  # for a match between two of them, in mean costs


def clones_of(data: Data, pair: Pair) -> Clones | None:
    """Return the clones of a time course, or the donors of a treatment."""
    if isinstance(data, ConditionData) and data.batches is not None:
        return Clones(_barcode_matrices(data, data.batches, pair), FORBIDDING)
    if isinstance(data, CourseData) and data.clones is not None:
        return Clones(_barcode_matrices(data, data.clones, pair), data.arguments.clone_penalty)
    return None


def with_priors(task: Task, data: Data, pair: Pair, *, with_edits: bool = False) -> Task:
    """Return the task with growth in its weights, and the other priors as a cost."""
    if not isinstance(data, CourseData | ConditionData):
        return task
    terms: list[Cost] = []
    if isinstance(data, CourseData) and data.kinds is not None:
        table = penalty_table(data, FORBIDDING)
        rows, columns = data.sides(data.kinds[:, 0].astype(int), pair)
        indicators = np.eye(len(table), dtype=np.float32)[rows]
        terms.append(FactoredCost.from_product(torch.from_numpy(indicators), torch.from_numpy(table.T[columns])))
    if (clones := clones_of(data, pair)) is not None:
        terms.append(clone_mismatch(*clones.barcodes).scaled(clones.penalty))
    if task.cost is not None and (barcodes := _edits_of(data, pair)) and (apart := founder_mismatch(*barcodes)):
        terms.append(apart.scaled(FORBIDDING))
    if with_edits and task.cost is not None and (lost := lost_edits_of(data, pair)) is not None:
        terms.append(lost.scaled(FORBIDDING))
    return replace(task, a=grown_weights(data, pair), prior=total(terms) if terms else None)


def lost_edits_of(data: Data, pair: Pair) -> Cost | None:
    """Return how many irreversible edits each match would undo, if the two times share any."""
    barcodes = _edits_of(data, pair)
    return None if barcodes is None else lost_edits(*barcodes)


def _edits_of(data: Data, pair: Pair) -> tuple[Array, Array] | None:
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


def forbidden_share(plan: Coupling, data: Data, pair: Pair) -> Details:
    """Return how much of the mass takes forbidden transitions."""
    if not isinstance(data, CourseData) or data.kinds is None:
        return {}
    forbidden = np.isinf(penalty_table(data, np.inf))
    rows, columns = data.sides(data.kinds[:, 0].astype(int), pair)
    sent = plan.pull(np.eye(len(forbidden), dtype=np.float32)[columns])
    return {"forbidden": np.array([sent[forbidden[rows]].sum() / sent.sum()])}


def doubts_of_priors(details: Details) -> list[Doubt]:
    """Return a doubt if edits may be undone, or more mass takes forbidden transitions than a blur explains."""
    if "edits_ignored" in details:
        text = "has a low-rank plan, whose states mix clades, so it may undo shared edits. Pass refine=True."
        return [Doubt(text, UserWarning)]
    share = details["forbidden"][0] if "forbidden" in details else 0
    if share <= 1e-3:
        return []
    text = (
        f"sends {share:.1%} of its mass through forbidden transitions, because the marginals leave it no other "
        "way. Lower `tau_a` or `tau_b`."
    )
    return [Doubt(text, UserWarning)]


def penalty_table(data: CourseData, forbidding: float) -> Array:
    """Return the extra cost from each code of `data.kinds` to each other."""
    entries = penalties_by_code(data.arguments.penalties)
    n_codes = 1 + max(max(source, target) for source, target, _ in entries)
    table = np.zeros((n_codes, n_codes), np.float32)
    for source, target, penalty in entries:
        table[source, target] = forbidding if penalty is None else penalty
    return table


def _barcode_matrices(data: Data, barcodes: Array, pair: Pair) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Return cells x barcodes for the sources and for the targets, given each cell's barcodes padded with -1."""
    rows, places = np.nonzero(barcodes >= 0)
    entries = np.ones(len(rows), np.float32), (rows, barcodes[rows, places].astype(int))
    return data.sides(sp.csr_matrix(entries, (len(barcodes), max(int(barcodes.max()) + 1, 1))), pair)
