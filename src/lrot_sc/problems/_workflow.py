"""The life of a problem: prepared, solved pair by pair, stored and reloaded."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.cluster import Client, computing_on, results
from lrot_sc._core.compiled import calling_numba
from lrot_sc._core.devices import CPU, working_on
from lrot_sc._core.progress import progress_bar
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._tuning import Grid, tune
from lrot_sc.models._base import Model, Request
from lrot_sc.models._inputs import Inputs, stored_inputs
from lrot_sc.models._record import record_of
from lrot_sc.models._rerun import asked_devices, solve_pair
from lrot_sc.solvers._options import Clusters, Options
from lrot_sc.solvers._solve import report
from lrot_sc.storage._options import encode_options
from lrot_sc.storage._record import Record, is_record
from lrot_sc.storage._results import Results
from lrot_sc.storage._slot import ChangedError
from lrot_sc.storage._store import SolvedCells, Store
from lrot_sc.storage._transaction import commit_lock

M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class Prepared:
    """What `prepare` read, and the cells that it read it for."""

    record: Record  # with no pair solved
    inputs: Inputs
    names: pd.Index
    ids: Array


class Workflow(Generic[M]):
    """Results live in the AnnData, so a problem and its reloaded copy give the same answers.

    If another problem takes the key over, this one goes on answering from the arrays that it had stored there.
    """

    def __init__(self, store: Store, model_type: type[M]) -> None:
        self.store = store
        self._model_type = model_type
        self._record: Record | None = None  # with no pair solved
        self._prepared: Prepared | None = None
        self._own: tuple[Store, Record, pd.Index] | None = None  # a snapshot of what this problem last stored

    @property
    def is_prepared(self) -> bool:
        """Whether there is a model."""
        return self._record is not None

    def prepare(self, model: M) -> None:
        """Read and check the data."""
        self.stored_record()
        self._prepared = self._read(model)
        self._record = self._prepared.record

    def reload(self) -> None:
        """Take up the problem that is stored."""
        with commit_lock:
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
        if record is not None and record.problem != self._model_type.problem:
            raise ValueError(
                f"The key {self.store.key!r} holds a {record.problem}, not a {self._model_type.problem}. Choose "
                "another `key=`."
            )
        return record

    def results(self) -> Results[M]:
        """Return the model, with the plans that were solved for its input."""
        with commit_lock:
            return self._present_results()

    def _present_results(self) -> Results[M]:
        record = self._prepared_record()
        stored = self.store.record()
        if self._own is not None and self._own[1].fingerprint == record.fingerprint:
            snapshot, own, names = self._own
            if stored is None or not stored.continues(own):
                if not names.equals(self.store.names()):
                    raise ChangedError(
                        f"Another problem has replaced this one's results under {self.store.key!r}. Give each "
                        "problem on one AnnData its own `key=`."
                    )
                return self._results(snapshot, record, own)
            if stored is not own:
                self._remember(stored)
        # A snapshot, because another thread may solve under this key while the results are read.
        is_solved = stored is not None and stored.fingerprint == record.fingerprint
        return self._results(self.store.snapshot(record) if is_solved else self.store, record, stored)

    def inputs(self, groups: Sequence[int]) -> Inputs:
        """Return the inputs that were solved, or before that those that were prepared."""
        found = self.results()
        return stored_inputs(found, groups) if found.record.solved else self._up_to_date().inputs

    def solve(self, request: Request, client: Client | None, clusters: Clusters | None = None) -> None:
        """Solve the pairs that are not stored with these options."""
        with self.store.writing(), working_on(CPU):
            prepared = self._up_to_date()
            options = prepared.inputs.model.options(request, prepared.inputs)
            self._solve(prepared, replace(options, clusters=clusters), client)
        asked_devices[prepared.record.fingerprint] = request.device

    def tune(self, grid: Grid | None, fixed: Mapping[str, Any], client: Client | None) -> pd.DataFrame:
        """Score the grid, and solve with its best options."""
        with self.store.writing(), working_on(CPU), computing_on(client):
            prepared = self._up_to_date()
            fixed = {"device": asked_devices.get(prepared.record.fingerprint, "auto"), **fixed}
            table, best = tune(self.store.objects, prepared.inputs, grid, fixed, _workers(prepared.inputs, client))
            self._solve(prepared, best, client)
        asked_devices[prepared.record.fingerprint] = Request(**fixed).device
        return table

    def _solve(self, prepared: Prepared, options: Options, client: Client | None) -> None:
        """Store each plan as soon as it is found, so that an interruption loses only one."""
        inputs = prepared.inputs
        with commit_lock:
            slots = self.store.slots_to_write()
        for slot in slots:
            slot.check_writable(prepared.record)
        replaced = self.stored_record()
        found = self._results(self.store, prepared.record, replaced)
        record = replace(found.record, solved={pair: found.stored(pair) for pair in found.intact_pairs()})
        wanted = encode_options(options)
        missing = [pair for pair in record.pairs if pair not in record.solved or record.solved[pair].options != wanted]
        if not missing:
            self.store.save(record)
            self._adopt(prepared)
            return
        self._warn_of_replacing(replaced, prepared.record)

        cells = SolvedCells(inputs.codes, prepared.ids, {name: inputs.cell_arrays[name] for name in record.cell_arrays})
        workers = _workers(inputs, client)
        jobs = (partial(solve_pair, inputs.for_worker(pair, workers), pair, options) for pair in missing)
        with computing_on(client), progress_bar(len(missing), "pair") as bar, closing(results(jobs, workers)) as plans:
            for pair in missing:
                name = record.groups.pair_name(pair)
                bar.set_description(name)
                try:
                    solved = next(plans)
                except Exception as error:
                    error.add_note(f"This was in the pair {name}. Pairs solved before it are stored.")
                    raise
                record = self.store.add_plan(record, pair, solved, wanted, cells)
                self._adopt(prepared)
                report(solved, f"The plan {name}")
                for doubt in inputs.model.doubts(solved.details):
                    warn(f"The pair {name} {doubt.text}", doubt.category)
                bar.update()

    def _warn_of_replacing(self, stored: Record | None, record: Record) -> None:
        if stored is None or self._own is not None or stored.fingerprint == record.fingerprint:
            return
        if self.store.key == self._model_type.default_key and self._model_of(stored) != self._model_of(record):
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
        if not record.borrowed and found.intact_pairs() and all(slot.has_all_cells() for slot in self.store.slots):
            with suppress(ChangedError):
                inputs = stored_inputs(found, range(len(record.sizes)))
                return Prepared(record, inputs, self.store.names(), self.store.ids())
        return self._read(found.model)

    def _has_same_features(self, prepared: Prepared) -> bool:
        """Whether an embedding that is not stored with the plans is still the one that was read."""
        if "features" not in prepared.record.borrowed or prepared.inputs.is_lazy:
            return True
        found = self._results(self.store, prepared.record, None)
        return found.has_features(prepared.inputs.codes, prepared.ids)

    def _read(self, model: M) -> Prepared:
        # scanpy runs on numba. Reading an embedding needs neither, so numba is not imported just for this.
        with working_on(CPU), calling_numba() if "numba" in sys.modules else nullcontext():
            inputs = model.read(self.store.objects)
        ids = self.store.ids()
        return Prepared(record_of(inputs, ids), inputs, self.store.names(), ids)

    def _adopt(self, prepared: Prepared) -> None:
        """Answer for these inputs from now on. That waits until something is stored, since a solve may fail."""
        self._prepared = prepared
        self._record = prepared.record
        stored = self.store.record()
        assert stored is not None
        self._remember(stored)

    def _remember(self, stored: Record) -> None:
        self._own = self.store.snapshot(stored), stored, self.store.names()

    def _prepared_record(self) -> Record:
        if self._record is None:
            name = self._model_type.problem
            raise RuntimeError(f"Call `prepare` first, or reload a solved problem with `{name}.from_adata`.")
        return self._record

    def _results(self, store: Store, record: Record, stored: Record | None) -> Results[M]:
        if stored is not None and stored.fingerprint == record.fingerprint:
            record = replace(record, solved=stored.solved, results=stored.results)
        return Results(store, record, self._model_of(record), self._model_type.directed)

    def _model_of(self, record: Record) -> M:
        return self._model_type(**record.arguments)


def _workers(inputs: Inputs, client: Client | None) -> Client | None:
    """Return the cluster to solve whole pairs on. The passes over lazy features are spread over it already."""
    return None if inputs.is_lazy else client
