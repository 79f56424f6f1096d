"""The M step: where each state lies, and how far each sample is shifted from it."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrot_sc._core.devices import for_factoring


class Moments(NamedTuple):
    """Sums over the cells of each sample in each state."""

    masses: Tensor  # samples x states
    sums: Tensor  # samples x states x features
    squares: Tensor  # one number, over all cells

    def __add__(self, other: "Moments") -> "Moments":  # type: ignore[override]
        return Moments(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


class Shifts(NamedTuple):
    """A sample's cells of a state lie around ``means + by_state``."""

    means: Tensor  # states x features
    overall: Tensor  # samples x features
    by_state: Tensor  # samples x states x features, with the overall shift in it


def fit_shifts(moments: Moments, levels: Tensor, shrinkage: float, means: Tensor | None = None) -> Shifts:
    """Return the most probable shifts. `levels` has each sample's level of each covariate, whose shifts add up.

    A level's shift within a state is its overall shift plus a deviation, whose prior weighs as much as `shrinkage`
    cells. Given `means` stay as they are.
    """
    masses = moments.masses[..., None]
    observed = moments.sums / masses.clamp(min=1e-10)
    centre = moments.sums.sum(0) / masses.sum(0).clamp(min=1e-10) if means is None else means
    if means is not None:
        masses = masses * _are_of_the_states(moments, observed, means)
    overall = observed.new_zeros(levels.shape[1], len(observed), observed.shape[2])
    by_state = observed.new_zeros(levels.shape[1], *observed.shape)
    for _ in range(1 if levels.shape[1] == 1 else 3):
        for covariate, own in enumerate(levels.T):
            rest = observed - (by_state.sum(0) - by_state[covariate])
            centre, whole, local = _one_covariate(rest, masses, own, shrinkage, centre, is_fixed=means is not None)
            overall[covariate], by_state[covariate] = whole[own], local[own]
    return Shifts(centre, overall.sum(0), by_state.sum(0))


def _are_of_the_states(moments: Moments, observed: Tensor, means: Tensor) -> Tensor:
    """Flag where a sample's cells lie within two scatters of the given state, beyond the sample's median shift.

    The others are of a type that the states lack, and must not be moved onto its nearest.
    """
    shifts = observed - means
    is_filled = moments.masses >= moments.masses.amax(1, keepdim=True).clamp(max=4) / 4
    typical = shifts.masked_fill(~is_filled[..., None], torch.nan).nanmedian(1, keepdim=True).values
    return (shifts - typical).square().sum(2, keepdim=True) <= 4 * scatter_of(moments)


def scatter_of(moments: Moments) -> Tensor:
    """Return the mean squared distance of a cell from its sample's mean in its state."""
    explained = (moments.sums.square().sum(2) / moments.masses.clamp(min=1e-10)).sum()
    return (moments.squares - explained).clamp(min=0) / moments.masses.sum()


def _one_covariate(
    observed: Tensor, masses: Tensor, levels: Tensor, shrinkage: float, means: Tensor, *, is_fixed: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the states' means, and each level's overall shift and its shift in each state."""
    count = int(levels.max()) + 1
    sizes = masses.new_zeros(count, *masses.shape[1:]).index_add_(0, levels, masses)
    sums = observed.new_zeros(count, *observed.shape[1:]).index_add_(0, levels, observed * masses)
    observed = sums / sizes.clamp(min=1e-10)
    trust = sizes / (sizes + shrinkage)

    # A state with many cells says no more of the overall shift than its own deviation allows. One cell speaks for none.
    weights = trust[..., 0]
    by_level, by_state = (trust * observed).sum(1), (trust * observed).sum(0)
    shares = sizes.sum(1)[:, 0] / sizes.sum()
    totals = trust.sum(1) + 0.1 / (1 + shrinkage)
    if is_fixed:
        overall = (by_level - weights @ means) / totals
    else:
        # The overall shifts are linear in the means, and add up to nothing. That leaves a small system for the means.
        offsets, slopes = (part / totals - shares @ (part / totals) for part in (by_level, weights))
        system = trust.sum(0)[:, 0].clamp(min=1e-10).diag() - weights.T @ slopes
        goal = by_state - weights.T @ offsets
        means = torch.linalg.solve(for_factoring(system).double(), for_factoring(goal).double()).to(means)
        overall = offsets - slopes @ means
    return means, overall, overall[:, None] + trust * (observed - means - overall[:, None])


def estimate_shrinkage(moments: Moments, shifts: Shifts) -> float:
    """Return the variance of the cells within a state over that of the samples' deviations, from their moments."""
    masses = moments.masses
    observed = moments.sums / masses[..., None].clamp(min=1e-10)
    within = scatter_of(moments)
    deviations = (observed - shifts.means - shifts.overall[:, None]).square().sum(2)
    # A state that one sample has nearly alone is measured by that sample, and shows no deviation.
    freedom = 1 - masses / masses.sum(0).clamp(min=1e-10)
    excess = (masses * deviations).sum() - within * (freedom * masses.clamp(max=1)).sum()
    return float(within * (freedom * masses).sum() / excess.clamp(min=1e-30))
