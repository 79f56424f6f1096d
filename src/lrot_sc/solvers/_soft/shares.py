"""How a target divides its mass among its nearest sources.

The shares p of a target y minimise

    <cost, p> / blur + KL(p | a) + centring / 2 * |y - sum_i p_i x_i|^2.

The first two terms are entropic transport with a free source marginal. The last is the barycentric cost of weak
transport (Gozlan et al. 2017): it asks that the partners average to the target. Without it they would mostly lie on the
side where sources are dense, and a target that is a mixture would come out pure.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.memory import blocks

# The farthest of a target's partners gets exp(-this) of the nearest one's share, so the cut-off is hardly felt.
_FALL = 2.0
# Steps of steepest ascent on the dual of the barycentric term. Stopping early regularises it further.
_CENTRING_STEPS = 5
# A step is this share of Newton's along the gradient, since the curvature grows on the way.
_DAMPING = 0.7
# Sinkhorn steps for the sources' marginal. Each shrinks the error by the factor `balance` or better.
_BALANCING_STEPS = 8


@dataclass(frozen=True)
class Setting:
    """What is chosen on held-out genes."""

    n_partners: int = 32  # sets the blur, for each target by the density around it
    length_power: float = 1.0  # features are divided by this power of their length; 1 compares directions alone
    centring: float = 0.0
    balance: float = 0.0  # rho / (rho + epsilon) of the sources' marginal; 0 leaves it free
    smoothing: float = 0.0  # the share of a target's mass that follows its neighbours


def blurs(costs: Tensor) -> Tensor:
    """Return each target's entropy weight, from its costs in rising order."""
    return ((costs[:, -1:] - costs[:, :1]) / _FALL).clamp(min=1e-6)


def partner_shares(costs: Tensor, partners: Tensor, x: Tensor, y: Tensor, a: Tensor, setting: Setting) -> Tensor:
    """Return the shares of the targets `y` in their `partners` among the sources `x`, whose weights are `a`."""
    logits = (costs[:, :1] - costs) / blurs(costs) + a.log()[partners]
    if setting.balance:
        logits += _source_potential(logits, partners, a, setting.balance)[partners]
    if setting.centring:
        for rows in blocks(len(y), 4 * partners.shape[1] * x.shape[1], device=x.device):
            logits[rows] = _centred(logits[rows], x[partners[rows]] - y[rows, None], setting.centring)
    return logits.softmax(1)


def _source_potential(logits: Tensor, partners: Tensor, a: Tensor, balance: float) -> Tensor:
    potential = torch.zeros_like(a)
    for _ in range(_BALANCING_STEPS):
        shares = (logits + potential[partners]).softmax(1)
        sent = torch.zeros_like(a).index_add_(0, partners.flatten(), shares.flatten()) / len(shares)
        potential = balance * (potential - (sent / a).clamp(min=1e-9).log())
    return potential


def _centred(logits: Tensor, offsets: Tensor, centring: float) -> Tensor:
    """Tilt the logits so that the mean of each target's offsets to its partners shrinks."""
    dual = torch.zeros_like(offsets[:, 0])
    for _ in range(_CENTRING_STEPS):
        shares = logits.softmax(1)
        gradient = -(shares[:, None] @ offsets)[:, 0] - dual / centring
        tilt = (gradient[:, None] @ offsets.mT)[:, 0]
        tilt -= (shares * tilt).sum(1, keepdim=True)
        slope = gradient.square().sum(1, keepdim=True)
        curvature = (shares * tilt.square()).sum(1, keepdim=True) + slope / centring
        step = _DAMPING * slope * reciprocal(curvature)
        dual += step * gradient
        logits = logits + step * tilt
    return logits


def averages(shares: Tensor, partners: Tensor, values: Tensor) -> Tensor:
    """Return each target's mean of its partners' rows of `values`."""
    return torch.nn.functional.embedding_bag(partners, values, per_sample_weights=shares, mode="sum")


def shortened(points: Tensor, power: float) -> Tensor:
    """Return the points, each divided by a power of its length."""
    return points / points.norm(dim=1, keepdim=True).clamp(min=1e-12) ** power
