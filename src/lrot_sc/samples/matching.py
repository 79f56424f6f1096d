"""Which control cells a treated cell is compared with.

Which differences between states are real.

k-means also cuts a cloud of noise into states. Comparing cells within those adds noise to every test, and hides it from
the standard error. So a state's mean counts only through its population, and its place along the axes on which that
varies by more than noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from lrot_sc._utils.arrays import Array, sampled_rows, shares
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.neighbors import find_populations
from lrot_sc._utils.pca import axes_above_noise
from lrot_sc.base.design import summing
from lrot_sc.base.link import transfer_values
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.low_rank_plans import StatePlan
from lrot_sc.samples.data import ConditionArguments, populations_of


class Strata(NamedTuple):
    """Found on the control cells. Each field has a row for each state."""

    populations: Array
    basis: Array  # a column for each population, and then the places on the axes
    smoothing: Array  # states x states: takes the states' means to the part of them that is real

    @classmethod
    def of(cls, features: Array, states: Array, donors: Array, n_states: int) -> Self:
        """Find them from each control cell's features, state and donor."""
        points = features - features.mean(0, dtype=np.float64)
        points -= _own_means(points - _own_means(points, states), donors)
        with on_host():
            labels = find_populations(torch.from_numpy(points).float(), np.random.default_rng(0)).numpy()
        counts = np.zeros((n_states, labels.max() + 1))
        np.add.at(counts, (states, labels), 1)
        populations = counts.argmax(1)

        within = points - _own_means(points, populations[states])
        real_axes = axes_above_noise(torch.from_numpy(within)).numpy()
        places = np.zeros((n_states, real_axes.shape[1]))
        places[states] = _own_means(within, states) @ real_axes
        basis = np.c_[np.eye(counts.shape[1])[populations], places / (np.abs(places).max(initial=0) or 1)]
        roots = np.sqrt(counts.sum(1))
        return cls(populations, basis, basis @ np.linalg.pinv(basis * roots[:, None], rcond=1e-8) * roots)


def _own_means(values: Array, groups: Array) -> Array:
    """Return each row's group's mean."""
    return pd.DataFrame(values).groupby(groups).transform("mean").to_numpy()


Treated = Results[ConditionArguments]


def treated_group(results: Treated, condition: Label) -> int:
    """Return the position of a condition that is not the control."""
    group = results.groups.find(condition)
    if not group:
        raise ValueError(f"{condition!r} is the control. Name one of {results.groups.labels[1:]}.")
    return group


def matching_of(results: Treated, group: int) -> Matching:
    """Return the matching of a condition with the control."""
    plan = results.plan((0, group))
    details = results.details((0, group))
    donors = results.cell_array("batches", 0)[:, 0] if results.has("batches") else np.zeros(plan.shape[0])
    if "source_states" not in details:
        own = populations_of(results.features(0), donors)
        return Matching(plan, [own, transfer_values(plan, np.eye(own.max() + 1)[own]).argmax(1)])
    assert isinstance(plan.operator, StatePlan)
    shared = details["source_states"], details["target_states"]
    states = [own[side.states.numpy()] for own, side in zip(shared, plan.operator.sides, strict=True)]
    first, second = (np.eye(max(own.max() for own in shared) + 1)[own] for own in shared)
    flows = first.T @ plan.operator.latent.numpy() @ second
    # The cells' ids, not their rows, decide the order, so that the order of the rows does not matter.
    rows = np.argsort(results.store.slots[0].cells()[results.rows(0), 1])
    rows = rows[sampled_rows(len(rows), 20_000)]
    rows = np.r_[rows, np.setdiff1d(np.unique(states[0], return_index=True)[1], rows)]
    strata = Strata.of(results.features(0)[rows], states[0][rows], donors[rows], len(flows))
    return ByStates(plan, states, balanced_masses(results, group, states), flows, strata)


