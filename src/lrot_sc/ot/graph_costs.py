"""A graph's adjacency matrix and its heat kernel as costs, in memory linear in the edges."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from scipy.special import ive
from torch import Tensor

from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.validation import check_number
from lrot_sc.ot.cost import Cost

# Terms of the heat kernel's series with a smaller coefficient are dropped.
_SERIES_TOLERANCE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class _SparseMatrixCost(Cost):
    """A cost that is a function of one sparse matrix."""

    matrix: SparseMatrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.pattern.shape

    @property
    def like(self) -> Tensor:
        return self.matrix.values

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        return replace(self, matrix=self.matrix.to(device, dtype))


@dataclass(frozen=True, repr=False, eq=False)
class GraphCost(_SparseMatrixCost):
    """``C = coefficient * matrix``."""

    coefficient: float = 1.0

    @property
    def T(self) -> GraphCost:
        return replace(self, matrix=self.matrix.T)

    def apply(self, values: Tensor) -> Tensor:
        return (self.matrix @ values).mul_(self.coefficient)

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.coefficient * self.matrix.entries(rows, columns)

    def apply_squared(self, masses: Tensor) -> Tensor:
        return self.matrix.with_values((self.coefficient * self.matrix.values).square_()) @ masses

    def scaled(self, factor: float) -> GraphCost:
        return replace(self, coefficient=self.coefficient * factor)


@dataclass(frozen=True, repr=False, eq=False)
class HeatKernelCost(_SparseMatrixCost):
    """A Chebyshev series in a symmetric matrix whose eigenvalues are in [-1, 1]."""

    coefficients: tuple[float, ...]

    @property
    def T(self) -> HeatKernelCost:
        return self

    def apply(self, values: Tensor) -> Tensor:
        previous = values
        current = self.matrix @ values
        result = self.coefficients[0] * values + self.coefficients[1] * current
        for coefficient in self.coefficients[2:]:
            previous, current = current, (self.matrix @ current).mul_(2).sub_(previous)
            result.add_(current, alpha=coefficient)
        return result

    def scaled(self, factor: float) -> HeatKernelCost:
        return replace(self, coefficients=tuple(factor * coefficient for coefficient in self.coefficients))


def graph(adjacency: Any) -> Cost:
    """Return a graph's adjacency matrix, as the structure of one side of a GW problem.

    Parameters
    ----------
    adjacency
        A square matrix, best sparse, of weights that are not negative. It may be directed.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.graph(np.eye(5, k=1)).shape
    """
    return GraphCost(SparseMatrix.from_scipy(read_adjacency(adjacency), "adjacency"))


def heat_kernel(adjacency: Any, *, t: float = 10.0) -> Cost:
    """Return ``expm(-t L)`` for a graph's normalised Laplacian ``L``, applied as a series of sparse products.

    Parameters
    ----------
    adjacency
        A square matrix, best sparse, of weights that are not negative. Directions are dropped.
    t
        The diffusion time.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.heat_kernel(np.eye(5, k=1), t=2).to_dense()
    """
    t = check_number("t", t, above=0)
    matrix = read_adjacency(adjacency)
    matrix = matrix + matrix.T
    # A self-loop keeps an isolated node's heat in place.
    matrix += sp.diags((matrix.getnnz(1) == 0).astype(matrix.dtype))
    scaling = sp.diags(np.asarray(matrix.sum(1)).ravel() ** -0.5)
    return diffusion(SparseMatrix.from_scipy(scaling @ matrix @ scaling, "adjacency"), t)


def diffusion(matrix: SparseMatrix, t: float) -> HeatKernelCost:
    """Return ``expm(t (matrix - I))``."""
    # The Chebyshev coefficients are scaled Bessel functions, which decay like exp(-k^2 / 2t) in their order k.
    max_terms = int(8 * t**0.5) + 12
    coefficients = 2 * ive(np.arange(max_terms), t)
    coefficients[0] /= 2
    n_terms = max(2, int((coefficients > _SERIES_TOLERANCE).sum()))
    return HeatKernelCost(matrix, tuple(coefficients[:n_terms].tolist()))


def read_adjacency(adjacency: Any, name: str = "`adjacency`", nodes: Any = None) -> sp.csr_matrix:
    """Return a checked copy with float weights. An error names the node at fault, if `nodes` has names."""
    matrix = sp.csr_matrix(adjacency, copy=True)
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    matrix = matrix.astype(np.float64 if matrix.dtype == np.float64 else np.float32, copy=False)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    for faulty, fault in ((~np.isfinite(matrix.data), "a NaN or an infinite"), (matrix.data < 0, "a negative")):
        if faulty.any():
            row = np.searchsorted(matrix.indptr, faulty.argmax(), side="right") - 1
            place = f"row {row}" if nodes is None else f"{nodes[row]!r} (row {row})"
            raise ValueError(f"{name} has {fault} weight, first in {place}.")
    return matrix
