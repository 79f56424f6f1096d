"""The life of a problem: prepared, solved pair by pair, stored and reloaded."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.cluster import Client, computing_on, results
from lrot_sc._core.lazy import LazyMatrix, is_lazy
from lrot_sc._core.warnings import AmbiguousMatchWarning, warn
from lrot_sc.couplings import Coupling
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.prepare._fields import check_adata
from lrot_sc.prepare._groups import Groups, Label
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._progress import progress_bar
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import is_uninformative, report
from lrot_sc.storage._fingerprint import fingerprint
from lrot_sc.storage._record import Pair, PairRecord, Record, is_record
from lrot_sc.storage._store import Store


class Problem(ABC):
    """Results live in the AnnData alone, so a problem and its reloaded copy give the same answers."""

    _default_key: ClassVar[str]
    _streams: ClassVar[bool] = False  # whether its features may stay in a Dask array

    def __init__(self, adata: AnnData, *, key: str | None = None) -> None:
        self._store = Store(check_adata(adata), self._default_key if key is None else key)
        self._blank: Record | None = None  # this problem's record, before any pair is solved
        self._inputs: Inputs | None = None
        self._names_read: pd.Index | None = None

    @property
    def adata(self) -> AnnData:
        """The AnnData that is read and written."""
        return self._store.adata

    @property
    def pairs(self) -> list[tuple[Label, Label]]:
        """The ``(source, target)`` pairs that are solved for."""
        labels = self._groups.labels
        return [(labels[source], labels[target]) for source, target in self._record().pairs]

    def summary(self) -> pd.DataFrame:
        """Return a row for each pair, with its sizes, rank, cost, unmatched cells, time and state.

        The rank of a plan between single cells is missing. Pairs of sections also have the share of each that lies on
        the other, the pose's angle, scale and reflection, and the score of the second-best pose over the best's.
        """
        record, rows = self._record(), []
        for pair, (source, target) in zip(record.pairs, self.pairs, strict=True):
            sizes = self._sizes(pair)
            row: dict[str, Any] = {"source": source, "target": target, "n_source": sizes[0], "n_target": sizes[1]}
            row |= {"rank": None, "cost": np.nan, "unmatched": None, "seconds": np.nan, "state": "not solved"}
            if stored := record.solved.get(pair):
                found = stored.diagnostics
                state = "uninformative" if is_uninformative(found, sizes) else "converged"
                row |= {"cost": found.cost, "unmatched": found.n_unmatched, "seconds": found.seconds}
                row |= {"state": state if found.converged else "not converged", **self._describe(stored.arrays)}
                row["rank"] = stored.rank if stored.form == "low_rank" else None
            rows.append(row)
        return pd.DataFrame(rows).astype({"rank": "Int64", "unmatched": "Int64"})

    def __repr__(self) -> str:
        if self._blank is None:
            return f"{type(self).__name__}, not prepared"
        return f"{self._title()}\n{self._shown().to_string(index=False)}"

    def _repr_html_(self) -> str | None:
        if self._blank is None:
            return None
        # The classes keep a notebook from typesetting labels that hold a dollar sign.
        table = self._shown().to_html(index=False, border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(self._title())}</b>{table}</div>'

    @abstractmethod
    def _read(self, **arguments: Any) -> Inputs:
        """Read and check the AnnData, given the arguments of `prepare`."""

    @classmethod
    @abstractmethod
    def _solve_pair(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[SingleCoupling, dict[str, Array]]:
        """Return a pair's plan, and details to store with it."""

    @staticmethod
    def _describe(details: Mapping[str, Array]) -> dict[str, Any]:
        """Return the columns that a pair's details add to the summary."""
        return {}

    @staticmethod
    def _doubt(details: Mapping[str, Array]) -> str | None:
        """Return what to warn of in a pair's details, as the rest of a sentence about the pair."""
        return None

    def _warn_of(self, name: str, details: dict[str, Array]) -> None:
        if doubt := self._doubt(details):
            warn(f"The pair {name} {doubt}", AmbiguousMatchWarning)

    def _title(self) -> str:
        return f"{type(self).__name__} over {self._groups.key!r}"

    def _shown(self) -> pd.DataFrame:
        table = self.summary()
        shown = table.astype(object)
        for name in table.columns[4:]:
            spec = "" if not pd.api.types.is_float_dtype(table[name]) else ".4g" if name == "cost" else ".2f"
            shown[name] = ["" if pd.isna(value) else format(value, spec) for value in table[name]]
        shown.loc[table["rank"].isna() & table["cost"].notna(), "rank"] = "full"
        return shown

    def _reloaded(self) -> Self:
        record = self._own_record()
        if record is None:
            keys = [key for key, entry in self.adata.uns.items() if is_record(entry)]
            raise MissingKeyError(self._store.key, "the solved problems of `adata.uns`", keys)
        self._blank = replace(record, solved={}, results={})
        return self

    def _own_record(self) -> Record | None:
        record = self._store.record()
        if record is not None and record.problem != self._kind():
            raise ValueError(f"The key {self._store.key!r} holds a {record.problem}, not a {self._kind()}.")
        return record

    @classmethod
    def _kind(cls) -> str:
        """Return the name of our class that this is or derives from."""
        return next(base.__name__ for base in cls.__mro__ if "_default_key" in vars(base))

    def _prepare(self, **arguments: Any) -> Self:
        self._own_record()
        inputs, ids = self._read(**arguments), self._store.cell_ids()
        names = sorted(inputs.cell_arrays)
        arrays = [inputs.codes.astype(np.int32, copy=False), *(inputs.cell_arrays[name] for name in names)]
        self._blank = Record(
            problem=self._kind(),
            fingerprint=fingerprint([asdict(inputs.groups), names, inputs.cost_model], [(a, ids) for a in arrays]),
            setup={
                "arguments": inputs.arguments,
                "groups": asdict(inputs.groups),
                "cost_model": inputs.cost_model,
                "borrowed": inputs.borrowed,
            },
            sizes=np.bincount(inputs.codes + 1, minlength=len(inputs.groups.labels) + 1)[1:].tolist(),
            pairs=inputs.pairs,
            cell_arrays=[name for name in names if name not in inputs.borrowed],
            arrays=inputs.arrays,
        )
        self._inputs, self._names_read = inputs, self._store.names()
        return self

    def _current_inputs(self) -> Inputs:
        """Return what `prepare` read, for the cells as they are now."""
        if self._inputs is None or not self._store.names().equals(self._names_read):
            self._inputs, self._names_read = self._stored_inputs(), self._store.names()
        if self._inputs is None:
            self._prepare(**self._record().setup["arguments"])
        assert self._inputs is not None
        return self._inputs

    def _stored_inputs(self) -> Inputs | None:
        """Return the inputs if all of them are stored. A PCA done again would not match the plans to the last bit."""
        record, store = self._record(), self._store
        if not record.solved or record.setup["borrowed"] or not store.is_whole(record):
            return None
        try:
            for group in range(len(record.sizes)):
                self._rows(group)
        except ValueError:
            return None
        stored = {
            name: store.cell_array(name, lazy=self._streams and name == "features") for name in record.cell_arrays
        }
        arrays = {name: LazyMatrix.of(part) if is_lazy(part) else np.asarray(part) for name, part in stored.items()}
        codes, setup = np.asarray(store.cell_array("cells"))[:, 0], record.setup
        return Inputs(
            setup["arguments"], self._groups, codes, record.pairs, arrays, (), record.arrays, setup["cost_model"]
        )

    def _record(self) -> Record:
        """Return this problem's record, with the stored pairs if they come from the same input."""
        if self._blank is None:
            raise RuntimeError(f"Call `prepare` first, or reload a solved problem with `{self._kind()}.from_adata`.")
        stored = self._store.record()
        if stored is None or stored.fingerprint != self._blank.fingerprint:
            return self._blank
        return replace(self._blank, solved=stored.solved, results=stored.results)

    @property
    def _groups(self) -> Groups:
        return Groups(**(self._blank or self._record()).setup["groups"])

    def _solve(self, options: Options, client: Client | None = None) -> Self:
        """Solve the pairs that are not stored with these options, storing each as soon as it is done."""
        inputs, wanted = self._current_inputs(), options.describe()
        self._store.check_writable()
        self._own_record()
        record = self._record()
        if not self._store.is_whole(record):
            record = replace(record, solved={})
        missing = [pair for pair in record.pairs if pair not in record.solved or record.solved[pair].options != wanted]
        if not missing:
            self._store.save(record, [])
        # The passes over lazy features are spread already.
        workers = None if inputs.is_lazy else client
        jobs = (partial(self._solve_pair, inputs.for_worker(pair, workers), pair, options) for pair in missing)
        with computing_on(client), progress_bar(len(missing), "pair") as bar, closing(results(jobs, workers)) as plans:
            for pair in missing:
                name = self._pair_name(pair)
                bar.set_description(name)
                try:
                    plan, details = next(plans)
                except Exception as error:
                    error.add_note(f"This was in the pair {name}. Pairs solved before it are stored.")
                    raise
                arrays = {name: inputs.cell_arrays[name] for name in record.cell_arrays}
                opening = [] if record.solved else self._store.opening(record, inputs.codes, arrays)
                rows = inputs.rows(pair[0]), inputs.rows(pair[1])
                record, changes = self._store.with_plan(record, pair, rows, plan, wanted, details)
                self._store.save(record, opening + changes)
                report(plan, f"The plan {name}")
                self._warn_of(name, details)
                bar.update()
        return self

    def _sizes(self, pair: Pair) -> tuple[int, int]:
        sizes = self._record().sizes
        return sizes[pair[0]], sizes[pair[1]]

    def _pair_name(self, pair: Pair) -> str:
        return " -> ".join(str(self._groups.labels[group]) for group in pair)

    def _rows(self, group: int) -> Array:
        """Return a group's rows in the AnnData as it is now."""
        return self._store.rows(self._record(), group, self._groups.labels[group])

    def _stored(self, pair: Pair) -> PairRecord:
        stored = self._record().solved.get(pair)
        if stored is None:
            raise RuntimeError(f"The pair {self._pair_name(pair)} is not solved for this input. Call `solve` first.")
        return stored

    def _plan(self, pair: Pair) -> Coupling:
        """Return a stored plan, turned round if it was solved the other way."""
        if pair not in self._record().pairs:
            return self._plan(pair[::-1]).T
        return self._store.plan(self._stored(pair), (self._rows(pair[0]), self._rows(pair[1])))
