"""A Gaussian mixture with one covariance for all components ("tied" in scikit-learn), fitted by EM.

The E step is an entropic plan from the points onto the means, under the Mahalanobis cost. It is semi-relaxed: the
means' marginal is only weakly penalised, so components may have any sizes.

`shares` are the responsibilities: points x components. A leading dimension is a batch of fits to the same points.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import reciprocal
from lrot_sc._utils.devices import for_factoring
from lrot_sc._utils.kmeans import cluster
from lrot_sc.ot.scaling import softmax_
from lrot_sc.ot.solver import Stop

# This share of the total variance is added to the covariance's diagonal, so that no faint direction decides alone.
_RIDGE = 0.0035
# One minus this weighs the KL divergence of the masses from equal ones. Without it, one huge component and a few tiny
# ones can fit as well as the true regions, and the seed decides. At 0.9, a layer of half a section is cut in two.
_MASS_EXPONENT = 0.95
# EM has converged when a step moves less than this share of the mass.
_TOLERANCE = 1e-3
_MAX_ITER = 500
# The starts from k-means, and the split-and-merge moves that are tried at once. Out of some optima, only a few moves in
# a hundred lead to a better one.
_N_INIT = 32
_N_MOVES = 128
# A batch of starts is narrowed in stages: so many steps of EM, after which so many of the best go on. The first stage
# keeps many, as the best start often still looks poor then.
_STAGES = ((10, 48), (20, 3), (30, 1))
# A move is kept if it raises the mean log-likelihood by this much.
_MIN_IMPROVEMENT = 1e-3


class TiedGaussians(NamedTuple):
    """With one covariance, a point's log-probability in each component is linear, up to a term that they share."""

    slopes: Tensor
    offsets: Tensor
    cholesky: Tensor  # of the covariance


@dataclass(frozen=True)
class EM:
    """The steps of EM on some points."""

    points: Tensor
    is_spherical: bool = False  # whether the covariance is a multiple of the identity

    def fit(self, n_components: int, rng: np.random.Generator) -> tuple[Tensor, Stop]:
        """Return the shares under the likeliest of several starts from k-means, and whether its EM converged."""
        points = self.points
        ones = points.new_ones(len(points))
        # Every other start sees all axes at about one scale, so that the faint ones get a chance too.
        variances = points.var(0, correction=0)
        scalings = points, points * reciprocal(variances + variances.mean() / 10).sqrt()
        labels = [cluster(scalings[start % 2], ones, n_components, rng, steps=3) for start in range(_N_INIT)]
        best, loss = self._best_start(torch.stack([one_hot(start, n_components) for start in labels]))

        # EM cannot carry a component to a distant group of points. Split-and-merge moves can.
        for _ in range(n_components if n_components > 2 else 0):
            candidate, candidate_loss = self._best_start(_split_and_merge(points, best, rng))
            if candidate_loss > loss - _MIN_IMPROVEMENT:
                break
            best, loss = candidate, candidate_loss
        return self._run_to_convergence(best)

    def m_step(self, shares: Tensor) -> TiedGaussians:
        """Return the mixture that fits the points with these shares."""
        masses = shares.mean(-2, keepdim=True) + 1e-6
        means = (shares.mT @ self.points).mT / (len(self.points) * masses)
        covariance = self._moments - (means * masses) @ means.mT
        if self.is_spherical:
            variances = covariance.diagonal(dim1=-2, dim2=-1)
            covariance = variances.mean(-1, keepdim=True).expand_as(variances).diag_embed()
        cholesky = torch.linalg.cholesky_ex(for_factoring(covariance))[0]
        slopes = torch.cholesky_solve(for_factoring(means), cholesky).to(means)
        offsets = torch.xlogy(_MASS_EXPONENT, masses).sub_((means * slopes).sum(-2, keepdim=True), alpha=0.5)
        return TiedGaussians(slopes, offsets, cholesky)

    def steps(self, shares: Tensor, n_steps: int) -> Tensor:
        """Return the shares after a fixed number of steps."""
        for _ in range(n_steps):
            shares = e_step(self.points, self.m_step(shares))
        return shares

    @cached_property
    def _moments(self) -> Tensor:
        """The mean outer product of the points, plus the ridge."""
        moments = self.points.mT @ self.points / len(self.points)
        return moments + (_RIDGE * moments.trace() + 1e-12) * torch.eye(len(moments), device=moments.device)

    def _run_to_convergence(self, shares: Tensor) -> tuple[Tensor, Stop]:
        """Return the first shares that a step hardly changes."""
        for _ in range(_MAX_ITER):
            updated = self.steps(shares, 1)
            moved = float((updated - shares).abs().sum()) / (2 * len(shares))
            if moved < _TOLERANCE:
                return shares, Stop(True, f"a step of EM moved less than {_TOLERANCE:g} of the mass")
            shares = updated
        return shares, Stop(False, f"step {_MAX_ITER} of EM still moved {moved:.1e} of the mass")

    def _best_start(self, starts: Tensor) -> tuple[Tensor, float]:
        """Return the best shares that some steps reach from a batch of starts, and their loss."""
        shares = starts
        for n_steps, n_kept in _STAGES:
            shares = self.steps(shares, n_steps)
            losses, order = self._losses(shares).sort()
            shares = shares[order[:n_kept]]
        return shares[0], float(losses[0])

    def _losses(self, shares: Tensor) -> Tensor:
        """Return minus EM's lower bound on the mean log-likelihood of each fit, up to a constant."""
        masses = shares.mean(-2)
        entropy = -torch.xlogy(shares, shares).sum(-1).mean(-1)
        log_prior = _MASS_EXPONENT * torch.xlogy(masses, masses).sum(-1)
        half_log_det = self.m_step(shares).cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1).to(masses)
        return half_log_det - (entropy + log_prior)


def e_step(points: Tensor, mixture: TiedGaussians) -> Tensor:
    """Return each point's shares in the components."""
    # With the points last in memory, a batch takes one product, and the sums over components run along whole rows.
    return softmax_((mixture.slopes.mT @ points.mT).mT.add_(mixture.offsets))


def one_hot(labels: Tensor, n_labels: int) -> Tensor:
    """Return a row for each label, with a 1 in its column."""
    return torch.zeros(len(labels), n_labels, device=labels.device).scatter_(1, labels[:, None], 1)


def _split_and_merge(points: Tensor, shares: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a batch of starts. Each gives a random component's points to the others, and splits another in two."""
    n_components = shares.shape[1]
    pairs = torch.from_numpy(rng.random((_N_MOVES, n_components)).argsort(1)[:, :2]).to(points.device)
    # Moves x components x points, as in memory after an E step.
    is_freed, is_split = (one_hot(chosen, n_components)[..., None] for chosen in pairs.T)
    moved = shares.T * (1 - is_freed)
    moved *= reciprocal(moved.sum(1, keepdim=True))
    members = (moved * is_split).sum(1)

    def positions(axes: Tensor) -> Tensor:
        """Return where the points lie along each move's axis, from the mean of the component that it splits."""
        along = axes @ points.T
        return along - (members * along).sum(1, keepdim=True) * reciprocal(members.sum(1, keepdim=True))

    directions = torch.from_numpy(rng.normal(size=(_N_MOVES, points.shape[1]))).to(points)
    # One product with the component's covariance turns a random direction towards its long axes.
    upper_halves = members * (positions((members * positions(directions)) @ points) > 0)
    return moved.addcmul_(upper_halves[:, None], is_freed - is_split).mT
