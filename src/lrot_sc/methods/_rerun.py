"""Solves a stored problem again, for other pairs or other cells. Nothing is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import resolve_device
from lrot_sc.couplings import Coupling, chain
from lrot_sc.couplings._plans.base import Descent
from lrot_sc.methods._base import Method, run
from lrot_sc.methods._stored import stored_method
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._stored import stored_data
from lrot_sc.storage._results import Results

# The device that each problem was last solved on in this process, by its fingerprint. A file does not keep it,
# because it may be opened on another machine.
asked_devices: dict[str, str | torch.device] = {}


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
        a, b = (counts[:, None] * (1.0 if own is None else own) for own in (self.data.a, self.data.b))
        return replace(self, data=replace(self.data, a=a, b=b))

    def with_fields(self, **changes: Any) -> Rerun:
        """Return the same with other values for some fields of the method."""
        return replace(self, method=replace(self.method, **changes))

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
