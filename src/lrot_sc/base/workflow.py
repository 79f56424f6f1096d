"""The life of a problem: prepared, solved pair by pair, stored and reloaded.

An argument of `solve` sets the field of that name, in the given `method` or else in the problem's default. If there is
no such field, it is refused. The one exception is `alpha`: as in moscot, it asks for the papers' fused transport.
"""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import torch

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import CPU, resolve_device, working_on
from lrot_sc._utils.lazy import Client, computing_on, results
from lrot_sc._utils.settings import progress_bar, running_clock, settings
from lrot_sc._utils.validation import MissingKeyError, warn
from lrot_sc.base.checks import SolvedProblem, as_rows, as_table, solver_checks, warn_of_failures
from lrot_sc.base.method import (
    Method,
    asked_devices,
    device_of,
    encode,
    field_names,
    for_pair,
    is_solved_by,
    job_warnings,
    jobs_of,
    stored_method,
)
from lrot_sc.base.tuning import Grid, combinations, tune
from lrot_sc.io.data import Arguments, Data
from lrot_sc.io.groups import Pair
from lrot_sc.io.record import Record, is_record
from lrot_sc.io.results import Results, is_stored_whole, record_of, stored_data
from lrot_sc.io.store import ChangedError, NewPlan, SolvedCells, Store
from lrot_sc.ot.mm import MM
from lrot_sc.ot.options import Options
from lrot_sc.ot.sinkhorn import Sinkhorn
from lrot_sc.ot.solve import warn_about_plan

if TYPE_CHECKING:
    from lrot_sc.base.problem import BaseProblem

_SECONDS_TO_STORE_A_PAIR = 0.02
# What `solve` has for "not named", where that is not None.
_UNNAMED = {"rank": "auto", "scale_cost": "mean", "solver": "auto"}


def _method_for(problem: type[BaseProblem], data: Data, arguments: Mapping[str, Any]) -> Method:
    """Return the method that these arguments of `solve` ask for."""
    named = {name: value for name, value in arguments.items() if _is_named(name, value)}
    named = _in_our_spelling(named)
    given = named.pop("method", None)
    method = problem._default_method(data, named) if given is None else _suited(problem, given)
    if "max_iterations" in named:
        named |= method._iteration_limit(named.pop("max_iterations"), named)
    for name in sorted(named.keys() - field_names(method)):
        others = [f"`method=lr.methods.{kind.__name__}(...)`" for kind in problem._methods if name in field_names(kind)]
        own = ", ".join(field_names(method))
        advice = f"It is a parameter of {' or '.join(others)}." if others else f"Its parameters are {own}."
        raise ValueError(f"The method {type(method).__name__} has no `{name}`. {advice}")
    return replace(method, **named)


def _in_our_spelling(named: dict[str, Any]) -> dict[str, Any]:
    """Translate moscot's ``scale_cost="max_cost"``, and its ``rank=-1`` for a plan between single cells."""
    if named.get("scale_cost") == "max_cost":
        named = named | {"scale_cost": "max"}
    if isinstance(named.get("rank"), Integral) and named["rank"] == -1:
        named = {name: value for name, value in named.items() if name != "rank"}
        if not isinstance(Options.checked(solver=named.get("solver", "auto"), device=CPU).solver, Sinkhorn | MM):
            is_entropic = named.get("epsilon") and not named.keys() & {"solver", "refine"}
            named |= {"solver": "sinkhorn"} if is_entropic else {"refine": True}
    return named


def candidates(
    problem: type[BaseProblem], data: Data, grid: Grid | None, fixed: Mapping[str, Any]
) -> tuple[list[dict[str, Any]], list[Method]]:
    """Return the points of a grid, and for each the method that `solve` would take for it."""
    method = _method_for(problem, data, fixed)
    if grid is None:
        grid = {name: values for name, values in method._default_grid().items() if name not in fixed}
    tunable = dict.fromkeys(["method", "tau", *(name for kind in problem._methods for name in field_names(kind))])
    if unknown := [name for name in grid if name not in tunable and name not in field_names(method)]:
        raise ValueError(f"{unknown} cannot be tuned. The grid may have {', '.join(tunable)}.")

    points = combinations(grid)
    methods = []
    for point in points:
        arguments = dict(point)
        if "tau" in arguments and "tau" not in field_names(method):
            arguments = dict.fromkeys(("tau_a", "tau_b"), arguments.pop("tau")) | arguments
        methods.append(_method_for(problem, data, {**fixed, **arguments}))
    return points, methods


