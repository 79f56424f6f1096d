"""Solves a stored problem again, for other pairs or other cells. Nothing is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import working_on
from lrot_sc.couplings import Coupling, chain
from lrot_sc.couplings._plans.base import Descent
from lrot_sc.models._base import Model
from lrot_sc.models._inputs import Inputs, stored_inputs
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import Solved
from lrot_sc.storage._groups import Pair
from lrot_sc.storage._options import decode_options
from lrot_sc.storage._results import Results

# The device that each problem was last solved on in this process, by its fingerprint. A file does not keep it,
# because it may be opened on another machine.
asked_devices: dict[str, str | torch.device] = {}


@dataclass(frozen=True)
class Rerun:
    """Inputs, and the options to solve them with."""

    inputs: Inputs
    options: Options

    @classmethod
    def of(cls, results: Results[Model], groups: Sequence[int]) -> Rerun:
        """Take the stored inputs of some groups, and the stored options."""
        for pair in results.pairs:
            if set(pair) <= set(groups):
                results.check(pair)
        device = asked_devices.get(results.record.fingerprint, "auto")
        options = decode_options(results.stored(results.pairs[0]).options, device)
        return cls(stored_inputs(results, groups), options)

    def on(self, rows: Array) -> Rerun:
        """Return the same for some cells, which may repeat."""
        return replace(self, inputs=self.inputs.restricted(rows))

    def with_options(self, **changes: Any) -> Rerun:
        """Return the same with some other options."""
        return replace(self, options=replace(self.options, **changes))

    def direct(self, route: Sequence[int]) -> Coupling:
        """Return a plan from the first group of a route straight to the last."""
        # The weights and taus belong to the direction in which the pairs were solved.
        if is_backwards(self.inputs, route):
            return self.direct_forwards(route[-1], route[0]).T
        return self.direct_forwards(route[0], route[-1])

    def direct_forwards(self, source: int, target: int) -> Coupling:
        """Return a plan from one group to another."""
        solved = solve_pair(self.inputs, (source, target), self.options)
        if not self.inputs.model.directed:
            solved.plan.descent = Descent("none")
        return solved.coupling

    def chain(self, route: Sequence[int]) -> Coupling:
        """Return the chain of plans along a route."""
        return chain(*map(self.direct, pairwise(route)))


def solve_pair(inputs: Inputs, pair: Pair, options: Options) -> Solved:
    """Return a pair's plan. All that a model does for it, such as a search for a start, runs under the settings."""
    with working_on(options.device):
        return inputs.model.solve_pair(inputs, pair, options)


def is_backwards(inputs: Inputs, route: Sequence[int]) -> bool:
    """Whether a route starts against the direction in which its first pair was solved."""
    return (route[1], route[0]) in inputs.pairs
