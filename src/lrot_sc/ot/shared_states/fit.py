"""Fits shared states by annealed EM on a sample of the cells, and then the shifts on all of them.

EM only finds shifts that are small compared with the distances between states. So a sample that does not overlap the
others at all is first moved onto them by an offset.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from lrot_sc._utils.arrays import Array, median, to_host
from lrot_sc._utils.kmeans import cluster, fit_centres, squares_to_nearest
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import FITTED_CELLS
from lrot_sc.ot.scaling import softmax_
from lrot_sc.ot.shared_states.model import (
    Chunks,
    Moments,
    SampleModel,
    Shifts,
    as_chunks,
    compute_moments,
    corrected,
    estimate_shrinkage,
    fit_shifts,
    map_blocks,
    within_state_variance,
)
from lrot_sc.ot.shift import common_shift

# The states are fitted on a sample of the cells, which has at least about this many of each sample.
_MIN_FITTED_PER_SAMPLE = 200
# By default there is a state for this many fitted cells, since it needs some of each sample to show their shifts.
_CELLS_PER_STATE = 30
_N_STATES_RANGE = (5, 50)

_N_EM_STEPS = 15
# Epsilon starts at this multiple of its final value, and falls geometrically over the first steps.
_INITIAL_EPSILON_FACTOR = 4
_N_ANNEALING_STEPS = 10
# An E step runs unbalanced Sinkhorn from the last step's scalings, until their error has shrunk by this factor. The
# scalings are absorbed into the kernel after each round of a few iterations.
_ERROR_REDUCTION = 0.1
_ITERATIONS_PER_ROUND = 3
_MAX_ROUNDS = 30

# The shrinkage during the EM steps, and the range of its estimate afterwards. A deviation needs a few cells to show.
# Without a batch effect the estimate is unbounded, and at the upper limit next to nothing is moved.
_EM_SHRINKAGE = 5.0
_MIN_SHRINKAGE = 3.0
_MAX_SHRINKAGE = 1e4
# A cell is of a type that an atlas lacks if its squared distance to the nearest state exceeds this many medians.
_NOVEL_CELL_RATIO = 3

# The median of this many cells is subtracted before the features become float32, so that they keep their digits.
_ROUGH_ORIGIN_CELLS = 50
# The origin is the mean of the cells that are not outliers. Those are judged from the median of about this many.
_MEDIAN_CELLS = 2000

# A sample needs an offset if its histogram over a few clusters overlaps the anchor's by less than this share.
_MIN_OVERLAP = 0.05
_N_OVERLAP_CLUSTERS = 10
# An offset is measured on at most this many cells of each side, and only for a sample of some size.
_OFFSET_CELLS = 300
_MIN_OFFSET_CELLS = 20


@dataclass(frozen=True)
class SharedStateOptions:
    """The hyperparameters of the fit, as `lrot_sc.methods.SharedStates` describes them."""

    n_states: int | None = None
    epsilon: float = 0.04
    tau: float = 0.4
    shrinkage: float | None = None


class SharedStateFit(NamedTuple):
    """The result of `fit_samples`."""

    model: SampleModel
    settings: SharedStateOptions  # with every None replaced by the value that was used
    states: Tensor  # each cell's likeliest state
    scatter: float  # the mean squared distance of a cell from its state, in the model's units
    changes: list[float]  # the share of the mass that changed its state in each step


def fit_samples(
    features: Any,
    samples: Array,
    levels: Array,
    settings: SharedStateOptions,
    rng: np.random.Generator,
    device: torch.device,
    atlas: SampleModel | None = None,
) -> SharedStateFit:
    """Fit the model to cells, given the index of each cell's sample.

    `levels` is samples x covariates, with each sample's level of each covariate. With an `atlas`, its states stay fixed
    and only the shifts are fitted.
    """
    rows = _stratified_rows(samples, rng)
    subset = np.asarray(features[rows])
    start = np.median(subset[:_ROUGH_ORIGIN_CELLS], 0) if atlas is None else atlas.origin.numpy()
    points = torch.from_numpy(np.asarray(subset - start, np.float32)).to(device)
    sample_codes = torch.from_numpy(samples[rows]).to(device, torch.long)
    offsets = points.new_zeros(len(levels), points.shape[1])
    anchor = None if atlas is None else atlas.anchor
    for codes in levels.T:
        moved = points - offsets[sample_codes]
        offsets += _find_offsets(moved, codes[samples[rows]], codes.max() + 1, rng, anchor)[torch.from_numpy(codes)]
    if atlas is None:
        centre, radius = _centre_and_radius(points - offsets[sample_codes])
        origin = torch.from_numpy(start + centre.cpu().numpy())
    else:
        origin, radius = atlas.origin, atlas.radius
    chunks = as_chunks(subset, samples[rows], origin, offsets, radius)
    cells = chunks.by_cell(chunks.points)
    anchor = cells[:: len(rows) // _OFFSET_CELLS + 1] * radius
    if atlas is None:
        count = min(settings.n_states or int(np.clip(len(rows) // _CELLS_PER_STATE, *_N_STATES_RANGE)), len(rows))
        means = fit_centres(normalize(cells), cells.new_ones(len(cells)), count, rng)
        settings = replace(settings, n_states=count)
    else:
        means = atlas.means

    covariates = torch.from_numpy(levels).to(device, torch.long)
    keys, biases, shifts, moments, changes = _anneal(chunks, means, covariates, settings, atlas)
    model = SampleModel(
        origin, offsets, anchor, radius, keys, biases, shifts.means, shifts.by_state, shifts.overall, moments.masses
    )

    parts = map_blocks(model, _block_moments, features, samples)
    # Against an atlas, the moments of the last EM step are kept, since they leave out the cells of unknown types.
    if atlas is None:
        moments = Moments(*(total.to(device) for total in reduce(add, (sums for sums, _ in parts))))
    fixed = None if atlas is None else atlas.means
    shrinkage = settings.shrinkage
    if shrinkage is None:
        estimate = estimate_shrinkage(moments, fit_shifts(moments, covariates, _MIN_SHRINKAGE, fixed))
        shrinkage = max(min(estimate, _MAX_SHRINKAGE), _MIN_SHRINKAGE)
        settings = replace(settings, shrinkage=shrinkage)
    shifts = fit_shifts(moments, covariates, shrinkage, fixed)
    model = replace(model, means=shifts.means, shifts=shifts.by_state, overall=shifts.overall, masses=moments.masses)
    scatter = float(within_state_variance(moments))
    return SharedStateFit(model, settings, torch.cat([states for _, states in parts]), scatter, changes)


def without_batches(features: Array, batches: Array, device: torch.device) -> Array:
    """Return features less the shifts of their batches, by the default model."""
    names, samples = np.unique(batches, return_inverse=True)
    if len(names) == 1:
        return features
    levels = np.arange(len(names))[:, None]
    model = fit_samples(features, samples, levels, SharedStateOptions(), np.random.default_rng(0), device).model
    return corrected(model, features, samples)


def _anneal(
    chunks: Chunks, means: Tensor, levels: Tensor, settings: SharedStateOptions, atlas: SampleModel | None
) -> tuple[Tensor, Tensor, Shifts, Moments, list[float]]:
    """Run EM, and return the model's keys and biases, the last shifts and moments, and each step's change.

    The blurred plans of the first steps find the overall shifts.
    """
    n_samples = len(levels)
    directions = normalize(chunks.points, dim=2)
    centres = means.expand(n_samples, -1, -1)
    biases = means.new_zeros(n_samples, len(means))
    masses = torch.zeros_like(biases)
    weights = chunks.weights
    changes = []
    for step in range(_N_EM_STEPS):
        epsilon = settings.epsilon * _INITIAL_EPSILON_FACTOR ** max(1 - step / _N_ANNEALING_STEPS, 0)
        # The squared distance between two unit vectors is 2 minus twice their inner product.
        keys = normalize(centres, dim=2) * (2 / epsilon)
        logits = directions @ keys[chunks.samples].mT
        for _ in range(_n_sinkhorn_rounds(settings.tau)):
            shares, biases = _sinkhorn_round(chunks, logits, biases, settings.tau, atlas)
        moments = compute_moments(chunks, shares, n_samples)
        shifts = fit_shifts(moments, levels, _EM_SHRINKAGE, None if atlas is None else atlas.means)
        centres = shifts.means + shifts.by_state
        changes.append((moments.masses - masses).abs().sum() / moments.masses.sum() / 2)
        masses = moments.masses
        if atlas is not None:
            chunks = replace(chunks, weights=weights * _is_near_a_state(chunks, atlas.means, shifts.overall))
    return keys, biases, shifts, moments, torch.stack(changes).tolist()


def _is_near_a_state(chunks: Chunks, means: Tensor, overall: Tensor) -> Tensor:
    """Flag the cells that lie near some state. A type that the atlas lacks would bias the nearest state's shift."""
    points = chunks.points - overall[chunks.samples, None]
    squares = squares_to_nearest(points.flatten(0, 1), means).view_as(chunks.weights)
    return squares <= _NOVEL_CELL_RATIO * chunks.by_cell(squares).median()