def balanced_masses(results: Treated, group: int, states: list[Array]) -> list[Array]:
    """Return the masses of both sides' cells under which a state's means are compared within donors."""
    masses = [results.weights(own, side) for side, own in enumerate((0, group))]
    if not results.has("batches"):
        return masses
    donors = [results.cell_array("batches", own)[:, 0].astype(int) for own in (0, group)]
    return [own * factors for own, factors in zip(masses, _donor_balance(states, donors), strict=True)]


def _donor_balance(states: list[Array], donors: list[Array]) -> list[Array]:
    """Return factors on the cells' masses under which a donor has the same share of a state on both sides.

    The difference of a state's means is then the one within donors. Cells whose donor the other side lacks keep a
    little mass, so they count where no donor is paired.
    """
    n_states = max(own.max() for own in states) + 1
    places = [donor * n_states + state for donor, state in zip(donors, states, strict=True)]
    length = max(own.max() for own in places) + 1
    sizes = [np.bincount(own, minlength=length) for own in places]
    paired = sizes[0] * sizes[1] / np.maximum(sizes[0] + sizes[1], 1)
    return [0.02 + paired[own] / size[own] for own, size in zip(places, sizes, strict=True)]


@dataclass(frozen=True)
class Matching:
    """A treated cell is compared with its partners in a plan, and a control cell with itself."""

    plan: Coupling
    states: list[Array]  # of the cells of both sides. A plan without states has the controls' populations

    def populations(self) -> Array:
        """Return the population of the cells of both sides."""
        return np.concatenate(self.states)

    def places(self) -> Array:
        """Return, for the cells of both sides, the columns that tell which controls are like them."""
        return np.eye(self.states[0].max() + 1)[self.populations()]

    def expected(self, values: Any) -> tuple[Array, Array]:
        """Return, for the cells of both sides, the mean of `values` at the controls that are like them."""
        values = dense_block(values)
        return values, _means(self.plan, values, self._even_weights[0])

    def types(self, members: Array) -> tuple[Array, Array]:
        """Return both sides' shares in the control's types, such that both are blurred alike."""
        return members, transfer_values(self.plan, members)

    def likeliest_types(self, members: Array) -> Array:
        """Return one of the control's types for each cell of both sides."""
        return np.concatenate(self.types(members)).argmax(1)

    def changes(self, before: Array, after: Array) -> tuple[Array, Array]:
        """Return each control cell's change, and the rate at which it changes with the cell's own values."""
        # Measured from a single control cell, a change would mostly be that cell's own noise.
        changes = _means(self.plan.T, after - self.expected(before)[1], self._even_weights[1])
        return changes, np.zeros_like(changes)

    @cached_property
    def _even_weights(self) -> tuple[Array, Array]:
        """Weights for both sides that give like cells a like say.

        An unbalanced plan favours the cells of a type that respond least, which would make every effect look small.
        Many more steps would force mass between types whose abundance has changed.
        """
        control = np.ones(self.plan.shape[0])
        for _ in range(3):
            treated = _inverse(self.plan.push(control))
            control = _inverse(self.plan.pull(treated))
        return control / control.mean(), treated / treated.mean()


