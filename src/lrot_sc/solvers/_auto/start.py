"""The first states, and the temperature scale that goes with them."""

import numpy as np
import torch

from lrot_sc._core.arrays import to_host
from lrot_sc.numerics.kmeans import group_means, seed_labels
from lrot_sc.solvers._auto.cells import Cells
from lrot_sc.solvers._auto.factored import FactoredGradient
from lrot_sc.solvers._auto.states import LEAST_MASS, SIDES, States
from lrot_sc.solvers._shared.coordinates import CommonCoordinates


def seed_states(
    cells: list[Cells], coefficient: float, coordinates: CommonCoordinates, rank: int, rng: np.random.Generator
) -> tuple[States, FactoredGradient, float]:
    """Put the states on k-means++ centres of both sides together.

    Also return the largest variance within the states. Below about that temperature, states hold apart.
    """
    points = torch.cat(coordinates.points)
    weights = torch.cat(coordinates.weights) / 2
    labels = seed_labels(points, weights, rank, rng)
    centres = group_means(points, weights, labels, rank)
    residuals = points - centres[labels]
    scatter = float(torch.linalg.eigvalsh((residuals.T @ (residuals * weights[:, None])).double())[-1])

    origins, means = [], []
    for z, features, w in zip(coordinates.points, coordinates.features, coordinates.weights, strict=True):
        origin = w @ features
        # Each side's features, regressed on the common coordinates, give the centres in its own terms.
        slopes = (z * w[:, None]).T @ (features - origin) / (w @ z.square()).clamp(min=1e-30)[:, None]
        origins.append(to_host(origin))
        means.append(to_host(origin + centres @ slopes))
    # These potentials give each cell to its nearest centre.
    reduced_potentials = [
        to_host(centres.square().sum(1)) / 2 - coefficient * (means[side] * origins[1 - side]).sum(1) for side in SIDES
    ]
    masses = np.bincount(labels.numpy(), weights.numpy(), minlength=rank) + LEAST_MASS
    gradient = FactoredGradient(cells, coefficient, means)
    # With about as many states as cells there is no scatter left to measure.
    return (
        States(gradient, masses / masses.sum(), np.stack(reduced_potentials)),
        gradient,
        max(scatter, coordinates.spread / rank**2),
    )
