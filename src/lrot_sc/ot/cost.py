"""The base class of costs, dense costs, and the wrappers that select from, convert or weight another cost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, ArrayLike, apply_to, as_matrix, converted
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks, require_dense
from lrot_sc._utils.products import contract, expand

Index = Tensor | slice
ALL = slice(None)

# Up to this many columns, a cost may be built whole, and its squared entries are summed exactly.
EXACT_COLUMNS = 2500
# Beyond that they are estimated from this many random vectors, which leaves an error of about a tenth in each row.
_N_PROBES = 128


class Cost(ABC):
    """An n x m cost matrix that is applied without being built. The functions of :mod:`lrot_sc.costs` make one.

    ``cost @ values`` multiplies it with a vector or a matrix; numpy in gives numpy out.

    To write a cost of your own, subclass this and define :attr:`shape`, :attr:`T` and :meth:`apply`. The solvers also
    call the members from :attr:`like` to :meth:`loaded`, which take tensors and check nothing. Those are derived
    from your three; override one where you know a faster way.

    Examples
    --------
    >>> cost = lr.costs.sqeuclidean(x, y)
    >>> cost @ np.ones(len(y))
    """

    error: float = 0.0
    """For a cost that approximates a matrix, an estimate of its relative error in the Frobenius norm."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""

    @property
    @abstractmethod
    def T(self) -> Cost:
        """The cost from targets to sources."""

    @abstractmethod
    def apply(self, values: Tensor) -> Tensor:
        """Return ``C @ values`` as a new tensor.

        Parameters
        ----------
        values
            An m x k tensor of floats on the device of :attr:`like`.

        Returns
        -------
        An n x k tensor.

        Examples
        --------
        >>> cost.apply(torch.ones(len(y), 2))
        """

    def __matmul__(self, values: ArrayLike) -> ArrayLike:
        return apply_to(self.apply, values, self.shape[1], self.like.device)

    def entries(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """Return the entries ``C[rows[i], columns[i]]``.

        Parameters
        ----------
        rows, columns
            Vectors of indices, of the same length.

        Returns
        -------
        A vector.

        Examples
        --------
        >>> cost.entries([0, 1], [5, 5])
        """
        i, j = (torch.as_tensor(index, dtype=torch.long, device=self.like.device) for index in (rows, columns))
        if i.ndim != 1 or i.shape != j.shape:
            raise ValueError("`rows` and `columns` must be vectors of one length.")
        return self.gather(i, j).cpu().numpy()

    def to_dense(self) -> Array:
        """Return the whole matrix, or raise :class:`MemoryError` if it is too large.

        Returns
        -------
        An n x m array.

        Examples
        --------
        >>> cost.to_dense().min()
        """
        require_dense(self.shape, self.like.element_size(), what="A dense cost", way_out="Use `@` or `entries`.")
        return self.dense().cpu().numpy().copy()

    def __repr__(self) -> str:
        error = f", error about {self.error:.1%}" if self.error else ""
        return f"{type(self).__name__}({self.shape[0]:,} x {self.shape[1]:,}{error})"

    @property
    def like(self) -> Tensor:
        """Any tensor with the cost's device and type; by default float32 on the CPU."""
        return torch.zeros((), dtype=torch.float32, device=CPU)

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return :meth:`entries` as a tensor.

        Parameters
        ----------
        rows, columns
            Tensors of indices, of the same length.

        Returns
        -------
        A vector.

        Examples
        --------
        >>> cost.gather(torch.arange(3), torch.arange(3))
        """
        distinct, places = columns.unique(return_inverse=True)
        result = self.like.new_empty(len(rows))
        for part in self._column_blocks(len(distinct)):
            inside = (places >= part.start) & (places < part.stop)
            result[inside] = dense_columns(self, distinct[part])[rows[inside], places[inside] - part.start]
        return result

    def dense(self) -> Tensor:
        """Return the whole matrix as a tensor, which the caller must not write to.

        Returns
        -------
        An n x m tensor.

        Examples
        --------
        >>> cost.dense().amin(1)
        """
        return dense_columns(self, torch.arange(self.shape[1], device=self.like.device))

    def take(self, rows: Index, columns: Index) -> Cost:
        """Return the cost between some sources and some targets.

        Parameters
        ----------
        rows, columns
            Each a tensor of indices, or a slice.

        Returns
        -------
        A cost.

        Examples
        --------
        >>> cost.take(slice(10), slice(None)).shape
        """
        all_rows, all_columns = (torch.arange(size, device=self.like.device) for size in self.shape)
        return _SubmatrixCost(self, all_rows[rows], all_columns[columns])

    def scaled(self, factor: float) -> Cost:
        """Return the cost times a number.

        Parameters
        ----------
        factor
            The number.

        Returns
        -------
        A cost.

        Examples
        --------
        >>> cost.scaled(0.5)
        """
        return _ConvertedCost(self, factor, self.like)

    def to(self, device: torch.device, dtype: torch.dtype) -> Cost:
        """Return the cost for tensors on another device or of another type.

        Parameters
        ----------
        device, dtype
            Those of the tensors that it will be applied to.

        Returns
        -------
        A cost.

        Examples
        --------
        >>> cost.to(torch.device("cpu"), torch.float32)
        """
        return _ConvertedCost(self, 1.0, torch.zeros((), dtype=dtype, device=device))

    def between(self, q: Tensor, r: Tensor) -> Tensor:
        """Return ``q.T @ C @ r``.

        Parameters
        ----------
        q, r
            Tensors with a row for each source and for each target.

        Returns
        -------
        A small tensor.

        Examples
        --------
        >>> cost.between(torch.ones(len(x), 1), torch.ones(len(y), 1))
        """
        return contract(q, self.apply(r))

    def apply_squared(self, masses: Tensor) -> Tensor:
        """Return ``(C * C) @ masses``. GW needs it; it may be an estimate.

        Parameters
        ----------
        masses
            A vector that is not negative, with an entry for each target.

        Returns
        -------
        A vector.

        Examples
        --------
        >>> cost.apply_squared(torch.ones(len(y)))
        """
        m = self.shape[1]
        result = masses.new_zeros(self.shape[0])
        if m <= EXACT_COLUMNS:
            for part in self._column_blocks(m):
                result += dense_columns(self, torch.arange(m, device=masses.device)[part]).square_() @ masses[part]
            return result
        # Hutchinson's estimator: with random signs, the cross terms of a squared product cancel on average.
        generator = torch.Generator().manual_seed(0)
        for part in self._column_blocks(_N_PROBES):
            bits = torch.randint(2, (m, part.stop - part.start), generator=generator, dtype=torch.int8, device=CPU)
            signs = (2 * bits - 1).to(masses)
            result += self.apply(signs * masses.sqrt()[:, None]).square_().sum(1) / _N_PROBES
        return result

    def loaded(self) -> Cost:
        """Return the cost with all its parts in memory.

        Returns
        -------
        A cost.

        Examples
        --------
        >>> cost.loaded()
        """
        return self

    def _column_blocks(self, count: int) -> list[slice]:
        return blocks(count, 32 * max(self.shape), block_bytes=LARGE_BLOCK_BYTES)


def dense_columns(cost: Cost, columns: Tensor) -> Tensor:
    """Return some columns of a cost."""
    indicator = cost.like.new_zeros(cost.shape[1], len(columns))
    indicator[columns, torch.arange(len(columns), device=columns.device)] = 1
    return cost.apply(indicator)


@dataclass(frozen=True, repr=False, eq=False)
class _SubmatrixCost(Cost):
    """Some rows and columns of another cost."""

    whole: Cost
    rows: Tensor
    columns: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def T(self) -> _SubmatrixCost:
        return _SubmatrixCost(self.whole.T, self.columns, self.rows)

    @property
    def like(self) -> Tensor:
        return self.whole.like

    def apply(self, values: Tensor) -> Tensor:
        padded = values.new_zeros(self.whole.shape[1], values.shape[1]).index_add_(0, self.columns, values)
        return self.whole.apply(padded)[self.rows]

    def scaled(self, factor: float) -> _SubmatrixCost:
        return _SubmatrixCost(self.whole.scaled(factor), self.rows, self.columns)

    def to(self, device: torch.device, dtype: torch.dtype) -> _SubmatrixCost:
        return _SubmatrixCost(self.whole.to(device, dtype), self.rows.to(device), self.columns.to(device))


@dataclass(frozen=True, repr=False, eq=False)
class _ConvertedCost(Cost):
    """A multiple of a user's cost, on another device or in another type. The operands are converted, not the cost."""

    original: Cost
    factor: float
    template: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.original.shape

    @property
    def T(self) -> _ConvertedCost:
        return _ConvertedCost(self.original.T, self.factor, self.template)

    @property
    def like(self) -> Tensor:
        return self.template

    def apply(self, values: Tensor) -> Tensor:
        return self._converted(self.original.apply(self._for_original(values)))

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        device = self.original.like.device
        return self._converted(self.original.gather(rows.to(device), columns.to(device)))

    def dense(self) -> Tensor:
        return self._converted(self.original.dense())

    def take(self, rows: Index, columns: Index) -> _ConvertedCost:
        device = self.original.like.device
        rows, columns = (index if isinstance(index, slice) else index.to(device) for index in (rows, columns))
        return _ConvertedCost(self.original.take(rows, columns), self.factor, self.template)

    def apply_squared(self, masses: Tensor) -> Tensor:
        return self.factor * self._converted(self.original.apply_squared(self._for_original(masses)))

    def _for_original(self, values: Tensor) -> Tensor:
        return converted(values, self.original.like.device, self.original.like.dtype)

    def _converted(self, values: Tensor) -> Tensor:
        return converted(values * self.factor, self.template.device, self.template.dtype)


@dataclass(frozen=True, repr=False, eq=False)
class DenseCost(Cost):
    """``C = coefficient * matrix``; the coefficient avoids a scaled copy."""

    matrix: Tensor
    coefficient: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def T(self) -> DenseCost:
        return DenseCost(self.matrix.T, self.coefficient)

    @property
    def like(self) -> Tensor:
        return self.matrix

    def apply(self, values: Tensor) -> Tensor:
        return expand(self.matrix, values).mul_(self.coefficient)

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.coefficient * self.matrix[rows, columns]

    def dense(self) -> Tensor:
        return self.matrix if self.coefficient == 1 else self.coefficient * self.matrix

    def apply_squared(self, masses: Tensor) -> Tensor:
        parts = blocks(len(self.matrix), 8 * self.shape[1])
        return torch.cat([(self.coefficient * self.matrix[rows]).square_() @ masses for rows in parts])

    def take(self, rows: Index, columns: Index) -> DenseCost:
        if isinstance(rows, Tensor) and isinstance(columns, Tensor):
            rows = rows[:, None]
        return DenseCost(self.matrix[rows, columns], self.coefficient)

    def scaled(self, factor: float) -> DenseCost:
        return DenseCost(self.matrix, self.coefficient * factor)

    def to(self, device: torch.device, dtype: torch.dtype) -> DenseCost:
        if self.matrix.element_size() > dtype.itemsize:
            # The user's units may lie outside the range of the narrower type.
            return DenseCost(self.dense().to(device, dtype))
        return DenseCost(converted(self.matrix, device, dtype), self.coefficient)


@dataclass(frozen=True, repr=False, eq=False)
class WeightedCost(Cost):
    """``diag(scales) @ inner @ diag(scales)``."""

    inner: Cost
    scales: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def T(self) -> WeightedCost:
        return WeightedCost(self.inner.T, self.scales)

    @property
    def like(self) -> Tensor:
        return self.scales

    def apply(self, values: Tensor) -> Tensor:
        return self.inner.apply(values * self.scales[:, None]).mul_(self.scales[:, None])

    def apply_squared(self, masses: Tensor) -> Tensor:
        return self.inner.apply_squared(masses * self.scales**2) * self.scales**2

    def scaled(self, factor: float) -> WeightedCost:
        return WeightedCost(self.inner.scaled(factor), self.scales)

    def to(self, device: torch.device, dtype: torch.dtype) -> WeightedCost:
        return WeightedCost(self.inner.to(device, dtype), converted(self.scales, device, dtype))


def dense(matrix: ArrayLike) -> Cost:
    """Return a cost given as an n x m matrix. The matrix is not copied.

    Parameters
    ----------
    matrix
        The cost from each source (row) to each target (column).

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.dense([[0, 1], [1, 0]]).to_dense()
    """
    return DenseCost(as_matrix(matrix, "matrix"))
