"""What every method is, how a record keeps one, and how a stored problem is solved again."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import partial, singledispatch
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import resolve_device, working_on
from lrot_sc._utils.lazy import Client
from lrot_sc._utils.validation import AmbiguousMatchWarning, check_integer, warn
from lrot_sc.io.data import Arguments, Data
from lrot_sc.io.groups import Label, Pair
from lrot_sc.io.record import PairRecord, Record
from lrot_sc.io.results import Results, stored_data
from lrot_sc.ot.coupling import Coupling, chain
from lrot_sc.ot.options import ALGORITHMS, algorithm_of
from lrot_sc.ot.plans import Descent
from lrot_sc.ot.solve import Solved
from lrot_sc.ot.solver import Solver

Details = dict[str, Array]  # what a method found out about a pair; it is stored with the plan
PairLabels = tuple[Label, Label]

M = TypeVar("M", bound="Method")

# Every method by the name under which it is stored.
METHODS: dict[str, type[Method]] = {}
# The device that each problem was last solved on in this process, by its fingerprint. A file does not keep it,
# because it may be opened on another machine.
asked_devices: dict[str, str | torch.device] = {}


class Fit(NamedTuple):
    """A pair's plan, and the method that gave it, with no field left open."""

    solved: Solved
    method: Method


Job = Callable[[], list[Fit]]


class Description(NamedTuple):
    """A sentence without its full stop, and the papers to cite for it."""

    sentence: str
    references: list[str]


