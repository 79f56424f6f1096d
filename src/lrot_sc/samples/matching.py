"""Which control cells a treated cell is compared with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from lrot_sc._utils.arrays import Array, crosstab, sampled_rows, shares
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.neighbors import find_populations
from lrot_sc._utils.pca import axes_above_noise
from lrot_sc.base.design import summing
from lrot_sc.base.link import transfer_values
from lrot_sc.base.method import decode
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.low_rank_plans import StatePlan
from lrot_sc.samples.data import ConditionArguments, populations_of
from lrot_sc.samples.method import SharedStates

TreatmentResults = Results[ConditionArguments]

# The strata are found on at most this many control cells.
_STRATA_CELLS = 20_000
# The weight that a cell keeps if the other side lacks its donor, so that it counts where no donor is paired.
_UNPAIRED_WEIGHT = 0.02
# Sinkhorn iterations that even out a plan's marginals. Many more would force mass between types whose shares differ.
_BALANCING_ITERATIONS = 3
# A cell with less than this share of the mean mass has no partner, and balancing does not give it full weight.
_LEAST_MASS = 1e-3
# If a state's share falls more than this many times, its few treated cells may be misassigned ones from others.
_DEPLETED_FOLD = 3
# This share of a gene's two variances is added to each. A gene that is nearly silent has no spread to scale.
_VARIANCE_FLOOR = 1 / 8


class Strata(NamedTuple):
    """The differences between the control's states that are more than noise. Each field has a row for each state.

    k-means also cuts a cloud of noise into states. Comparing cells within those adds noise to every test, and hides it
    from the standard error. So a state is described only by its population, and by its coordinates on the axes along
    which populations vary by more than noise.
    """

    populations: Array
    basis: Array  # a column for each population, and then the coordinates on the axes
    smoothing: Array  # states x states: the weighted least-squares projection of the states' means onto the basis

    @classmethod
    def of(cls, features: Array, states: Array, donors: Array, n_states: int) -> Self:
        """Find them from each control cell's features, state and donor."""
        points = features - features.mean(0, dtype=np.float64)
        points -= _group_means(points - _group_means(points, states), donors)
        with on_host():
            labels = find_populations(torch.from_numpy(points).float(), np.random.default_rng(0)).numpy()
        counts = crosstab(states, labels, (n_states, labels.max() + 1))
        populations = counts.argmax(1)

        within = points - _group_means(points, populations[states])
        signal_axes = axes_above_noise(torch.from_numpy(within)).numpy()
        coordinates = np.zeros((n_states, signal_axes.shape[1]))
        coordinates[states] = _group_means(within, states) @ signal_axes
        basis = np.c_[np.eye(counts.shape[1])[populations], coordinates / (np.abs(coordinates).max(initial=0) or 1)]
        root_sizes = np.sqrt(counts.sum(1))
        return cls(populations, basis, basis @ np.linalg.pinv(basis * root_sizes[:, None], rcond=1e-8) * root_sizes)


def _group_means(values: Array, groups: Array) -> Array:
    """Return each row's group's mean."""
    return pd.DataFrame(values).groupby(groups).transform("mean").to_numpy()


def treated_group(results: TreatmentResults, condition: Label) -> int:
    """Return the position of a condition that is not the control."""
    group = results.groups.find(condition)
    if not group:
        raise ValueError(f"{condition!r} is the control. Name one of {results.groups.labels[1:]}.")
    return group


def matching_of(results: TreatmentResults, group: int) -> Matching:
    """Return the matching of a condition with the control: by shared states if its plan has them, else by the plan."""
    plan = results.plan((0, group))
    donors = results.cell_array("batches", 0)[:, 0] if results.has("batches") else np.zeros(plan.shape[0])
    if not isinstance(decode(results.stored((0, group)).method), SharedStates):
        populations = populations_of(results.features(0), donors)
        indicators = np.eye(populations.max() + 1)[populations]
        return Matching(plan, [populations, transfer_values(plan, indicators).argmax(1)])

    assert isinstance(plan.operator, StatePlan)
    # The plan's states are pairs of a donor and a shared state. These arrays name the shared state of each.
    details = results.details((0, group))
    shared = details["source_states"], details["target_states"]
    states = [names[side.states.numpy()] for names, side in zip(shared, plan.operator.sides, strict=True)]
    n_states = max(names.max() for names in shared) + 1
    first, second = (np.eye(n_states)[names] for names in shared)
    flows = first.T @ plan.operator.latent.numpy() @ second
    # The cells' ids, not their rows, decide the order, so that the order of the rows does not matter.
    rows = np.argsort(results.store.slots[0].cells()[results.rows(0), 1])
    rows = rows[sampled_rows(len(rows), _STRATA_CELLS)]
    rows = np.r_[rows, np.setdiff1d(np.unique(states[0], return_index=True)[1], rows)]
    strata = Strata.of(results.features(0)[rows], states[0][rows], donors[rows], len(flows))
    return StateMatching(plan, states, balanced_masses(results, group, states), flows, strata)


