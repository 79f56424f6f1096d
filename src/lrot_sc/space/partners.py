r"""The plan between two sections that lie on each other, and how well its partners agree in expression.

Each cell i of either section spreads its mass over the nearby cells j of the other,

    P_ij = G_ij E_ij / (sum_k G_ik E_ik + c).

G is a Gaussian in the distance. E is the likelihood ratio of the two cells' features, as neighbours against strangers.
The constant c keeps the mass of a cell that has no partner, so the plan is unbalanced. The *evidence* for a map is the
log-likelihood ratio of the features, given the places:

    sum_i log (sum_j G_ij E_ij + c) - log (sum_j G_ij + c).

Its gradient moves each cell towards its partners, and away from those that the places alone would give it. Without the
second term this is coherent point drift (Myronenko and Song 2010), which pulls sections that overlap in part onto each
other. For the same reason their overlap is held while the map is fitted. Only where two sections overlap whole do their
outlines count: those fix what the pattern leaves open, such as a shift along the layers of a cortex.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.neighbors import nearest
from lrot_sc.space.section import Section

# The Gaussian's width, in spacings of the cells. Much narrower, and two lattices would snap onto each other.
_WIDTH = 0.55
# For each dimension, so many candidates reach three widths from a cell.
_CANDIDATES_PER_DIMENSION = 8
# The constant c. A cell amid the other section has a sum of G of about 2.
_NO_PARTNER = 0.05
# A correlation of 1 would make the likelihood ratio infinite.
_MAX_CORRELATION = 0.95
# Added to the covariance of the features, as a share of their mean variance, so that it can be inverted.
_RIDGE = 1e-3
# Sections overlap whole if each has this share of its cells on the other.
_WHOLE_OVERLAP = 0.85
# Then a cell that lies on the other section adds this much, about what a cell of a strong pattern does.
_OUTLINE_EVIDENCE = 3.0


class _Candidates(NamedTuple):
    """For each cell of one section, its nearest cells in the other."""

    columns: Tensor
    width: float
    log_kernel: Tensor  # log G, where they were found
    cover: Tensor  # the sum of G there
    log_ratios: Tensor  # log E


class Partners:
    """Both sections' candidate partners, while the source's cells lie near `moved` and are magnified by `scale`."""

    def __init__(self, source: Section, target: Section, moved: Array, scale: float) -> None:
        self._target = target
        self._fixed = target.local(target.points)
        points = target.local(moved)
        count = _CANDIDATES_PER_DIMENSION * moved.shape[1]
        distances, columns = zip(nearest(self._fixed, points, count), nearest(points, self._fixed, count), strict=True)
        widths = [_WIDTH * spacing / target.radius for spacing in (target.spacing, scale * source.spacing)]
        logs = [(found / width).square() / -2 for found, width in zip(distances, widths, strict=True)]
        kernels = [_exp(log) for log in logs]
        covers = [kernel.sum(1, keepdim=True) for kernel in kernels]
        shares = [kernel / (cover + _NO_PARTNER) for kernel, cover in zip(kernels, covers, strict=True)]
        x, y, correlations = _canonical_variates(source.features, target.features, shares, columns)
        # Under a wrong pose, neighbours disagree along some axes. This is the information in that, for each cell.
        self.contradiction = float(np.log(1 - correlations.clip(max=0) ** 2).sum()) / -2
        positive = torch.from_numpy(correlations.clip(min=0)).to(x)
        ratios = _log_ratios(x, y, columns[0], positive), _log_ratios(y, x, columns[1], positive)
        self._sides = list(map(_Candidates, columns, widths, logs, covers, ratios))
        self.overlaps = [float((cover > _NO_PARTNER).float().mean()) for cover in covers]
        self.overlap_whole = min(self.overlaps) > _WHOLE_OVERLAP

    def evidence(self) -> tuple[Array, Array]:
        """Return the evidence of each of the source's cells, and of the target's."""
        forward, backward = (
            ((_exp(side.log_kernel + side.log_ratios).sum(1) + _NO_PARTNER) / (side.cover[:, 0] + _NO_PARTNER)).log()
            for side in self._sides
        )
        return to_host(forward), to_host(backward)

    def objective(self, moved: Array, *, outlines: bool) -> tuple[float, Array]:
        """Return the evidence with the source's cells elsewhere, and its gradient in their places.

        Each pair is seen from both sides, so each side counts half. The `outlines` count if the overlap is whole.
        """
        # With the axes first, the sums over them run along whole arrays, which is several times faster.
        points = self._target.local(moved).T.contiguous(), self._fixed.T.contiguous()
        (forward, pulls), (backward, pushes) = (
            _objective(side, own, other, outlines=outlines and self.overlap_whole)
            for side, own, other in zip(self._sides, points, points[::-1], strict=True)
        )
        pushed = self._sides[1].columns.view(1, -1).expand(len(pushes), -1)
        gradient = pulls.sum(2).scatter_add_(1, pushed, -pushes.flatten(1))
        return to_host(torch.cat([forward, backward])).sum() / 2, to_host(gradient).T / (2 * self._target.radius)


def _gathered(values: Tensor, columns: Tensor) -> Tensor:
    return values.index_select(0, columns.ravel()).unflatten(0, columns.shape)


def _exp(exponents: Tensor) -> Tensor:
    """Return exponentials whose sums and ratios stay within float32."""
    return exponents.clamp(-40, 40).exp_()


def _objective(side: _Candidates, own: Tensor, other: Tensor, *, outlines: bool) -> tuple[Tensor, Tensor]:
    """Return each cell's evidence, and the force of each of its candidates on it. The axes come first in all."""
    offsets = (
        other.gather(1, side.columns.view(1, -1).expand(len(other), -1)).view(-1, *side.columns.shape) - own[..., None]
    )
    log_kernel = offsets.square().sum(0) / (-2 * side.width**2)
    kernel, plan = _exp(log_kernel), _exp(log_kernel + side.log_ratios)
    cover = kernel.sum(1, keepdim=True)
    # The overlap is held by letting c follow the cover.
    rest = _NO_PARTNER if outlines else _NO_PARTNER * cover / side.cover
    by_features, by_place = plan.sum(1, keepdim=True) + rest, cover + rest
    values = by_features.log() - by_place.log()
    if outlines:
        values -= _OUTLINE_EVIDENCE * rest / by_place
        slope = _OUTLINE_EVIDENCE * rest / by_place**2 - 1 / by_place
    else:
        slope = (rest / by_features - 1) / cover
    return values[:, 0], offsets * ((plan / by_features + kernel * slope) / side.width**2)