def _is_named(name: str, value: Any) -> bool:
    if isinstance(value, str):
        return value != _UNNAMED.get(name)
    # `scale_cost=None` leaves the cost unscaled.
    return value is not None or name == "scale_cost"


def _suited(problem: type[BaseProblem], method: object) -> Method:
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be one of `lrot_sc.methods`, such as `Transport()`, not {method!r}.")
    # Other methods may build on `Transport`, but need data of their own.
    built_in = next(kind for kind in type(method).__mro__ if kind.__module__.startswith("lrot_sc."))
    if built_in is not Method and built_in not in problem._methods:
        names = ", ".join(kind.__name__ for kind in problem._methods)
        raise TypeError(f"A {problem.__name__} cannot be solved with {type(method).__name__}. Its methods are {names}.")
    return method


@dataclass(frozen=True)
class Prepared:
    """What `prepare` read, and the cells that it read it for."""

    record: Record  # with no pair solved
    data: Data
    names: pd.Index
    ids: Array


class _Snapshot(NamedTuple):
    """What a problem last stored or reloaded, and the names that the cells had then."""

    store: Store
    record: Record
    names: pd.Index


class Workflow:
    """Results live in the AnnData, so a problem and its reloaded copy give the same answers.

    If another problem takes the key over, this one goes on answering from the arrays that it had stored there.
    """

    def __init__(self, store: Store, problem: type[BaseProblem]) -> None:
        self.store = store
        self._problem = problem
        self._arguments_type = problem._arguments_type
        self._record: Record | None = None  # with no pair solved
        self._prepared: Prepared | None = None
        self._snapshot: _Snapshot | None = None
        self._last_checked: Record | None = None  # with the rows of all checks

    @property
    def is_prepared(self) -> bool:
        """Whether `prepare` has run, or a problem was reloaded."""
        return self._record is not None

    def prepare(self, arguments: Arguments) -> None:
        """Read and check the data."""
        self.stored_record()
        self._prepared = self._read(arguments)
        self._record = self._prepared.record

    def reload(self) -> None:
        """Take up the problem that is stored."""
        record = self.stored_record()
        if record is None:
            keys = [key for adata in self.store.objects for key, entry in adata.uns.items() if is_record(entry)]
            shared = "that these two objects share" if len(self.store.objects) > 1 else "of `adata.uns`"
            raise MissingKeyError(self.store.key, f"the solved problems {shared}", keys)
        self._record = record.unsolved()
        self._remember(record)

    def stored_record(self) -> Record | None:
        """Return what is stored under the key, which must be a problem of this kind."""
        record = self.store.record()
        if record is not None and record.problem != self._arguments_type.problem:
            raise ValueError(
                f"The key {self.store.key!r} holds a {record.problem}, not a {self._arguments_type.problem}. Choose "
                "another `key=`."
            )
        return record

    def results(self) -> Results[Arguments]:
        """Return the plans that were solved for the prepared input."""
        record = self._prepared_record()
        stored = self.store.record()
        kept = self._snapshot
        if kept is None or kept.record is stored or kept.record.fingerprint != record.fingerprint:
            return self._results(self.store, record, stored)
        if stored is not None and stored.continues(kept.record):
            self._remember(stored)
            return self._results(self.store, record, stored)
        if not kept.names.equals(self.store.names()):
            raise ChangedError(
                f"Another problem has replaced this one's results under {self.store.key!r}. Give each problem on one "
                "AnnData its own `key=`."
            )
        return self._results(kept.store, record, kept.record)

    def data(self, groups: Sequence[int]) -> Data:
        """Return the data that were solved, if they are stored whole, and else those that `prepare` reads."""
        found = self.results()
        if found.record.solved and found.arguments.data_type.is_stored_whole:
            return stored_data(found, groups)
        data = self._up_to_date().data
        if found.record.solved and data.sizes != found.record.sizes:
            raise ChangedError("Cells were added or removed after solving. Solve again.")
        return data

    def solve(self, arguments: Mapping[str, Any], device: str | torch.device, client: Client | None) -> None:
        """Solve the pairs that are not stored with the method that these arguments ask for."""
        with working_on(CPU):
            prepared = self._up_to_date()
            self._solve(prepared, _method_for(self._problem, prepared.data, arguments), device, client)

    def tune(self, grid: Grid | None, fixed: Mapping[str, Any], client: Client | None) -> pd.DataFrame:
        """Score the grid, and solve with its best method."""
        with working_on(CPU), computing_on(client):
            prepared = self._up_to_date()
            data = prepared.data
            fixed = dict(fixed)
            device = fixed.pop("device", asked_devices.get(prepared.record.fingerprint, "auto"))
            points, methods = candidates(self._problem, data, grid, fixed)
            table = tune(self.store.objects, data, points, methods, resolve_device(device), _workers(data, client))
            self._solve(prepared, methods[table["best"].argmax()], device, client)
        return table

    def check(self) -> pd.DataFrame:
        """Return all checks. None is run twice on the same plans."""
        found = self.results()
        for pair in found.pairs:
            found.check(pair)
        last = self._last_checked
        if last is None or not found.record.is_same_solve(last):
            data = self.data(range(len(found.record.sizes)))
            case = SolvedProblem(found, data, stored_method(found), device_of(found))
            with running_clock("checking"), working_on(case.device):
                rows = (found.record.checks or self._quick_rows(case)) + as_rows(self._problem._stability_checks(case))
            last = self._last_checked = replace(found.record, checks=rows)
        return as_table(last.checks or [])

    def _solve(self, prepared: Prepared, method: Method, asked: str | torch.device, client: Client | None) -> None:
        device = resolve_device(asked)
        for slot in self.store.slots_to_write():
            slot.check_writable(prepared.record)
        replaced = self.stored_record()
        found = self._results(self.store, prepared.record, replaced)
        record = replace(found.record, solved={pair: found.stored(pair) for pair in found.intact_pairs()})
        missing = [pair for pair in record.pairs if not is_solved_by(method, record, pair)]
        if missing:
            self._warn_of_replacing(replaced, prepared.record)
            with computing_on(client):
                record = self._solve_pairs(prepared, record, missing, method, device, _workers(prepared.data, client))
        else:
            self.store.save(record)
            self._adopt(prepared)
        asked_devices[prepared.record.fingerprint] = asked
        if missing and settings.checks:
            with computing_on(client):
                self._check_quickly(prepared, record, device)

    def _solve_pairs(
        self,
        prepared: Prepared,
        record: Record,
        pairs: list[Pair],
        method: Method,
        device: torch.device,
        workers: Client | None,
    ) -> Record:
        """Store the plans as they are found, and all that were found if the run is interrupted."""
        data = prepared.data
        cells = SolvedCells(data.codes, prepared.ids, data.stored_arrays())
        jobs = jobs_of(method, data, pairs, device, workers)
        waiting: dict[Pair, NewPlan] = {}
        stored_at = time.perf_counter()

        def store() -> None:
            nonlocal record, stored_at
            new = dict(waiting)
            waiting.clear()
            if new:
                record = self.store.add_plans(record, new, cells)
                self._adopt(prepared)
            stored_at = time.perf_counter()

        unit = "pair" if record.has_pairs else "fit"
        with progress_bar(len(pairs), unit) as bar, closing(results(jobs, workers)) as outcomes, ExitStack() as end:
            end.callback(store)
            fits = chain.from_iterable(outcomes)
            for pair in pairs:
                name = record.groups.pair_name(pair) if record.has_pairs else "solving"
                bar.set_description(name, refresh=False)
                try:
                    fit = next(fits)
                except Exception as error:
                    if record.has_pairs:
                        error.add_note(f"This was in the pair {name}. Pairs solved before it are stored.")
                    raise
                waiting[pair] = NewPlan(fit.solved, encode(for_pair(method, data.labels(pair))), encode(fit.method))
                # Storing rewrites the earlier pairs, so the many small pairs of a screen are stored in batches.
                if time.perf_counter() - stored_at > _SECONDS_TO_STORE_A_PAIR * len(record.solved):
                    store()
                warn_about_plan(fit.solved, f"The {record.plan_name(pair)}")
                for warning in fit.method._warnings(fit.solved.details) + job_warnings(data, pair, fit):
                    warn(f"The {record.plan_name(pair)} {warning.text}", warning.category)
                bar.update()
        return record

    def _check_quickly(self, prepared: Prepared, record: Record, device: torch.device) -> None:
        found = self._results(self.store, prepared.record, record)
        with running_clock("checking"), working_on(device):
            rows = self._quick_rows(SolvedProblem(found, prepared.data, stored_method(found), device))
        self.store.save(replace(record, checks=rows))
        self._adopt(prepared)
        warn_of_failures(rows)

    def _quick_rows(self, case: SolvedProblem) -> list[list[Any]]:
        return as_rows(chain(self._problem._quick_checks(case), solver_checks(case)))

    def _warn_of_replacing(self, stored: Record | None, record: Record) -> None:
        if stored is None or self._snapshot is not None or stored.fingerprint == record.fingerprint:
            return
        has_default_key = self.store.key == self._arguments_type.default_key
        if has_default_key and self._arguments_of(stored) != self._arguments_of(record):
            warn(
                f"A {record.problem} with other arguments is stored under {self.store.key!r}, and is replaced. To "
                "keep both in the AnnData, give each its own `key=`."
            )

    def _up_to_date(self) -> Prepared:
        """Return what `prepare` read, or read it again if the AnnData has changed since."""
        record = self._prepared_record()
        prepared = self._prepared
        if prepared is not None and self.store.names().equals(prepared.names) and self._has_same_features(prepared):
            return prepared
        found = self._results(self.store, record, self.store.record())
        is_stored = not record.borrowed and is_stored_whole(found) and found.intact_pairs()
        if is_stored and all(slot.has_all_cells() for slot in self.store.slots):
            with suppress(ChangedError):
                data = stored_data(found, range(len(record.sizes)))
                return Prepared(record, data, self.store.names(), self.store.ids())
        return self._read(found.arguments)

    def _has_same_features(self, prepared: Prepared) -> bool:
        """Whether an embedding that is not stored with the plans is still the one that was read."""
        if "features" not in prepared.record.borrowed or prepared.data.is_lazy:
            return True
        found = self._results(self.store, prepared.record, None)
        return found.has_features(prepared.data.codes, prepared.ids)

    def _read(self, arguments: Arguments) -> Prepared:
        with running_clock("preparing"), working_on(CPU):
            data = arguments.read(self.store.objects)
        ids = self.store.ids()
        return Prepared(record_of(data, ids), data, self.store.names(), ids)

    def _adopt(self, prepared: Prepared) -> None:
        """Answer for these data from now on. That waits until something is stored, since a solve may fail."""
        self._prepared = prepared
        self._record = prepared.record
        stored = self.store.record()
        assert stored is not None
        self._remember(stored)

    def _remember(self, stored: Record) -> None:
        self._snapshot = _Snapshot(self.store.snapshot(stored), stored, self.store.names())

    def _prepared_record(self) -> Record:
        if self._record is None:
            name = self._arguments_type.problem
            raise RuntimeError(f"Call `prepare` first, or reload a solved problem with `{name}.from_adata`.")
        return self._record

    def _results(self, store: Store, record: Record, stored: Record | None) -> Results[Arguments]:
        if stored is not None and stored.fingerprint == record.fingerprint:
            record = replace(record, solved=stored.solved, results=stored.results, checks=stored.checks)
        return Results(store, record, self._arguments_of(record), self._arguments_type.directed)

    def _arguments_of(self, record: Record) -> Arguments:
        return self._arguments_type(**record.arguments)


def _workers(data: Data, client: Client | None) -> Client | None:
    """Return the cluster to solve whole pairs on. The passes over lazy features are spread over it already."""
    return None if data.is_lazy else client
