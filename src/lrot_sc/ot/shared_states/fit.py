"""Fits shared states by annealed EM on a sample of the cells, and then measures the shifts on all of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import cluster, fit_centres, squares_to_nearest
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import FITTED_CELLS, LEAST_CELLS, PAIRED_CELLS
from lrot_sc.ot.scaling import softmax_
from lrot_sc.ot.shared_states.model import (
    Chunks,
    Moments,
    SampleModel,
    Shifts,
    as_chunks,
    corrected,
    each_block,
    estimate_shrinkage,
    fit_shifts,
    moments_of,
    scatter_of,
)
from lrot_sc.ot.shift import common_shift

# A shift is measured on this many cells of each side.
_CELLS = 300


def far_offsets(
    points: Tensor, samples: Array, n_samples: int, rng: np.random.Generator, anchor: Tensor | None
) -> Tensor:
    """Return each sample's offset from the `anchor`, by default the largest sample. Most are 0.

    A sample gets one only if it hardly overlaps the anchor as it is, and fits it on both sides once it is moved. One
    that merely holds other cell types does not.
    """
    if anchor is None:
        anchor = points[torch.from_numpy(samples == np.bincount(samples).argmax())]
    both = torch.cat([anchor, points])
    ones = both.new_ones(len(both))
    states = cluster(both, ones, min(10, len(both)), rng)
    # The anchor is counted as one more sample.
    owners = torch.from_numpy(np.r_[np.full(len(anchor), n_samples), samples]).to(states)
    counts = to_host(ones.new_zeros(n_samples + 1, 10).index_put_((owners, states), ones, accumulate=True))
    shares = counts / counts.sum(1, keepdims=True).clip(min=1)
    is_apart = (np.minimum(shares[:-1], shares[-1]).sum(1) < 0.05) & (counts[:-1].sum(1) >= 20)

    offsets = points.new_zeros(n_samples, points.shape[1])
    anchor = anchor[:: len(anchor) // _CELLS + 1]
    for sample in np.flatnonzero(is_apart):
        own = points[torch.from_numpy(samples == sample)]
        own = own[:: len(own) // _CELLS + 1]
        shift = common_shift(anchor, own)
        if _covers(anchor, own - shift) and _covers(own - shift, anchor):
            offsets[sample] = shift
    return offsets


def _covers(points: Tensor, others: Tensor) -> bool:
    """Whether two thirds of the `others` are about as near to the points as the cells of either are to each other."""
    spacing = max(float(nearest(own, own, 2)[0][:, -1].median()) for own in (points, others))
    return bool((nearest(points, others, 1)[0] < 1.5 * spacing).float().mean() > 2 / 3)


# The states are fitted on a part of the cells, but on no fewer than this many of each sample.
_FITTED_A_SAMPLE = 200
# The entropy falls from four times its final weight over these steps, which are the first two thirds.
_COOLING_STEPS = 10


@dataclass(frozen=True)
class Settings:
    """See `lrot_sc.methods.SharedStates`."""

    n_states: int | None = None
    epsilon: float = 0.04
    tau: float = 0.4
    shrinkage: float | None = None


class Fitted(NamedTuple):
    """A model, the settings with none left open, each cell's likeliest state, and how the fit went."""

    model: SampleModel
    settings: Settings
    states: Tensor
    scatter: float  # the mean squared distance of a cell from its state, in the model's units
    changes: list[float]  # the share of the mass that changed its state in each step


