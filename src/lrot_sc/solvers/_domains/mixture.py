"""Gaussians with one covariance. Leading dimensions are a batch of fits.

An entropic plan onto the means under the Mahalanobis cost is the E step. Their marginal is relaxed: a penalty as
large as the entropy pulls it towards equal masses, so that no component shrinks onto a small pocket.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.numerics.scaling import softmax_

# This share of the mean variance is added in every direction, so that no direction without noise decides alone.
_RIDGE = 0.01


class Mixture(NamedTuple):
    """A linear score for each component."""

    slopes: Tensor
    offsets: Tensor
    log_volume: Tensor  # of the covariance

    @classmethod
    def of(cls, points: Tensor, shares: Tensor, moments: Tensor | None = None) -> Self:
        """Return the mixture that fits points with these shares. `moments` are theirs from `second_moments`."""
        masses = shares.mean(-2, keepdim=True) + 1e-6
        means = points.mT @ shares / (points.shape[-2] * masses)
        within = (second_moments(points) if moments is None else moments) - (means * masses) @ means.mT
        # These matrices are tiny, and not every device can factor them.
        root = torch.linalg.cholesky_ex(within.cpu())[0]
        slopes = torch.cholesky_solve(means.cpu(), root).to(means)
        log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1).to(means)
        return cls(slopes, masses.log() / 2 - (means * slopes).sum(-2, keepdim=True) / 2, log_volume)

    def shares(self, points: Tensor) -> Tensor:
        """Return each point's shares in the components."""
        return softmax_((points @ self.slopes).add_(self.offsets))


def second_moments(points: Tensor) -> Tensor:
    """Return them with the ridge."""
    moments = points.mT @ points / points.shape[-2]
    variances = moments.diagonal(dim1=-2, dim2=-1)
    variance = (variances.sum(-1) / variances.count_nonzero(-1).clamp(min=1))[..., None, None].clamp(min=1e-12)
    return moments + _RIDGE * variance * torch.eye(points.shape[-1], device=points.device)


def fit(views: Tensor, count: int, n_starts: int, rng: np.random.Generator) -> Tensor:
    """Return, for each view of the points, the shares under the likeliest of some starts from k-means."""
    ones = views.new_ones(views.shape[1])
    starts = []
    for number in range(n_starts * len(views)):
        points = views[number % len(views)]
        if (number + number // len(views)) % 2:
            # The loudest axes may be noise, so every other start sees all at about one scale.
            spreads = points.var(0, correction=0)
            points = points * reciprocal(spreads + spreads.mean() / 10).sqrt()
        starts.append(indicators(cluster(points, ones, count, rng, steps=3), count))
    shares = torch.stack(starts).unflatten(0, (n_starts, len(views)))
    moments = second_moments(views)
    for _ in range(20):
        mixture = Mixture.of(views, shares, moments)
        shares = mixture.shares(views)
    masses = shares.mean(-2)
    information = torch.xlogy(shares, shares).sum(-1).mean(-1) - torch.xlogy(masses, masses).sum(-1)
    return shares[(mixture.log_volume + information).argmin(0), torch.arange(len(views), device=views.device)]


def consensus(fits: Tensor) -> Tensor:
    """Return the hard shares that agree best with all fits: k-means on their shares, from the most typical fit."""
    count = fits.shape[-1]
    joined = fits.transpose(0, 1).flatten(1)
    agreement = ((fits.mT @ joined).square().sum(2) / (fits.sum(1) + 1)).sum(1)
    members = indicators(fits[agreement.argmax()].argmax(1), count)
    for _ in range(10):
        centres = members.T @ joined * reciprocal(members.sum(0))[:, None]
        members = indicators((centres.square().sum(1) - 2 * joined @ centres.T).argmin(1), count)
    return members


def indicators(labels: Tensor, count: int) -> Tensor:
    """Return a row with one 1 for each label."""
    return torch.zeros(len(labels), count, device=labels.device).scatter_(1, labels[:, None], 1)