def balanced_masses(results: TreatmentResults, group: int, states: list[Array]) -> list[Array]:
    """Return masses for both sides' cells, under which a donor has the same share of a state on both sides.

    The difference of a state's means is then the one within donors.
    """
    masses = [results.weights(0, 0), results.weights(group, 1)]
    if not results.has("batches"):
        return masses
    donors = [results.cell_array("batches", condition)[:, 0].astype(int) for condition in (0, group)]
    n_states = max(side.max() for side in states) + 1
    # One key for each pair of a donor and a state.
    keys = [donor * n_states + state for donor, state in zip(donors, states, strict=True)]
    n_keys = max(side.max() for side in keys) + 1
    sizes = [np.bincount(side, minlength=n_keys) for side in keys]
    paired = sizes[0] * sizes[1] / np.maximum(sizes[0] + sizes[1], 1)
    return [
        mass * (_UNPAIRED_WEIGHT + paired[key] / size[key]) for mass, key, size in zip(masses, keys, sizes, strict=True)
    ]


@dataclass(frozen=True)
class Matching:
    """A treated cell is compared with its partners in a plan, and a control cell with itself."""

    plan: Coupling
    states: list[Array]  # of the cells of both sides. A plan without states has the controls' populations

    def populations(self) -> Array:
        """Return the population of the cells of both sides."""
        return np.concatenate(self.states)

    def covariates(self) -> Array:
        """Return, for the cells of both sides, the columns in which a cell and its matched controls agree."""
        return np.eye(self.states[0].max() + 1)[self.populations()]

    def expected(self, values: Any) -> tuple[Array, Array]:
        """Return, for the cells of both sides, the mean of `values` at their matched controls."""
        values = dense_block(values)
        return values, _partner_means(self.plan, values, self._balancing_weights[0])

    def types(self, members: Array) -> tuple[Array, Array]:
        """Return both sides' shares in the control's types, given the controls' labels as indicators."""
        return members, transfer_values(self.plan, members)

    def most_likely_types(self, members: Array) -> Array:
        """Return one of the control's types for each cell of both sides."""
        return np.concatenate(self.types(members)).argmax(1)

    def changes(self, before: Array, after: Array) -> tuple[Array, Array]:
        """Return each control cell's change, and the derivative of that change by the cell's values."""
        # Measured from a single control cell, a change would mostly be that cell's noise.
        changes = _partner_means(self.plan.T, after - self.expected(before)[1], self._balancing_weights[1])
        return changes, np.zeros_like(changes)

    @cached_property
    def _balancing_weights(self) -> tuple[Array, Array]:
        """Weights for both sides, under which the plan's marginals are nearly uniform.

        An unbalanced plan favours the cells of a type that respond least, which would make every effect look small.
        """
        control = np.ones(self.plan.shape[0])
        for _ in range(_BALANCING_ITERATIONS):
            treated = _damped_inverse(self.plan.push(control))
            control = _damped_inverse(self.plan.pull(treated))
        return control / control.mean(), treated / treated.mean()


