"""Cells of many samples in chunks of one sample each, so that one batched product serves all samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array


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