@dataclass(frozen=True)
class ByStates(Matching):
    """A cell of either side is compared with the controls of its state."""

    masses: list[Array]
    flows: Array  # between the states
    strata: Strata

    def populations(self) -> Array:
        """Return each cell's population. A state without controls goes with its sources."""
        indicators = np.eye(self.strata.populations.max() + 1)[self.strata.populations]
        return (self.stand_ins @ indicators).argmax(1)[np.concatenate(self.states)]

    def places(self) -> Array:
        return (self.stand_ins @ self.strata.basis)[np.concatenate(self.states)]

    def expected(self, values: Any) -> tuple[Array, Array]:
        means = self.stand_ins @ self.strata.smoothing @ dense_block(self._averaging[0] @ values)
        return means[self.states[0]], means[self.states[1]]

    def types(self, members: Array) -> tuple[Array, Array]:
        first, second = self.states
        counts = self._counts(members)
        of_states = self.stand_ins @ shares(counts, 1)
        # A control cell is left out of its own state, as the treated cells are.
        others = counts[first] - members
        return np.where(others.any(1, keepdims=True), shares(others, 1), members), of_states[second]

    def likeliest_types(self, members: Array) -> Array:
        return (self.stand_ins @ shares(self._counts(members), 1)).argmax(1)[np.concatenate(self.states)]

    def _counts(self, members: Array) -> Array:
        return summing(self.states[0], np.ones(len(members)), len(self.flows)) @ members

    def changes(self, before: Array, after: Array) -> tuple[Array, Array]:
        """Within a state, the plan between two Gaussians moves each gene's mean and scales its spread."""
        means = [averaging @ side for averaging, side in zip(self._averaging, (before, after), strict=True)]
        first, second = (side - mean[own] for side, mean, own in zip((before, after), means, self.states, strict=True))
        # Where no state is shared, all that is known is the difference of the means.
        is_open = ~self._pooling.any(1, keepdims=True)
        shifts = self._pooling @ (means[1] - means[0]) + is_open * (after.mean(0) - before.mean(0))
        sizes = [np.maximum(size, 2)[:, None] for size in self._sizes]
        variances = [
            self._pooling @ (averaging @ np.square(side) * size / (size - 1))
            for averaging, side, size in zip(self._averaging, (first, second), sizes, strict=True)
        ]
        # A gene that is nearly silent in the controls has no spread to scale.
        floor = (variances[0] + variances[1]) / 8 + 1e-12
        rates = np.sqrt((variances[1] + floor) / (variances[0] + floor))[self.states[0]] - 1
        return shifts[self.states[0]] + rates * first, rates

    @cached_property
    def _sizes(self) -> list[Array]:
        """The states' effective numbers of cells, on both sides."""
        squares = [np.ravel(averaging.power(2).sum(1)) for averaging in self._averaging]
        return [1 / np.where(own > 0, own, np.inf) for own in squares]

    @cached_property
    def _averaging(self) -> list[sp.csr_matrix]:
        """States x cells, for both sides. The masses give each donor the same say in both."""
        return [averaging_of(*side, len(self.flows)) for side in zip(self.states, self.masses, strict=True)]

    @cached_property
    def stand_ins(self) -> Array:
        """States x states: a state stands for itself if it has controls, and else its sources in the plan do."""
        sources = shares(self.flows.T, 1)
        return np.where(self._sizes[0][:, None] > 0, np.eye(len(sources)), sources)

    @cached_property
    def _pooling(self) -> Array:
        """States x states: a state's own estimate counts by its cells, and that of its partners in the plan as one.

        The few treated cells of a depleted state may be strays from others. So the mean of all states counts the
        more, the further a state has fallen below a third.
        """
        first, second = self._sizes
        support = first * second / np.maximum(first + second, 1e-12)
        partners = shares((self.flows + self.flows.T) * support * (1 - np.eye(len(support))), 1)
        depletion = first / first.sum() * second.sum() / np.maximum(second, 0.5)
        overall = (depletion[:, None] / 3 - 1).clip(min=1e-3) * shares(support, 0)
        return shares(np.diag(support) + partners + overall, 1)


def averaging_of(labels: Array, masses: Array, count: int) -> sp.csr_matrix:
    """Return the matrix that takes the weighted mean of the cells of each label."""
    totals = np.maximum(np.bincount(labels, masses, count), 1e-300)
    return summing(labels, masses / totals[labels], count)


def _inverse(masses: Array) -> Array:
    """Invert masses. A cell with a thousandth of the usual one has no partner, and gets no full say."""
    return 1 / (masses + 1e-3 * masses.mean())


def _means(plan: Coupling, values: Array, weights: Array) -> Array:
    """Return each target's mean of the values at its partners, which count by their weights too."""
    totals = transfer_values(plan, weights[:, None])
    return transfer_values(plan, values * weights[:, None]) / np.where(totals > 0, totals, 1)
