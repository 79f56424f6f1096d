"""Gaussians with one covariance. Leading dimensions are a batch of fits.

An entropic plan onto the means under the Mahalanobis cost is the E step. Their marginal is relaxed: a penalty as
large as the entropy pulls it towards equal masses, so that no component shrinks onto a small pocket.
"""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.devices import for_factoring
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.numerics.scaling import softmax_

# This share of the total variance is added in every direction, so that no faint direction decides alone.
_RIDGE = 0.005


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
        root = torch.linalg.cholesky_ex(for_factoring(within))[0]
        slopes = torch.cholesky_solve(for_factoring(means), root).to(means)
        log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1).to(means)
        return cls(slopes, masses.log() / 2 - (means * slopes).sum(-2, keepdim=True) / 2, log_volume)

    def shares(self, points: Tensor) -> Tensor:
        """Return each point's shares in the components."""
        return softmax_((points @ self.slopes).add_(self.offsets))


def second_moments(points: Tensor) -> Tensor:
    """Return them with the ridge."""
    moments = points.mT @ points / points.shape[-2]
    return moments + (_RIDGE * moments.trace() + 1e-12) * torch.eye(len(moments), device=points.device)


def fit(points: Tensor, count: int, n_starts: int, rng: np.random.Generator) -> Tensor:
    """Return the points' shares under the likeliest of some starts from k-means."""
    ones = points.new_ones(len(points))
    # Every other start sees all axes at about one scale, so that the faint ones get a chance too.
    spreads = points.var(0, correction=0)
    forms = points, points * reciprocal(spreads + spreads.mean() / 10).sqrt()
    starts = [indicators(cluster(forms[number % 2], ones, count, rng, steps=3), count) for number in range(n_starts)]
    best, loss = _likeliest(points, torch.stack(starts))
    # EM cannot carry a component across the section, so that is tried for as long as it helps.
    for _ in range(count if count > 2 else 0):
        moved, new_loss = _likeliest(points, torch.stack([_moved(points, best, rng) for _ in range(n_starts)]))
        if new_loss > loss - 1e-3:
            break
        best, loss = moved, new_loss
    return best


def _likeliest(points: Tensor, starts: Tensor) -> tuple[Tensor, float]:
    """Return the best fit from some starts, and its loss. Only the best few are taken to the end."""
    shares = improved(points, starts, 8)
    shares = improved(points, shares[_losses(points, shares).argsort()[:3]], 30)
    losses = _losses(points, shares)
    return shares[losses.argmin()], float(losses.min())


def _moved(points: Tensor, shares: Tensor, rng: np.random.Generator) -> Tensor:
    """Give one component's points to the others, and use it to split another in two."""
    freed, split = rng.choice(shares.shape[1], 2, replace=False).tolist()
    shares = shares.clone()
    shares[:, freed] = 0
    shares = shares * reciprocal(shares.sum(1, keepdim=True))
    centred = points - shares[:, split] @ points / (shares[:, split].sum() + 1e-6)
    # One product with the covariance turns a random direction towards the long axes.
    direction = (shares[:, split] * (centred @ torch.from_numpy(rng.normal(size=points.shape[1])).to(points))) @ centred
    shares[:, freed] = shares[:, split] * (centred @ direction > 0)
    shares[:, split] -= shares[:, freed]
    return shares


def improved(points: Tensor, shares: Tensor, n_steps: int) -> Tensor:
    """Return the shares after some steps of EM."""
    moments = second_moments(points)
    for _ in range(n_steps):
        shares = Mixture.of(points, shares, moments).shares(points)
    return shares


def _losses(points: Tensor, shares: Tensor) -> Tensor:
    """Return minus the log-likelihood of each fit, up to a constant."""
    masses = shares.mean(-2)
    information = torch.xlogy(shares, shares).sum(-1).mean(-1) - torch.xlogy(masses, masses).sum(-1)
    return Mixture.of(points, shares).log_volume + information


def indicators(labels: Tensor, count: int) -> Tensor:
    """Return a row with one 1 for each label."""
    return torch.zeros(len(labels), count, device=labels.device).scatter_(1, labels[:, None], 1)