def _n_sinkhorn_rounds(tau: float) -> int:
    """Return the rounds of an E step. An iteration is a contraction by `tau` (Chizat et al. 2018)."""
    if tau == 1:
        return _MAX_ROUNDS
    return min(math.ceil(math.log(_ERROR_REDUCTION, tau) / _ITERATIONS_PER_ROUND), _MAX_ROUNDS)


def _sinkhorn_round(
    chunks: Chunks, logits: Tensor, absorbed: Tensor, tau: float, atlas: SampleModel | None
) -> tuple[Tensor, Tensor]:
    """Pull each sample's masses towards the common shares. Return the cells' shares, and the new biases."""
    kernel = softmax_(logits + absorbed[chunks.samples, None])
    biases = absorbed
    for _ in range(_ITERATIONS_PER_ROUND):
        scalings = (biases - absorbed).exp()[chunks.samples]
        per_cell = chunks.weights / (kernel @ scalings[..., None])[..., 0]
        masses = chunks.by_sample((per_cell[:, None] @ kernel)[:, 0] * scalings, len(biases))
        common = (masses if atlas is None else atlas.masses).sum(0)
        expected = masses.sum(1, keepdim=True) * common / common.sum()
        # A pseudocount of one cell bounds the scaling of a state that a sample lacks.
        biases = tau * (biases + ((expected + 1) / (masses + 1)).log())
    shares = kernel.mul_((biases - absorbed).exp()[chunks.samples, None])
    return shares.div_(shares.sum(2, keepdim=True)), biases


