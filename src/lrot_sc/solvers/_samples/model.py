"""A fitted model of samples on shared states, and the passes over cells that use it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.devices import CPU
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.memory import blocks
from lrot_sc.numerics.scaling import softmax_
from lrot_sc.solvers._samples.chunks import Chunks
from lrot_sc.solvers._samples.shifts import Moments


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