@dataclass(frozen=True)
class StateMatching(Matching):
    """A cell of either side is compared with the controls of its state."""

    masses: list[Array]
    flows: Array  # between the states
    strata: Strata

    def populations(self) -> Array:
        """Return each cell's population. A state without controls takes that of its sources in the plan."""
        indicators = np.eye(self.strata.populations.max() + 1)[self.strata.populations]
        return (self.control_states @ indicators).argmax(1)[np.concatenate(self.states)]

    def covariates(self) -> Array:
        return (self.control_states @ self.strata.basis)[np.concatenate(self.states)]

    def expected(self, values: Any) -> tuple[Array, Array]:
        means = self.control_states @ self.strata.smoothing @ dense_block(self._averaging[0] @ values)
        return means[self.states[0]], means[self.states[1]]

    def types(self, members: Array) -> tuple[Array, Array]:
        first, second = self.states
        counts = self._type_counts(members)
        state_types = self.control_states @ shares(counts, 1)
        # A control cell is left out of its state's counts, which do not hold the treated cells either.
        others = counts[first] - members
        return np.where(others.any(1, keepdims=True), shares(others, 1), members), state_types[second]

    def most_likely_types(self, members: Array) -> Array:
        return (self.control_states @ shares(self._type_counts(members), 1)).argmax(1)[np.concatenate(self.states)]

    def _type_counts(self, members: Array) -> Array:
        return summing(self.states[0], np.ones(len(members)), len(self.flows)) @ members

    def changes(self, before: Array, after: Array) -> tuple[Array, Array]:
        """Within a state, the plan between two Gaussians moves each gene's mean and scales its spread."""
        means = [averaging @ side for averaging, side in zip(self._averaging, (before, after), strict=True)]
        first, second = (
            side - mean[states] for side, mean, states in zip((before, after), means, self.states, strict=True)
        )
        # Where no state is shared, all that is known is the difference of the means.
        is_unshared = ~self._pooling.any(1, keepdims=True)
        shifts = self._pooling @ (means[1] - means[0]) + is_unshared * (after.mean(0) - before.mean(0))
        sizes = [np.maximum(size, 2)[:, None] for size in self._sizes]
        variances = [
            self._pooling @ (averaging @ np.square(side) * size / (size - 1))
            for averaging, side, size in zip(self._averaging, (first, second), sizes, strict=True)
        ]
        floor = (variances[0] + variances[1]) * _VARIANCE_FLOOR + 1e-12
        rates = np.sqrt((variances[1] + floor) / (variances[0] + floor))[self.states[0]] - 1
        return shifts[self.states[0]] + rates * first, rates

    @cached_property
    def _sizes(self) -> list[Array]:
        """The states' effective numbers of cells, on both sides."""
        squares = [np.ravel(averaging.power(2).sum(1)) for averaging in self._averaging]
        return [1 / np.where(side > 0, side, np.inf) for side in squares]

    @cached_property
    def _averaging(self) -> list[sp.csr_matrix]:
        """States x cells, for both sides. The masses give each donor the same weight in both."""
        return [averaging_matrix(*side, len(self.flows)) for side in zip(self.states, self.masses, strict=True)]

    @cached_property
    def control_states(self) -> Array:
        """States x states: the states whose controls each is compared with. If it has none, they are its sources."""
        sources = shares(self.flows.T, 1)
        return np.where(self._sizes[0][:, None] > 0, np.eye(len(sources)), sources)

    @cached_property
    def _pooling(self) -> Array:
        """States x states: the weights with which each state's change is averaged with those of the others.

        A state's estimate is weighted by its number of cells, and that of its partners in the plan like one cell. The
        mean of all states gets more weight the more a state is depleted beyond `_DEPLETED_FOLD`.
        """
        first, second = self._sizes
        support = first * second / np.maximum(first + second, 1e-12)
        partners = shares((self.flows + self.flows.T) * support * (1 - np.eye(len(support))), 1)
        depletion = first / first.sum() * second.sum() / np.maximum(second, 0.5)
        overall = (depletion[:, None] / _DEPLETED_FOLD - 1).clip(min=1e-3) * shares(support, 0)
        return shares(np.diag(support) + partners + overall, 1)


def averaging_matrix(labels: Array, masses: Array, count: int) -> sp.csr_matrix:
    """Return the matrix that takes the weighted mean of the cells of each label."""
    totals = np.maximum(np.bincount(labels, masses, count), 1e-300)
    return summing(labels, masses / totals[labels], count)


def _damped_inverse(masses: Array) -> Array:
    """Return the inverse of masses, which stays bounded for cells that have no partner."""
    return 1 / (masses + _LEAST_MASS * masses.mean())


def _partner_means(plan: Coupling, values: Array, weights: Array) -> Array:
    """Return each target's mean of the values at its partners, weighted by the plan and by `weights`."""
    totals = transfer_values(plan, weights[:, None])
    return transfer_values(plan, values * weights[:, None]) / np.where(totals > 0, totals, 1)
