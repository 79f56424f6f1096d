"""The model of samples on shared states: its E step, its M step, and the correction of cells.

A cell of sample s in state k lies around ``means[k] + overall[s] + deviation[s, k]``. The deviations have a Gaussian
prior, whose weight in cells is the `shrinkage`. `lrot_sc.methods.SharedStates` states the whole objective.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from lrot_sc._utils.arrays import Array, as_tensor, median
from lrot_sc._utils.devices import CPU, for_factoring
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc._utils.memory import blocks
from lrot_sc.ot.scaling import softmax_

# Stands in for a mass of 0 in a division.
_TINY_MASS = 1e-10
# Cells in a chunk. Longer chunks are faster, and shorter ones waste less on padding.
_CHUNK_LENGTH_RANGE = (16, 256)
# Beyond this many radii from the origin, a cell's weight falls with its squared distance, so it cannot move a mean.
_OUTLIER_RADII = 4
# With several covariates, the M step fits one at a time to the residuals of the others, and repeats that this often.
_BACKFITTING_SWEEPS = 3
# The weight of the prior that pulls an overall shift towards 0, relative to the evidence of a single cell.
_OVERALL_RIDGE = 0.1
# Against an atlas, a sample's cells in a state are of another type if they are this many standard deviations off.
_MAX_DEVIATIONS = 2


@dataclass(frozen=True)
class Chunks:
    """Cells in chunks of equal length and of one sample each, so that a batched product can use each sample's states.

    The last chunk of a sample is padded with cells of weight 0.
    """

    points: Tensor  # chunks x cells x features
    weights: Tensor  # chunks x cells
    samples: Tensor  # each chunk's sample
    places: Tensor  # each cell's row in the flattened chunks

    @classmethod
    def of(cls, points: Tensor, weights: Tensor, samples: Array) -> Chunks:
        """Arrange cells into about four chunks for a sample of average size."""
        sizes = np.bincount(samples)
        length = int(np.clip(len(samples) / np.count_nonzero(sizes) / 4, *_CHUNK_LENGTH_RANGE))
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
        """Sum values that have a row for each chunk over the chunks of each sample."""
        return values.new_zeros(count, *values.shape[1:]).index_add_(0, self.samples, values)

    def by_cell(self, values: Tensor) -> Tensor:
        """Rearrange chunks x cells values to a row for each cell, in the original order and without the padding."""
        return values.flatten(0, 1).index_select(0, self.places)


class Moments(NamedTuple):
    """The sufficient statistics of the M step: weighted sums over the cells of each sample in each state."""

    masses: Tensor  # samples x states
    sums: Tensor  # samples x states x features
    squares: Tensor  # the sum of all squared norms

    def __add__(self, other: Moments) -> Moments:  # type: ignore[override]
        return Moments(*(first + second for first, second in zip(self, other, strict=True)))


class Shifts(NamedTuple):
    """A sample's cells of a state lie around ``means + by_state``."""

    means: Tensor  # states x features
    overall: Tensor  # samples x features
    by_state: Tensor  # samples x states x features, with the overall shift in it


def fit_shifts(moments: Moments, levels: Tensor, shrinkage: float, means: Tensor | None = None) -> Shifts:
    """Carry out the M step: return the maximum a posteriori means and shifts.

    `levels` is samples x covariates, and the shifts of a sample's levels add up. A level's shift within a state is its
    overall shift plus a deviation, whose prior weighs as much as `shrinkage` cells. Given `means` stay fixed.
    """
    masses = moments.masses[..., None]
    observed = moments.sums / masses.clamp(min=_TINY_MASS)
    state_means = moments.sums.sum(0) / masses.sum(0).clamp(min=_TINY_MASS) if means is None else means
    if means is not None:
        masses = masses * _matches_atlas(moments, observed, means)
    overall = observed.new_zeros(levels.shape[1], len(observed), observed.shape[2])
    by_state = observed.new_zeros(levels.shape[1], *observed.shape)
    for _ in range(1 if levels.shape[1] == 1 else _BACKFITTING_SWEEPS):
        for covariate, codes in enumerate(levels.T):
            residuals = observed - (by_state.sum(0) - by_state[covariate])
            fitted = _fit_covariate(residuals, masses, codes, shrinkage, state_means, is_fixed=means is not None)
            state_means = fitted.means
            overall[covariate], by_state[covariate] = fitted.overall[codes], fitted.by_state[codes]
    return Shifts(state_means, overall.sum(0), by_state.sum(0))


