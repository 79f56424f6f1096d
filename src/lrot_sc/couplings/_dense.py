"""Plans of full rank."""

from __future__ import annotations

from torch import Tensor

from lrot_sc._core.arrays import reciprocal, rescale
from lrot_sc._core.products import expand
from lrot_sc.costs import Cost
from lrot_sc.costs._base import ALL
from lrot_sc.couplings._base import SingleCoupling


class DenseCoupling(SingleCoupling):
    """A plan held as an n x m matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape[0], self._matrix.shape[1]

    @property
    def _like(self) -> Tensor:
        return self._matrix

    def _transposed(self) -> DenseCoupling:
        return DenseCoupling(self._matrix.T)

    def _pull(self, values: Tensor) -> Tensor:
        return expand(self._matrix, values)

    def _rows(self, rows: slice) -> Tensor:
        return self._matrix[rows]

    def _inner(self, cost: Cost) -> Tensor:
        parts = ((cost._take(rows, ALL)._dense() * self._matrix[rows]).sum() for rows in self._row_blocks())
        return sum(parts, self._matrix.new_zeros(()))

    def _dependence(self) -> float:
        sent, received = map(reciprocal, self._sums())
        return max(0.0, float(((self._matrix * sent[:, None]) * (self._matrix * received)).sum()) - 1)

    def _exported(self, mass: float) -> DenseCoupling:
        return DenseCoupling(rescale(self._matrix.cpu(), mass))