def fit_samples(
    features: Any,
    samples: Array,
    levels: Array,
    settings: Settings,
    rng: np.random.Generator,
    device: torch.device,
    atlas: SampleModel | None = None,
) -> Fitted:
    """Fit the model. `levels` has each sample's level of each covariate. The states of an `atlas` stay as they are."""
    rows = _some_of_each_sample(samples, rng)
    sample = np.asarray(features[rows])
    start = np.median(sample[:LEAST_CELLS], 0) if atlas is None else atlas.origin.numpy()
    points = torch.from_numpy(np.asarray(sample - start, np.float32)).to(device)
    of_cells = torch.from_numpy(samples[rows]).to(device, torch.long)
    offsets = points.new_zeros(len(levels), points.shape[1])
    for own in levels.T:
        moved = points - offsets[of_cells]
        anchor = None if atlas is None else atlas.anchor
        offsets += far_offsets(moved, own[samples[rows]], own.max() + 1, rng, anchor)[torch.from_numpy(own)]
    if atlas is None:
        centre, radius = _centre_and_radius(points - offsets[of_cells])
        origin = torch.from_numpy(start + centre.cpu().numpy())
    else:
        origin, radius = atlas.origin, atlas.radius
    chunks = as_chunks(sample, samples[rows], origin, offsets, radius)
    anchor = chunks.by_cell(chunks.points)[:: len(rows) // 300 + 1] * radius
    if atlas is None:
        # A state needs some cells of each sample to show their shifts.
        count = min(settings.n_states or int(np.clip(len(rows) // 30, 5, 50)), len(rows))
        cells = chunks.by_cell(chunks.points)
        means = fit_centres(normalize(cells), cells.new_ones(len(cells)), count, rng)
        settings = replace(settings, n_states=count)
    else:
        means = atlas.means

    covariates = torch.from_numpy(levels).to(device, torch.long)
    keys, biases, shifts, moments, changes = _anneal(chunks, means, covariates, settings, atlas)
    model = SampleModel(
        origin, offsets, anchor, radius, keys, biases, shifts.means, shifts.by_state, shifts.overall, biases
    )

    parts = each_block(model, _measure, features, samples)
    if atlas is None:
        moments = Moments(*(part.to(device) for part in reduce(add, (own for own, _ in parts))))
    fixed = None if atlas is None else atlas.means
    shifts = fit_shifts(moments, covariates, _shrinkage(settings), fixed)
    if settings.shrinkage is None:
        # Without a batch effect the estimate is huge, and next to nothing is moved.
        estimate = min(estimate_shrinkage(moments, shifts), 1e4)
        settings = replace(settings, shrinkage=max(estimate, _shrinkage(settings)))
        shifts = fit_shifts(moments, covariates, _shrinkage(settings), fixed)
    model = replace(model, means=shifts.means, shifts=shifts.by_state, overall=shifts.overall, masses=moments.masses)
    scatter = float(scatter_of(moments))
    return Fitted(model, settings, torch.cat([states for _, states in parts]), scatter, changes)


def without_batches(features: Array, batches: Array, device: torch.device) -> Array:
    """Return features less the shifts of their batches, by the default model."""
    names, samples = np.unique(batches, return_inverse=True)
    if len(names) == 1:
        return features
    levels = np.arange(len(names))[:, None]
    model = fit_samples(features, samples, levels, Settings(), np.random.default_rng(0), device).model
    return corrected(model, features, samples)


def _anneal(
    chunks: Chunks, means: Tensor, levels: Tensor, settings: Settings, atlas: SampleModel | None
) -> tuple[Tensor, Tensor, Shifts, Moments, list[float]]:
    """Alternate between the plan and the shifts. The wide plans of the first steps find the overall shifts."""
    n_samples = len(levels)
    directions = normalize(chunks.points, dim=2)
    centres = means.expand(n_samples, -1, -1)
    biases = means.new_zeros(n_samples, len(means))
    masses = torch.zeros_like(biases)
    weights = chunks.weights
    changes = []
    for step in range(_COOLING_STEPS * 3 // 2):
        epsilon = settings.epsilon * 4 ** max(1 - step / _COOLING_STEPS, 0)
        # Between directions, the squared distance is 2 less twice their product.
        keys = normalize(centres, dim=2) * (2 / epsilon)
        kernel = softmax_(directions @ keys[chunks.samples].mT)
        biases = _scalings(chunks, kernel, biases, settings.tau, atlas)
        shares = kernel.mul_(biases.exp()[chunks.samples, None])
        moments = moments_of(chunks, shares.div_(shares.sum(2, keepdim=True)), n_samples)
        shifts = fit_shifts(moments, levels, 5.0, None if atlas is None else atlas.means)
        centres = shifts.means + shifts.by_state
        changes.append((moments.masses - masses).abs().sum() / moments.masses.sum() / 2)
        masses = moments.masses
        if atlas is not None:
            chunks = replace(chunks, weights=weights * _are_known(chunks, atlas.means, shifts.overall))
    return keys, biases, shifts, moments, torch.stack(changes).tolist()


def _are_known(chunks: Chunks, means: Tensor, overall: Tensor) -> Tensor:
    """Flag the cells that lie near some state. A type that the atlas lacks would drag the shifts of its nearest."""
    points = chunks.points - overall[chunks.samples, None]
    squares = squares_to_nearest(points.flatten(0, 1), means).view_as(chunks.weights)
    return squares <= 3 * chunks.by_cell(squares).median()


def _scalings(chunks: Chunks, kernel: Tensor, biases: Tensor, tau: float, atlas: SampleModel | None) -> Tensor:
    """Take a few steps of unbalanced Sinkhorn, which pull each sample's masses towards the common shares."""
    for _ in range(3):
        scalings = biases.exp()[chunks.samples]
        per_cell = chunks.weights / (kernel @ scalings[..., None])[..., 0]
        masses = chunks.by_sample((per_cell[:, None] @ kernel)[:, 0] * scalings, len(biases))
        common = (masses if atlas is None else atlas.masses).sum(0)
        expected = masses.sum(1, keepdim=True) * common / common.sum()
        # With one cell added, a state that a sample lacks has a bounded pull.
        biases = tau * (biases + ((expected + 1) / (masses + 1)).log())
    return biases


def _measure(model: SampleModel, block: Any, samples: Array) -> tuple[Moments, Tensor]:
    chunks = model.chunks(block, samples)
    shares = model.shares(chunks)
    # numpy's search is several times faster than torch's on the CPU.
    states = torch.from_numpy(shares.numpy().argmax(2)) if shares.is_cpu else shares.argmax(2)
    return moments_of(chunks, shares, len(model.keys)), chunks.by_cell(states).int().cpu()


def _shrinkage(settings: Settings) -> float:
    """Until it is estimated, and at least, a sample's deviation in a state needs a few cells to show."""
    return settings.shrinkage or 3.0


def _some_of_each_sample(samples: Array, rng: np.random.Generator) -> Array:
    sizes = np.bincount(samples)
    wanted = np.maximum(sizes * FITTED_CELLS / len(samples), _FITTED_A_SAMPLE)
    chances = (wanted / np.maximum(sizes, 1)).astype(np.float32)
    return np.flatnonzero(rng.random(len(samples), np.float32) < chances[samples])


def _centre_and_radius(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of the cells that are not far out, and their typical distance from it."""
    distances = (points - points[:: len(points) // PAIRED_CELLS + 1].median(0).values).norm(dim=1)
    centre = points[distances <= 4 * distances.quantile(0.9)].mean(0)
    radius = (points - centre).norm(dim=1).quantile(0.75, 0, keepdim=True)
    return centre, radius.where(radius > 0, 1)
