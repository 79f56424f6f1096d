"""Checks that all jobs share. Each compares a statistic with its value on shuffled data, or with a limit.

A job's quick checks run in every `solve`, on a sample of the cells. Its checks of stability solve again, and run when
the user calls `check`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, sampled_rows
from lrot_sc._utils.lazy import LazyMatrix, dense_block
from lrot_sc._utils.neighbors import nearest, others_near
from lrot_sc._utils.sizes import FITTED_CELLS, MIN_CELLS
from lrot_sc._utils.validation import FailedCheckWarning, warn
from lrot_sc.base.link import transfer_values
from lrot_sc.base.method import Method, chooses_from_all_pairs, run, stored_method
from lrot_sc.io.groups import Pair
from lrot_sc.io.results import Results
from lrot_sc.ot.solve import is_uninformative
from lrot_sc.ot.solver import MIN_DEPENDENCE

# Of a long course or a screen, this many pairs are solved again.
_MOST_PAIRS = 8
# Two solves give similar partners if their concordance correlation is above this.
_LEAST_CONCORDANCE = 0.5
# A check fails if more than this share of the cells has no counterpart in the other group.
MOST_UNMATCHED = 0.5


class Check(NamedTuple):
    """One row of `problem.check()`."""

    check: str  # the kind and a short name, as in "signal: held-out genes"
    value: float
    null: float  # the value on shuffled data, or the limit that the value is held against
    passed: bool
    advice: str  # what a failure means and what to try; it is shown only if the check fails
    question: str  # which "yes" answers if the check passes, and then what the value is
    better: Literal["higher", "lower", ""]  # empty in the checks of older files


def above(name: str, question: str, value: float, null: float, advice: str) -> Check:
    """Return a check that passes if the value is higher than the null."""
    return Check(name, value, null, value > null, advice, question, "higher")


def at_most(name: str, question: str, value: float, null: float, advice: str) -> Check:
    """Return a check that fails if the value is higher than the null."""
    return Check(name, value, null, value <= null, advice, question, "lower")


@dataclass(frozen=True)
class SolvedProblem:
    """A solved problem."""

    results: Results[Any]
    data: Any  # the `Data` that were solved
    method: Method  # filled in
    device: torch.device


def as_rows(checks: Iterable[Check]) -> list[list[Any]]:
    """Return checks as a record keeps them. Only one that failed has advice."""
    return [
        [name, float(value), float(null), bool(passed), "" if passed else advice, question, better]
        for name, value, null, passed, advice, question, better in checks
    ]


def as_table(rows: list[list[Any]]) -> pd.DataFrame:
    """Return what `problem.check()` shows."""
    return pd.DataFrame(rows, columns=list(Check._fields)).astype({"value": float, "null": float, "passed": bool})


def warn_of_failures(rows: list[list[Any]]) -> None:
    """Raise one warning for all checks that failed."""
    failed = [check for check in map(Check._make, rows) if not check.passed]
    if failed:
        lines = "".join(f"\n- {check.check}. {check.advice}" for check in failed[:5])
        warn(f"The result failed {len(failed)} of its {len(rows)} checks. See `check()`.{lines}", FailedCheckWarning)


def some_cells(case: SolvedProblem, groups: Array, each: int) -> tuple[Tensor, Array]:
    """Return the centred features of at most `each` cells of every group, and their groups."""
    rows = some_rows(groups, each)
    return centred(case, case.data.features[rows]), groups[rows]


def some_rows(groups: Array, each: int) -> Array:
    """Return at most `each` random rows of every group, in ascending order."""
    rows = np.random.default_rng(0).permutation(len(groups))[: 200 * each * (groups.max() + 1)]
    rows = rows[groups[rows] >= 0]
    return np.sort(rows[pd.Series(groups[rows]).groupby(groups[rows]).cumcount() < each])


def centred(case: SolvedProblem, features: Any) -> Tensor:
    """Return features about their mean, on the device."""
    values = np.concatenate(features.each(dense_block)) if isinstance(features, LazyMatrix) else features
    return as_tensor(values - values.mean(0), "features").to(case.device, torch.float32)


def groups_differ(points: Tensor, groups: Array, what: str, advice: str) -> Iterator[Check]:
    """Compare the differences in the groups' means, spreads and neighbours with those of shuffled groups."""
    if len(points) < MIN_CELLS:
        return
    squares = (points / points.square().mean().sqrt().clamp(min=1e-30)).square().clamp(max=25)
    codes = np.unique(groups, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    shuffles = torch.from_numpy(np.array([codes, *(rng.permutation(codes) for _ in range(39))])).to(points.device)
    sizes = shuffles[0].bincount()
    found = []
    for values in (points, squares - squares.mean(0)):
        sums = torch.stack(
            [values.new_zeros(len(sizes), values.shape[1]).index_add_(0, shuffle, values) for shuffle in shuffles]
        )
        # One group that differs is enough.
        shares = (sums.square().sum(2) / sizes).amax(1) / values.square().sum().clamp(min=1e-30)
        found.append((float(shares[0]), float(shares[1:].mean() + 4 * shares[1:].std())))
    # A shift within each type is small beside the types' distances, but it shows in the neighbours.
    neighbors = others_near(points, 5)
    alike = (shuffles[:, neighbors] == shuffles[:, :, None]).float().mean((1, 2))
    found.append((float(alike[0] - alike[1:].mean()), float(4 * alike[1:].std())))
    value, null = max(found, key=lambda pair: pair[0] / max(pair[1], 1e-30))
    question = f"Do the {what} differ more than groups of shuffled cells do, in their means, spreads or neighbours?"
    yield above(f"signal: {what} differ", question, value, null, advice)


def shared_structure(pairs: list[tuple[Tensor, Tensor]], what: str, advice: str) -> Iterator[Check]:
    """Compare the distance to the other side's nearest cell with the same after shuffling each feature there."""
    rng = np.random.default_rng(0)
    logs = []
    for ours, theirs in pairs:
        if ours.shape[1] > 1 and min(len(ours), len(theirs)) >= MIN_CELLS:
            ours, theirs = ours - ours.mean(0), theirs - theirs.mean(0)
            shuffled = theirs.gather(0, torch.from_numpy(rng.random(theirs.shape).argsort(0)).to(theirs.device))
            real, null = (
                nearest(other, ours, 1)[0][:, 0] + 1e-3 * theirs.std() + 1e-30 for other in (theirs, shuffled)
            )
            logs.append((real / null).log())
    if logs:
        joined = torch.cat(logs)
        ratio, by_chance = float(joined.mean().exp()), float((-3 * joined.std() / len(joined) ** 0.5).exp())
        question = (
            f"Do the {what} have cell states in common? The value is the distance from a cell to its nearest "
            "neighbour on the other side, divided by that distance after the features are shuffled."
        )
        yield at_most("signal: cell states", question, ratio, by_chance, advice)


def coverage(case: SolvedProblem, advice: str, most: float = MOST_UNMATCHED) -> Iterator[Check]:
    """Yield the largest share of a pair's cells that have no partner."""
    record = case.results.record
    shares = {
        pair: stored.diagnostics.n_unmatched / sum(record.sizes[group] for group in pair)
        for pair, stored in record.solved.items()
    }
    worst = max(shares, key=shares.__getitem__)
    advice = f"In {record.groups.pair_name(worst)}, {shares[worst]:.0%} of the cells have no partner. {advice}"
    question = "Do most cells have a partner? The value is the share that has none, in the worst pair."
    yield at_most("coverage: unmatched cells", question, shares[worst], most, advice)


def solver_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield a row for each property, with its worst value over the pairs."""
    record = case.results.record
    found = {pair: stored.diagnostics for pair, stored in record.solved.items()}

    unconverged = [record.groups.pair_name(pair) for pair, diagnostics in found.items() if not diagnostics.converged]
    where = f" on {', '.join(unconverged[:5])}" if record.has_pairs else ""
    advice = f"The solver stopped early{where}. Try another `seed`, or a larger `epsilon` if the method has one."
    error = max(diagnostics.marginal_error for diagnostics in found.values())
    question = "Did the solver finish? The value is the largest error in the cells' masses."
    yield Check("solver: convergence", error, float("nan"), not unconverged, advice, question, "lower")

    # A plan onto a single cluster or state is independent too, but it is an answer.
    if record.has_pairs:
        flat = [
            record.groups.pair_name(pair)
            for pair, diagnostics in found.items()
            if is_uninformative(diagnostics, (record.sizes[pair[0]], record.sizes[pair[1]]))
        ]
        advice = f"In {', '.join(flat[:5])} all cells have the same partners. Check that the features vary."
        least = min(diagnostics.dependence for diagnostics in found.values())
        question = "Do different cells have different partners? The value is 0 if all have the same."
        yield Check("solver: informative plan", least, MIN_DEPENDENCE, not flat, advice, question, "higher")


def plan_stability(case: SolvedProblem) -> Iterator[Check]:
    """Compare where the two solves put each target: at the mean of its sources."""
    data, results = case.data, case.results
    pairs = [pair for pair in results.pairs if min(data.sizes[group] for group in pair) >= MIN_CELLS]
    scores = {}
    for pair in pairs[:: len(pairs) // _MOST_PAIRS + 1]:
        kept = [most_of(data.sizes[group]) for group in pair]
        rows = [data.rows(group)[places] for group, places in zip(pair, kept, strict=True)]
        again = run(reseeded(case), data.restricted(np.sort(np.concatenate(rows))), pair, case.device).solved.coupling
        values = _source_values(data, pair)
        plan = results.plan(pair)
        first, second = transfer_values(plan, values)[kept[1]], transfer_values(again, values[kept[0]])
        weights = np.minimum(plan.marginals[1][kept[1]], again.marginals[1]) + 1e-30
        scores[pair] = concordance(first, second, weights)
    if scores:
        failed = [results.groups.pair_name(pair) for pair, score in scores.items() if score <= _LEAST_CONCORDANCE]
        advice = f"In {', '.join(failed)}, a cell's partners depend on chance. Read the plan only for large groups."
        question = "Do cells get similar partners from a subsample and another seed? The value is the correlation."
        yield above("stability: partners", question, min(scores.values()), _LEAST_CONCORDANCE, advice)


def most_of(size: int) -> Array:
    """Return a random four fifths of some rows."""
    return np.sort(np.random.default_rng(1).permutation(size)[: min(size * 4 // 5, FITTED_CELLS)])


def reseeded(case: SolvedProblem) -> Method:
    """Return the method with another seed. If it can, it chooses its open fields anew."""
    method = stored_method(case.results, filled=chooses_from_all_pairs(case.method))
    return replace(method, seed=method.seed + 1 if isinstance(method.seed, int) else 1)


def _source_values(data: Any, pair: Pair) -> Array:
    """Return the sources' coordinates, or else their features, or else their given costs to a few cells."""
    rows = data.rows(pair[0])
    if data.coordinates is not None:
        values = data.coordinates[rows]
    elif hasattr(data, "own"):
        values = data.own_features(0)
    elif data.features is not None:
        values = np.asarray(data.features[rows])
    else:
        cost = data.given_cost(pair if data.has_given_costs else (pair[0], pair[0]))
        values = cost.take(slice(None), torch.from_numpy(sampled_rows(cost.shape[1], MIN_CELLS))).to_dense()
    return values - values[sampled_rows(len(values), 1000)].mean(0)


def concordance(first: Array, second: Array, weights: Array) -> float:
    """Return the concordance correlation of two matrices, over all their columns."""
    origin = np.average((first + second) / 2, 0, weights)
    total = weights @ (np.square(first - origin) + np.square(second - origin)).sum(1)
    return float(1 - weights @ np.square(first - second).sum(1) / total) if total > 0 else 1.0
