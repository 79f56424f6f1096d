"""A model of samples on shared states: the states' means, the samples' shifts, and passes over the cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from lrot_sc._utils.arrays import Array, as_tensor
from lrot_sc._utils.devices import CPU, for_factoring
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc._utils.memory import blocks
from lrot_sc.ot.scaling import softmax_


@dataclass(frozen=True)
class Chunks:
    """The last chunk of a sample is padded with cells of weight 0."""

    points: Tensor  # chunks x cells x features
    weights: Tensor  # chunks x cells
    samples: Tensor  # of each chunk
    places: Tensor  # of each cell, counted through all chunks

    @classmethod
    def of(cls, points: Tensor, weights: Tensor, samples: Array) -> Chunks:
        """Arrange some cells. Larger chunks are faster, and smaller ones waste less on padding."""
        sizes = np.bincount(samples)
        length = int(np.clip(len(samples) / np.count_nonzero(sizes) / 4, 16, 256))
        counts = -(-sizes // length)
        order = np.argsort(samples, kind="stable")
        offsets = (np.cumsum(counts) - counts) * length - (np.cumsum(sizes) - sizes)
        places = np.empty(len(samples), np.int64)
        places[order] = np.arange(len(samples)) + offsets[samples[order]]

        on_device = torch.from_numpy(places).to(points.device)
        total = int(counts.sum()) * length
        return cls(
            points.new_zeros(total, points.shape[1]).index_copy_(0, on_device, points).unflatten(0, (-1, length)),
            weights.new_zeros(total).index_copy_(0, on_device, weights).view(-1, length),
            torch.from_numpy(np.repeat(np.arange(len(sizes)), counts)).to(points.device),
            on_device,
        )

    def by_sample(self, values: Tensor, count: int) -> Tensor:
        """Add up values that have a row for each chunk."""
        return values.new_zeros(count, *values.shape[1:]).index_add_(0, self.samples, values)

    def by_cell(self, values: Tensor) -> Tensor:
        """Return values that are arranged like the points with a row for each cell, in the cells' order."""
        return values.flatten(0, 1).index_select(0, self.places)


class Moments(NamedTuple):
    """Sums over the cells of each sample in each state."""

    masses: Tensor  # samples x states
    sums: Tensor  # samples x states x features
    squares: Tensor  # one number, over all cells

    def __add__(self, other: Moments) -> Moments:  # type: ignore[override]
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


@dataclass(frozen=True)
class SampleModel:
    """A cell's shares in the states are ``softmax(direction @ keys.T + biases)``, with its own sample's terms."""

    origin: Tensor
    offsets: Tensor  # samples x features, in the features' units; 0 unless a sample lay wholly apart
    anchor: Tensor  # some cells, from the origin, for the offsets of samples that are placed later
    radius: Tensor  # the typical distance from the origin, which is the unit of all that follows
    keys: Tensor  # samples x states x features
    biases: Tensor  # samples x states: the scalings of the relaxed marginals
    means: Tensor  # states x features
    shifts: Tensor  # samples x states x features
    overall: Tensor  # samples x features
    masses: Tensor  # samples x states, in cells

    def to_arrays(self) -> dict[str, Array]:
        """Return it as it is stored."""
        return {own.name: getattr(self, own.name).cpu().numpy() for own in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], device: torch.device) -> SampleModel:
        """Invert `to_arrays`. The origin may be float64, and stays on the host."""
        values = {own.name: torch.from_numpy(arrays[own.name]) for own in fields(cls)}
        return cls(**{name: value if name == "origin" else value.to(device) for name, value in values.items()})

    def overall_shifts(self) -> Tensor:
        """Return each sample's shift as a whole, in the features' units."""
        return self.overall * self.radius + self.offsets

    def chunks(self, block: Any, samples: Array) -> Chunks:
        """Bring some cells to the device, in the model's units."""
        return as_chunks(block, samples, self.origin, self.offsets, self.radius)

    def shares(self, chunks: Chunks) -> Tensor:
        """Return each cell's shares in the states."""
        keys, biases = self.keys[chunks.samples], self.biases[chunks.samples]
        return softmax_(torch.baddbmm(biases[:, None], normalize(chunks.points, dim=2), keys.mT))


def as_chunks(block: Any, samples: Array, origin: Tensor, offsets: Tensor, radius: Tensor) -> Chunks:
    """Measure cells from the origin. One that lies far out counts less, so that it cannot move a mean."""
    points = as_tensor(block, "features")
    points = ((points - origin.to(points)).to(radius) - offsets[torch.from_numpy(samples.astype(np.int64))]) / radius
    say = (16 / points.square().sum(1)).clamp(max=1)
    return Chunks.of(points, say, samples)


def moments_of(chunks: Chunks, shares: Tensor, n_samples: int) -> Moments:
    """Return the sums that the M step needs."""
    weighted = shares * chunks.weights[..., None]
    masses, sums = (chunks.by_sample(part, n_samples) for part in (weighted.sum(1), weighted.mT @ chunks.points))
    return Moments(masses, sums, (chunks.points.square().sum(2) * chunks.weights).sum())


def each_block(model: SampleModel, step: Callable[..., Any], features: Any, *aligned: Array) -> list[Any]:
    """Return ``step(model, block, *aligned)`` for runs of cells. Lazy ones are handled where Dask reads them."""
    if isinstance(features, LazyMatrix):
        return features.each(partial(step, SampleModel.from_arrays(model.to_arrays(), CPU)), *aligned)
    runs = blocks(len(features), 4 * len(model.means), device=model.means.device)
    return [step(model, features[rows], *(values[rows] for values in aligned)) for rows in runs]


def corrected(model: SampleModel, features: Any, samples: Array) -> Any:
    """Return the features less each cell's shift. Lazy ones stay lazy."""
    if isinstance(features, LazyMatrix):
        step = partial(_corrected, SampleModel.from_arrays(model.to_arrays(), CPU))
        return features.map(step, samples, width=features.width, dtype=np.result_type(features.dtype, np.float32))
    return np.concatenate(each_block(model, _corrected, features, samples))


def cell_shares(model: SampleModel, features: Any, samples: Array, values: Tensor | None = None) -> Array:
    """Return the cells' shares in the states, or the mean of `values`, samples x states, under them."""
    return np.concatenate(each_block(model, partial(_shares, values), features, samples))


def _corrected(model: SampleModel, block: Any, samples: Array) -> Array:
    chunks = model.chunks(block, samples)
    shifts = model.shares(chunks) @ model.shifts[chunks.samples] * model.radius + model.offsets[chunks.samples, None]
    shifts = chunks.by_cell(shifts)
    return as_tensor(block, "features").numpy() - shifts.cpu().numpy()


def _shares(values: Tensor | None, model: SampleModel, block: Any, samples: Array) -> Array:
    chunks = model.chunks(block, samples)
    shares = model.shares(chunks)
    if values is not None:
        shares = shares @ values.to(shares)[chunks.samples, :, None]
    return chunks.by_cell(shares).cpu().numpy()