def _matches_atlas(moments: Moments, observed: Tensor, means: Tensor) -> Tensor:
    """Flag the states in which a sample's mean, less the sample's median shift, lies near the atlas's.

    The cells in the others are of a type that the atlas lacks, and must not be moved onto the nearest state.
    """
    shifts = observed - means
    # A state counts towards the median from one cell on, or in a tiny sample from a quarter of the fullest state.
    is_filled = moments.masses >= moments.masses.amax(1, keepdim=True).clamp(max=4) / 4
    typical = median(shifts.masked_fill(~is_filled[..., None], torch.nan), 1)
    return (shifts - typical).square().sum(2, keepdim=True) <= _MAX_DEVIATIONS**2 * within_state_variance(moments)


def within_state_variance(moments: Moments) -> Tensor:
    """Return the mean squared distance of a cell from its sample's mean in its state."""
    explained = (moments.sums.square().sum(2) / moments.masses.clamp(min=_TINY_MASS)).sum()
    return (moments.squares - explained).clamp(min=0) / moments.masses.sum()


def _fit_covariate(
    observed: Tensor, masses: Tensor, levels: Tensor, shrinkage: float, means: Tensor, *, is_fixed: bool
) -> Shifts:
    """Fit the shifts of one covariate, with a row for each of its levels, by ridge regression."""
    count = int(levels.max()) + 1
    sizes = masses.new_zeros(count, *masses.shape[1:]).index_add_(0, levels, masses)
    sums = observed.new_zeros(count, *observed.shape[1:]).index_add_(0, levels, observed * masses)
    observed = sums / sizes.clamp(min=_TINY_MASS)
    reliability = sizes / (sizes + shrinkage)

    # With the deviations eliminated, this is a weighted regression on level and state, whose weights saturate at 1.
    weights = reliability[..., 0]
    by_level, by_state = (reliability * observed).sum(1), (reliability * observed).sum(0)
    shares = sizes.sum(1)[:, 0] / sizes.sum()
    totals = reliability.sum(1) + _OVERALL_RIDGE / (1 + shrinkage)
    if is_fixed:
        overall = (by_level - weights @ means) / totals
    else:
        # The overall shifts are linear in the means, and average to 0. That leaves a states x states system.
        offsets, slopes = (part / totals - shares @ (part / totals) for part in (by_level, weights))
        system = reliability.sum(0)[:, 0].clamp(min=_TINY_MASS).diag() - weights.T @ slopes
        right_side = by_state - weights.T @ offsets
        means = torch.linalg.solve(for_factoring(system).double(), for_factoring(right_side).double()).to(means)
        overall = offsets - slopes @ means
    return Shifts(means, overall, overall[:, None] + reliability * (observed - means - overall[:, None]))


def estimate_shrinkage(moments: Moments, shifts: Shifts) -> float:
    """Estimate, by the method of moments, the variance of the cells within a state over that of the deviations."""
    masses = moments.masses
    observed = moments.sums / masses[..., None].clamp(min=_TINY_MASS)
    within = within_state_variance(moments)
    deviations = (observed - shifts.means - shifts.overall[:, None]).square().sum(2)
    # A sample that holds most of a state determines its mean, and so has few degrees of freedom to deviate.
    freedom = 1 - masses / masses.sum(0).clamp(min=_TINY_MASS)
    excess = (masses * deviations).sum() - within * (freedom * masses.clamp(max=1)).sum()
    return float(within * (freedom * masses).sum() / excess.clamp(min=1e-30))


