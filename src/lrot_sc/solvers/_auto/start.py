"""The first states, and the temperature scale that goes with them."""

import numpy as np
import torch

from lrot_sc._core.arrays import to_host
from lrot_sc.solvers._auto.engine import SIDES, Engine
from lrot_sc.solvers._auto.factored import FactoredLandscape
from lrot_sc.solvers._auto.sweep import Cells
from lrot_sc.solvers._frame import Frame
from lrot_sc.solvers._kmeans import group_means, seed_labels


def seed_engine(
    cells: list[Cells], gain: float, frame: Frame, rank: int, rng: np.random.Generator
) -> tuple[Engine, FactoredLandscape, float]:
    """Put the states on k-means++ centres of both sides together.

    Also return the largest variance within the states. Below about that temperature, states hold apart.
    """
    points, weights = torch.cat(frame.points), torch.cat(frame.weights) / 2
    labels = seed_labels(points, weights, rank, rng)
    centres = group_means(points, weights, labels, rank)
    residuals = points - centres[labels]
    scatter = float(torch.linalg.eigvalsh((residuals.T @ (residuals * weights[:, None])).double())[-1])

    origins, means = [], []
    for z, features, w in zip(frame.points, frame.features, frame.weights, strict=True):
        origin = w @ features
        # Each side's features, regressed on the frame's coordinates, give the centres in its own terms.
        slopes = (z * w[:, None]).T @ (features - origin) / (w @ z.square()).clamp(min=1e-30)[:, None]
        origins.append(to_host(origin))
        means.append(to_host(origin + centres @ slopes))
    # These levels give each cell to its nearest centre.
    levels = [to_host(centres.square().sum(1)) / 2 - gain * (means[side] * origins[1 - side]).sum(1) for side in SIDES]
    masses = np.bincount(labels.numpy(), weights.numpy(), minlength=rank) + 1e-9
    landscape = FactoredLandscape(cells, gain, means)
    # With about as many states as cells there is no scatter left to measure.
    return Engine(landscape, masses / masses.sum(), np.stack(levels)), landscape, max(scatter, frame.spread / rank**2)
