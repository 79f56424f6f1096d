"""What every method is, and how the rest of the package calls one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer
from lrot_sc._core.cluster import Client
from lrot_sc._core.devices import working_on
from lrot_sc._core.warnings import AmbiguousMatchWarning
from lrot_sc.prepare._data import Data
from lrot_sc.solvers._solve import Solved
from lrot_sc.storage._groups import Label, Pair

Details = dict[str, Array]  # what a method found out about a pair; it is stored with the plan
PairLabels = tuple[Label, Label]

M = TypeVar("M", bound="Method")

# Every method by the name under which it is stored.
METHODS: dict[str, type[Method]] = {}


class Fit(NamedTuple):
    """A pair's plan, and the method that gave it, with no field left open."""

    solved: Solved
    method: Method


Job = Callable[[], list[Fit]]


class Doubt(NamedTuple):
    """A warning about a pair, as the rest of a sentence that starts with the pair's name."""

    text: str
    category: type[Warning] = AmbiguousMatchWarning


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A model and its parameters. Pass an instance of one of its subclasses as ``method=``.

    Parameters
    ----------
    seed
        For the random numbers.

    Examples
    --------
    >>> isinstance(tp.method, lr.methods.Method)
    """

    seed: int = 0

    _problems: ClassVar[tuple[str, ...]] = ()  # the classes that it serves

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

    def _columns(self, details: Details) -> dict[str, Any]:
        """Return what a filled method and its pair's details add to the summary."""
        return {}

    def _doubts(self, details: Details) -> list[Doubt]:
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


def doubts_of(fit: Fit) -> list[Doubt]:
    """Return what to warn of."""
    return fit.method._doubts(fit.solved.details)


def require_method(method: object, problem: str) -> Method:
    """Return `method` if it is one that a class of problem can be solved with."""
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be one of `lrot_sc.methods`, such as `Transport()`, not {method!r}.")
    if problem not in method._problems:
        suited = ", ".join(name for name, kind in METHODS.items() if problem in kind._problems)
        raise TypeError(f"A {problem} cannot be solved with {type(method).__name__}. Its methods are {suited}.")
    return method


def field_names(method: Method) -> list[str]:
    """Return the names of a method's parameters."""
    return [own.name for own in fields(method)]


def for_pair(method: M, labels: PairLabels) -> M:
    """Return a method with one pair's values. A field that has none for this pair takes its default."""
    changes = {}
    for own in fields(method):
        value = getattr(method, own.name)
        if isinstance(value, Mapping):
            default = own.default if own.default_factory is MISSING else own.default_factory()
            changes[own.name] = value.get(labels, default)
    return replace(method, **changes) if changes else method


def joined(methods: Mapping[PairLabels, Method]) -> Method:
    """Return the pairs' methods as one. Where they differ, a field has a value for each pair."""
    first, *others = methods.values()
    if any(type(other) is not type(first) for other in others):
        raise RuntimeError("The pairs were solved with different methods, as after an interruption. Solve again.")
    differing = [name for name in field_names(first) if any(vars(other)[name] != vars(first)[name] for other in others)]
    changes: dict[str, Any] = {name: {pair: vars(own)[name] for pair, own in methods.items()} for name in differing}
    return replace(first, **changes)
