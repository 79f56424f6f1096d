"""Plans of full rank."""

from __future__ import annotations

from torch import Tensor

from lrot_sc._core.arrays import rescale
from lrot_sc._core.products import expand
from lrot_sc.couplings._plans.base import Plan


class DensePlan(Plan):
    """A plan held as an n x m matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def like(self) -> Tensor:
        return self.matrix

    def _transposed(self) -> DensePlan:
        return DensePlan(self.matrix.T)

    def pull(self, values: Tensor) -> Tensor:
        return expand(self.matrix, values)

    def rows(self, rows: slice) -> Tensor:
        return self.matrix[rows]

    def exported(self, mass: float) -> DensePlan:
        return DensePlan(rescale(self.matrix.cpu(), mass))