@dataclass(frozen=True)
class SampleModel:
    """A fitted model. A cell's shares in the states are ``softmax(direction @ keys[s].T + biases[s])`` in sample s."""

    origin: Tensor
    offsets: Tensor  # samples x features, in the features' units; 0 unless a sample did not overlap the others
    anchor: Tensor  # some cells, measured from the origin, against which new samples find their offsets
    radius: Tensor  # the typical distance from the origin, which is the unit of all that follows
    keys: Tensor  # samples x states x features: the directions of the shifted states, times 2 / epsilon
    biases: Tensor  # samples x states: the log scalings of the relaxed marginals
    means: Tensor  # states x features
    shifts: Tensor  # samples x states x features
    overall: Tensor  # samples x features
    masses: Tensor  # samples x states, in cells

    def to_arrays(self) -> dict[str, Array]:
        """Return the fields as numpy arrays, to be stored."""
        return {field.name: getattr(self, field.name).cpu().numpy() for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], device: torch.device) -> SampleModel:
        """Invert `to_arrays`. The origin may be float64, and stays on the host."""
        values = {field.name: torch.from_numpy(arrays[field.name]) for field in fields(cls)}
        return cls(**{name: value if name == "origin" else value.to(device) for name, value in values.items()})

    def overall_shifts(self) -> Tensor:
        """Return each sample's shift as a whole, in the features' units."""
        return self.overall * self.radius + self.offsets

    def chunks(self, block: Any, samples: Array) -> Chunks:
        """Bring some cells to the device, in the model's units."""
        return as_chunks(block, samples, self.origin, self.offsets, self.radius)

    def shares(self, chunks: Chunks) -> Tensor:
        """Carry out the E step: return each cell's shares in the states."""
        keys, biases = self.keys[chunks.samples], self.biases[chunks.samples]
        return softmax_(torch.baddbmm(biases[:, None], normalize(chunks.points, dim=2), keys.mT))


def as_chunks(block: Any, samples: Array, origin: Tensor, offsets: Tensor, radius: Tensor) -> Chunks:
    """Centre and scale some cells, give outliers less weight, and arrange them in chunks."""
    points = as_tensor(block, "features")
    points = ((points - origin.to(points)).to(radius) - offsets[torch.from_numpy(samples.astype(np.int64))]) / radius
    weights = (_OUTLIER_RADII**2 / points.square().sum(1)).clamp(max=1)
    return Chunks.of(points, weights, samples)


def compute_moments(chunks: Chunks, shares: Tensor, n_samples: int) -> Moments:
    """Return the sums that the M step needs."""
    weighted = shares * chunks.weights[..., None]
    masses, sums = (chunks.by_sample(part, n_samples) for part in (weighted.sum(1), weighted.mT @ chunks.points))
    return Moments(masses, sums, (chunks.points.square().sum(2) * chunks.weights).sum())


def map_blocks(model: SampleModel, step: Callable[..., Any], features: Any, *aligned: Array) -> list[Any]:
    """Return ``step(model, block, *aligned)`` for blocks of cells. Lazy ones are handled where Dask reads them."""
    if isinstance(features, LazyMatrix):
        return features.each(partial(step, SampleModel.from_arrays(model.to_arrays(), CPU)), *aligned)
    parts = blocks(len(features), 4 * len(model.means), device=model.means.device)
    return [step(model, features[rows], *(values[rows] for values in aligned)) for rows in parts]


def corrected(model: SampleModel, features: Any, samples: Array) -> Any:
    """Return the features less each cell's shift. Lazy ones stay lazy."""
    if isinstance(features, LazyMatrix):
        step = partial(_correct_block, SampleModel.from_arrays(model.to_arrays(), CPU))
        return features.map(step, samples, width=features.width, dtype=np.result_type(features.dtype, np.float32))
    return np.concatenate(map_blocks(model, _correct_block, features, samples))


def cell_shares(model: SampleModel, features: Any, samples: Array, values: Tensor | None = None) -> Array:
    """Return the cells' shares in the states, or each cell's expectation of `values`, which is samples x states."""
    return np.concatenate(map_blocks(model, partial(_block_shares, values), features, samples))


def _correct_block(model: SampleModel, block: Any, samples: Array) -> Array:
    chunks = model.chunks(block, samples)
    shifts = model.shares(chunks) @ model.shifts[chunks.samples] * model.radius + model.offsets[chunks.samples, None]
    shifts = chunks.by_cell(shifts)
    return as_tensor(block, "features").numpy() - shifts.cpu().numpy()


def _block_shares(values: Tensor | None, model: SampleModel, block: Any, samples: Array) -> Array:
    chunks = model.chunks(block, samples)
    shares = model.shares(chunks)
    if values is not None:
        shares = shares @ values.to(shares)[chunks.samples, :, None]
    return chunks.by_cell(shares).cpu().numpy()