class PairWarning(NamedTuple):
    """A warning about a pair, as the rest of a sentence that starts with the name of its plan."""

    text: str
    category: type[Warning] = AmbiguousMatchWarning


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A model and its parameters. Pass an instance of one of its subclasses as ``method=``.

    Parameters
    ----------
    seed
        The random seed. The same seed gives the same result.

    Examples
    --------
    >>> isinstance(tp.method, lr.methods.Method)
    """

    seed: int = 0

    _chooses_from_all_pairs: ClassVar[bool] = False  # if so, a single pair cannot fill the open fields

    def __init_subclass__(cls) -> None:
        METHODS[cls.__name__] = cls

    def __post_init__(self) -> None:
        # Values for single pairs are checked when their pair is taken out.
        if not self._differs_between_pairs:
            for name, value in self._checked().items():
                object.__setattr__(self, name, value)

    @property
    def _differs_between_pairs(self) -> bool:
        return any(isinstance(value, Mapping) for value in vars(self).values())

    def _checked(self) -> dict[str, Any]:
        """Raise if a field is out of range. Return plain values for those that may come in several forms."""
        return {"seed": check_integer("seed", self.seed, at_least=0)}

    @abstractmethod
    def _run(self, data: Any, pair: Pair, device: torch.device) -> Fit:
        """Fill the open fields from the data, and find a pair's plan."""

    def _jobs(self, data: Any, pairs: Sequence[Pair], device: torch.device, client: Client | None) -> Iterator[Job]:
        """Yield calls that give the pairs' plans, in order. A method whose pairs share a fit overrides this."""
        for pair in pairs:
            yield partial(run_job, self, data.for_worker(pair, client), pair, device)

    def _description(self) -> Description:
        """Return what a filled method did, for a paper's methods section."""
        return Description(f"The method was {type(self).__name__}", [])

    def _default_grid(self) -> dict[str, list[Any]]:
        """Return the values that `tune` tries by default."""
        return {}

    def _iteration_limit(self, limit: int, named: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields that `max_iterations` sets, given the other named arguments of `solve`."""
        return {"max_iterations": limit}

    def _columns(self, details: Details) -> dict[str, Any]:
        """Return what a filled method and its pair's details add to the summary."""
        return {}

    def _warnings(self, details: Details) -> list[PairWarning]:
        """Return what to warn of in a pair's details."""
        return []


def run(method: Method, data: Data, pair: Pair, device: torch.device) -> Fit:
    """Find a pair's plan. All that a method does for it, such as a search for a start, runs under the settings."""
    with working_on(device):
        return for_pair(method, data.labels(pair))._run(data, pair, device)


def run_job(method: Method, data: Data, pair: Pair, device: torch.device) -> list[Fit]:
    """Find a pair's plan, as a job returns it."""
    return [run(method, data, pair, device)]


def jobs_of(
    method: Method, data: Data, pairs: Sequence[Pair], device: torch.device, client: Client | None
) -> Iterator[Job]:
    """Yield the calls that give the pairs' plans, in order. Each may be sent to one of the client's workers."""
    return method._jobs(data, pairs, device, client)


@singledispatch
def job_warnings(data: Data, pair: Pair, fit: Fit) -> list[PairWarning]:
    """Return what a job warns of in a pair's plan, whichever method found it."""
    return []


def description_of(method: Method) -> Description:
    """Return what a filled method did."""
    return method._description()


def chooses_from_all_pairs(method: Method) -> bool:
    """Whether a single pair cannot fill the method's open fields."""
    return method._chooses_from_all_pairs


def field_names(method: Method | type[Method]) -> list[str]:
    """Return the names of a method's parameters."""
    return [field.name for field in fields(method)]


def for_pair(method: M, labels: PairLabels) -> M:
    """Return a method with one pair's values. A field that has none for this pair takes its default."""
    changes = {}
    for field in fields(method):
        value = getattr(method, field.name)
        if isinstance(value, Mapping):
            default = field.default if field.default_factory is MISSING else field.default_factory()
            changes[field.name] = value.get(labels, default)
    return replace(method, **changes) if changes else method


def joined(methods: Mapping[PairLabels, Method]) -> Method:
    """Return the pairs' methods as one. Where they differ, a field has a value for each pair."""
    first, *others = methods.values()
    if any(type(other) is not type(first) for other in others):
        raise RuntimeError("The pairs were solved with different methods, as after an interruption. Solve again.")
    differing = [name for name in field_names(first) if any(vars(other)[name] != vars(first)[name] for other in others)]
    changes: dict[str, Any] = {
        name: {pair: vars(method)[name] for pair, method in methods.items()} for name in differing
    }
    return replace(first, **changes)


def encode(method: Method) -> dict[str, Any]:
    """Return one pair's method in the form that JSON gives back."""
    return json.loads(json.dumps({"method": type(method).__name__, **vars(method)}, default=_plain))


def decode(stored: dict[str, Any]) -> Method:
    """Invert `encode`. A plan that was given as a start is not kept, so the default start is used."""
    kind = METHODS[stored["method"]]
    values = {name: stored[name] for name in field_names(kind) if name in stored}
    if "solver" in values:
        solver = {name: value for name, value in values["solver"].items() if name != "init" or isinstance(value, str)}
        values["solver"] = ALGORITHMS[solver.pop("name")].options(**solver)
    return kind(**values)


def is_solved_by(method: Method, record: Record, pair: Pair) -> bool:
    """Whether a pair's stored plan was asked for with this method, or is what this method repeats."""
    stored = record.solved.get(pair)
    if stored is None or stored.is_retired:
        return False
    wanted = encode(for_pair(method, (record.groups.labels[pair[0]], record.groups.labels[pair[1]])))
    # A field that a stored method lacks has its default.
    return any(
        all(known.get(name, getattr(type(method), name, None)) == value for name, value in wanted.items())
        for known in (stored.options, stored.method)
    )


def stored_method(results: Results[Any], *, filled: bool = True) -> Method:
    """Return the method of all solved pairs: as it was filled in, or as it was asked for."""
    record = results.record
    pairs = [pair for pair in record.pairs if pair in record.solved] or record.pairs
    if any(results.stored(pair).is_retired for pair in pairs):
        warn(
            "These plans were solved by the default method of an earlier release, which no longer exists. Today's "
            "default is used in its place, and gives other plans. Solve again so that the method and the plans agree."
        )
    labels = record.groups.labels
    methods = {pair: record.solved[pair].method if filled else record.solved[pair].options for pair in pairs}
    return joined({(labels[source], labels[target]): decode(stored) for (source, target), stored in methods.items()})


def summary_columns(stored: PairRecord) -> dict[str, Any]:
    """Return what a pair's method adds to the summary."""
    return stored.options["columns"] if stored.is_retired else decode(stored.method)._columns(stored.arrays)


def _plain(value: Any) -> Any:
    """Return what JSON can hold. A given start becomes a number that tells it from other plans."""
    if isinstance(value, Solver):
        return {"name": algorithm_of(value).name, **vars(value)}
    if isinstance(value, Coupling):
        return float(np.cos(np.arange(value.shape[0])) @ value.pull(np.sin(np.arange(value.shape[1]))))
    return value.item()


def device_of(results: Results[Any]) -> torch.device:
    """Return the device for more work on a problem."""
    return resolve_device(asked_devices.get(results.record.fingerprint, "auto"))


@dataclass(frozen=True)
class Rerun:
    """Data, and how to solve them."""

    data: Data
    method: Method
    device: torch.device

    @classmethod
    def of(cls, results: Results[Arguments], groups: Sequence[int], *, filled: bool = False) -> Rerun:
        """Take the stored data of some groups, and the method. Unless that is `filled`, it chooses its values anew."""
        for pair in results.pairs:
            if set(pair) <= set(groups):
                results.check(pair)
        return cls(stored_data(results, groups), stored_method(results, filled=filled), device_of(results))

    def on(self, rows: Array) -> Rerun:
        """Return the same for some cells."""
        return replace(self, data=self.data.restricted(rows))

    def weighted(self, counts: Array) -> Rerun:
        """Return the same with each cell's weights multiplied by its count."""
        a, b = (counts[:, None] * (1.0 if weights is None else weights) for weights in (self.data.a, self.data.b))
        return replace(self, data=replace(self.data, a=a, b=b))

    def direct(self, route: Sequence[int]) -> Coupling:
        """Return a plan from the first group of a route straight to the last."""
        # The weights and taus belong to the direction in which the pairs were solved.
        if is_backwards(self.data, route):
            return self.direct_forwards(route[-1], route[0]).T
        return self.direct_forwards(route[0], route[-1])

    def direct_forwards(self, source: int, target: int) -> Coupling:
        """Return a plan from one group to another."""
        solved = run(self.method, self.data, (source, target), self.device).solved
        if not self.data.arguments.directed:
            solved.plan.descent = Descent("none")
        return solved.coupling

    def chain(self, route: Sequence[int]) -> Coupling:
        """Return the chain of plans along a route."""
        return chain(*map(self.direct, pairwise(route)))


def is_backwards(data: Data, route: Sequence[int]) -> bool:
    """Whether a route starts against the direction in which its first pair was solved."""
    return (route[1], route[0]) in data.pairs