def _canonical_variates(
    x: Tensor, y: Tensor, shares: Sequence[Tensor], columns: Sequence[Tensor]
) -> tuple[Tensor, Tensor, Array]:
    """Return both sections' features along the axes on which neighbours agree, and the correlation on each.

    This is canonical correlation analysis with the same axes for both. Means and variances are those inside the
    overlap, so neither a batch effect nor the tissue outside can bias them.
    """
    # Each cell counts by the pairs that it is in, from both sides, so both means are taken over the same places.
    masses = [shares[side].sum(1).index_add_(0, columns[1 - side].ravel(), shares[1 - side].ravel()) for side in (0, 1)]
    weights = [mass / mass.sum().clamp(min=1e-6) for mass in masses]
    sides = []
    for values, weight in zip((x, y), weights, strict=True):
        centred = values - weight @ values
        sides.append(centred / (weight @ centred.square()).sum().sqrt().clamp(min=1e-5))
    x, y = sides
    within = ((x.T * weights[0]) @ x + (y.T * weights[1]) @ y) / 2
    total = masses[0].sum().clamp(min=1e-6)
    near_x, near_y = (
        (share[:, None] @ _gathered(z, rows))[:, 0] for share, z, rows in zip(shares, (y, x), columns, strict=True)
    )
    between = (x.T @ near_x + y.T @ near_y) / total
    # Each pair is seen from both sides.
    n_pairs = float(total.square() / (shares[0].square().sum() + shares[1].square().sum()).clamp(min=1e-12)) / 2
    covariance, cross = to_host(torch.stack([within, (between + between.T) / 2]))
    d = len(covariance)
    correlations, axes = eigh(cross, covariance + _RIDGE / d * np.eye(d), check_finite=False)
    # Noise alone gives squared correlations of about d / n_pairs.
    squares = (correlations**2 - d / max(n_pairs, 1)).clip(0, _MAX_CORRELATION**2)
    projection = torch.from_numpy(axes).to(x)
    return x @ projection, y @ projection, np.sign(correlations) * np.sqrt(squares)


def _log_ratios(own: Tensor, other: Tensor, columns: Tensor, correlations: Tensor) -> Tensor:
    """Return the log density of a bivariate normal with these correlations, over that of an independent one."""
    slopes = correlations / (1 - correlations.square())
    products = (_gathered(other, columns) @ (own * slopes)[..., None])[..., 0]
    own_squares, other_squares = (values.square() @ (slopes * correlations) for values in (own, other))
    return products - (own_squares[:, None] + other_squares[columns] + (1 - correlations.square()).log().sum()) / 2
