"""Coordinates in which any factored cost is a squared distance between two clouds with the same covariance."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class CommonCoordinates:
    """Up to terms of one side alone, the cost between sample cells i and j is ``-<points[0][i], points[1][j]>``.

    The coordinates come from the singular vectors of the centred cost. So they do not depend on how the cost was
    factored, and a shift or a stretch between the two sides is gone. All of it is on the host.
    """

    points: list[Tensor]
    features: list[Tensor]
    weights: list[Tensor]
    spread: float  # the largest variance of a coordinate; 0 if the cost prefers no plan to another

    @classmethod
    def of(cls, features: list[Tensor], weights: list[Tensor], coefficient: float) -> CommonCoordinates:
        """Find the frame of two samples."""
        features, weights = [side.cpu() for side in features], [side.cpu() for side in weights]
        (first, first_root), (second, second_root) = map(_whiten, features, weights)
        left, values, right = torch.linalg.svd(-coefficient * first_root.T @ second_root)
        used = max(1, int((values > 1e-6 * values[0]).sum()))
        axes = (left[:, :used], right.T[:, :used])
        points = [
            (white @ (axis * values[:used].sqrt())).float() for white, axis in zip((first, second), axes, strict=True)
        ]
        return cls(points, features, weights, float(values[0]))


def _whiten(features: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return coordinates of unit covariance, and ``root``, such that the centred features are ``z @ root.T``."""
    weights = weights.double() / weights.double().sum()
    centred = features.double() - features[weights.argmax()]
    centred -= weights @ centred
    unit = (weights @ centred.square()).sqrt()
    centred /= torch.where(unit > 0, unit, 1)
    variances, axes = torch.linalg.eigh(centred.T @ (centred * weights[:, None]))
    roots = torch.where(variances > 1e-10, variances, 0).sqrt()
    return centred @ (axes * torch.where(roots > 0, 1 / roots, 0)), unit[:, None] * axes * roots
