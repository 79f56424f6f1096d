"""Methods as a pair's record keeps them."""

import json
from typing import Any

import numpy as np

from lrot_sc._core.warnings import warn
from lrot_sc.couplings import Coupling
from lrot_sc.methods._base import METHODS, Method, for_pair, joined
from lrot_sc.methods._former import columns_of_retired, former_method, is_retired
from lrot_sc.solvers import Solver
from lrot_sc.solvers._algorithms import ALGORITHMS, algorithm_of
from lrot_sc.storage._groups import Pair
from lrot_sc.storage._record import PairRecord, Record
from lrot_sc.storage._results import Results


def encode(method: Method) -> dict[str, Any]:
    """Return one pair's method in the form that JSON gives back."""
    return json.loads(json.dumps({"method": type(method).__name__, **vars(method)}, default=_plain))


def decode(stored: dict[str, Any], record: Record) -> Method:
    """Invert `encode`. A plan that was given as a start is not kept, so the default start is used."""
    values = dict(stored)
    if "solver" in values:
        solver = {name: value for name, value in values["solver"].items() if name != "init" or isinstance(value, str)}
        values["solver"] = ALGORITHMS[solver.pop("name")].options(**solver)
    if "method" not in values or is_retired(values):
        return former_method(values, record)
    return METHODS[values.pop("method")](**values)


def is_solved_by(method: Method, record: Record, pair: Pair) -> bool:
    """Whether a pair's stored plan was asked for with this method, or is what this method repeats."""
    stored = record.solved.get(pair)
    if stored is None or is_retired(stored.options):
        return False
    wanted = for_pair(method, (record.groups.labels[pair[0]], record.groups.labels[pair[1]]))
    if stored.method is None:
        return wanted == decode(stored.options, record)
    return encode(wanted) in (stored.options, stored.method)


def stored_method(results: Results[Any], *, filled: bool = True) -> Method:
    """Return the method of all solved pairs: as it was filled in, or as it was asked for."""
    record = results.record
    pairs = [pair for pair in record.pairs if pair in record.solved] or record.pairs
    if any(is_retired(results.stored(pair).options) for pair in pairs):
        warn(
            "These plans come from the default of an earlier release, whose method is gone. Today's default stands "
            "in for it, and gives other plans. Solve again to bring both in line."
        )
    labels = record.groups.labels
    return joined({(labels[s], labels[t]): _method_of(record.solved[s, t], record, filled) for s, t in pairs})


def summary_columns(stored: PairRecord, record: Record) -> dict[str, Any]:
    """Return what a pair's method adds to the summary."""
    if is_retired(stored.options):
        return columns_of_retired(stored.arrays, stored.method)
    return _method_of(stored, record, True)._columns(stored.arrays)


def _method_of(stored: PairRecord, record: Record, filled: bool) -> Method:
    return decode(stored.method if filled and stored.method is not None else stored.options, record)


def _plain(value: Any) -> Any:
    """Return what JSON can hold. A given start becomes a number that tells it from other plans."""
    if isinstance(value, Solver):
        return {"name": algorithm_of(value).name, **vars(value)}
    if isinstance(value, Coupling):
        return float(np.cos(np.arange(value.shape[0])) @ value.pull(np.sin(np.arange(value.shape[1]))))
    return value.item()