def _block_moments(model: SampleModel, block: Any, samples: Array) -> tuple[Moments, Tensor]:
    """Return the moments of a block of cells, and each cell's likeliest state."""
    chunks = model.chunks(block, samples)
    shares = model.shares(chunks)
    # numpy's search is several times faster than torch's on the CPU.
    states = torch.from_numpy(shares.numpy().argmax(2)) if shares.is_cpu else shares.argmax(2)
    return compute_moments(chunks, shares, len(model.keys)), chunks.by_cell(states).int().cpu()


def _stratified_rows(samples: Array, rng: np.random.Generator) -> Array:
    """Return about `FITTED_CELLS` random rows. Small samples are over-represented."""
    sizes = np.bincount(samples)
    wanted = np.maximum(sizes * FITTED_CELLS / len(samples), _MIN_FITTED_PER_SAMPLE)
    probabilities = (wanted / np.maximum(sizes, 1)).astype(np.float32)
    return np.flatnonzero(rng.random(len(samples), np.float32) < probabilities[samples])


def _centre_and_radius(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of the cells that are not outliers, and their typical distance from it."""
    distances = (points - median(points[:: len(points) // _MEDIAN_CELLS + 1], 0)).norm(dim=1)
    centre = points[distances <= 4 * distances.quantile(0.9)].mean(0)
    radius = (points - centre).norm(dim=1).quantile(0.75, 0, keepdim=True)
    return centre, radius.where(radius > 0, 1)


def _find_offsets(
    points: Tensor, samples: Array, n_samples: int, rng: np.random.Generator, anchor: Tensor | None
) -> Tensor:
    """Return each sample's offset from the `anchor`, by default the largest sample. Most are 0.

    A sample gets one only if it hardly overlaps the anchor as it is, and the two cover each other once it is moved.
    One that merely holds other cell types does not.
    """
    if anchor is None:
        anchor = points[torch.from_numpy(samples == np.bincount(samples).argmax())]
    both = torch.cat([anchor, points])
    ones = both.new_ones(len(both))
    states = cluster(both, ones, min(_N_OVERLAP_CLUSTERS, len(both)), rng)
    # The anchor is counted as one more sample.
    codes = torch.from_numpy(np.r_[np.full(len(anchor), n_samples), samples]).to(states)
    counts = to_host(
        ones.new_zeros(n_samples + 1, _N_OVERLAP_CLUSTERS).index_put_((codes, states), ones, accumulate=True)
    )
    shares = counts / counts.sum(1, keepdims=True).clip(min=1)
    overlaps = np.minimum(shares[:-1], shares[-1]).sum(1)
    is_apart = (overlaps < _MIN_OVERLAP) & (counts[:-1].sum(1) >= _MIN_OFFSET_CELLS)

    offsets = points.new_zeros(n_samples, points.shape[1])
    anchor = anchor[:: len(anchor) // _OFFSET_CELLS + 1]
    for sample in np.flatnonzero(is_apart):
        cells = points[torch.from_numpy(samples == sample)]
        cells = cells[:: len(cells) // _OFFSET_CELLS + 1]
        shift = common_shift(anchor, cells)
        if _covers(anchor, cells - shift) and _covers(cells - shift, anchor):
            offsets[sample] = shift
    return offsets


def _covers(points: Tensor, others: Tensor) -> bool:
    """Whether two thirds of the `others` are about as near to the points as the cells of either are to each other."""
    spacing = max(float(nearest(cloud, cloud, 2)[0][:, -1].median()) for cloud in (points, others))
    return bool((nearest(points, others, 1)[0] < 1.5 * spacing).float().mean() > 2 / 3)
