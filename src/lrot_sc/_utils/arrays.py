"""Conversions between numpy and torch, and small operations on arrays."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from torch import Tensor

from lrot_sc._utils.devices import widest_float

Array: TypeAlias = NDArray[Any]
ArrayLike: TypeAlias = Any  # a numpy array, a tensor, a scipy sparse matrix, a frame or nested lists

# Masses of total 1 can be multiplied by a factor in this range without leaving the range of float32.
_FLOAT32_SAFE_FACTORS = (1e-6, 1e18)


def as_tensor(values: ArrayLike, name: str) -> Tensor:
    """Return `values` as a float32 or float64 tensor, sharing memory where possible. Never write to the result."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise TypeError(f"`{name}` must hold real numbers, not {values.dtype}.")
        values = values.detach()
        if values.dtype in (torch.float32, torch.float64):
            return values
        return values.to(torch.float32 if values.is_floating_point() else widest_float(values.device))
    array = values.toarray() if sp.issparse(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers, not {array.dtype}.")
    array = array.astype(np.float32 if np.can_cast(array.dtype, np.float32) else np.float64, copy=False)
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:  # changing the warnings' filters is not safe in Dask's threads
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def as_matrix(values: ArrayLike, name: str) -> Tensor:
    """Return a finite, non-empty matrix. A vector becomes one column."""
    matrix = as_tensor(values, name)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or not matrix.numel():
        raise ValueError(f"`{name}` must be a matrix with at least one row and column, not {tuple(matrix.shape)}.")
    row = first_non_finite_row(matrix)
    if row is not None:
        raise ValueError(f"`{name}` has a NaN or an infinite value, first in row {row}.")
    return matrix


def first_non_finite_row(matrix: Tensor) -> int | None:
    """Return the first row that holds a NaN or an infinity."""
    if torch.isfinite(matrix.sum()):
        return None
    rows = torch.nonzero(~torch.isfinite(matrix).reshape(len(matrix), -1).all(1))
    return int(rows[0]) if len(rows) else None


def apply_to(operator: Callable[[Tensor], Tensor], values: ArrayLike, n_rows: int, device: torch.device) -> ArrayLike:
    """Apply an operator on matrices to a user's vector or matrix. A tensor gives a tensor, anything else numpy."""
    tensor = as_tensor(values, "values")
    if tensor.ndim not in (1, 2) or len(tensor) != n_rows:
        raise ValueError(f"Expected a vector or a matrix with {n_rows} rows, but got shape {tuple(tensor.shape)}.")
    dtype = torch.float32 if device.type == "mps" else tensor.dtype
    result = operator((tensor[:, None] if tensor.ndim == 1 else tensor).to(device, dtype))
    result = result[:, 0] if tensor.ndim == 1 else result
    if not isinstance(values, Tensor):
        return result.cpu().numpy()
    return result.to(values.device, torch.float32 if values.is_mps else result.dtype)


def converted(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return ``tensor.to(device, dtype)``. From MPS, a tensor must reach the host before it can become float64."""
    return (tensor.to(device) if tensor.is_mps else tensor).to(device, dtype)


def median(values: Tensor, dim: int) -> Tensor:
    """Return the lower median along an axis, which is kept, and ignore NaN.

    ``Tensor.median(dim)`` raises on CUDA under ``torch.use_deterministic_algorithms``.
    """
    return values.nanquantile(0.5, dim, keepdim=True, interpolation="lower")


def cumulative_sum(values: Tensor, dim: int) -> Tensor:
    """Return ``values.cumsum(dim)``. If torch must be deterministic, CUDA refuses floats, so the host adds them."""
    if values.is_cuda and torch.are_deterministic_algorithms_enabled():
        return values.cpu().cumsum(dim).to(values.device)
    return values.cumsum(dim)


def reciprocal(mass: Tensor) -> Tensor:
    """Return ``1 / mass``, and 0 where there is no mass."""
    tiny = torch.finfo(mass.dtype).tiny
    return torch.where(mass > tiny, 1 / mass.clamp(min=tiny), 0)


def to_host(tensor: Tensor) -> Array:
    """Return a small tensor as a float64 numpy array."""
    return tensor.cpu().numpy().astype(np.float64)


def rescale(mass: Tensor, factor: float) -> Tensor:
    """Return ``mass * factor`` for a tensor on the host, in float64 if float32 could not hold it."""
    if factor == 1:
        return mass
    low, high = _FLOAT32_SAFE_FACTORS
    return (mass if low < factor < high else mass.double()) * factor


def compact(matrix: Array) -> Array:
    """Return float32 where that loses nothing, so that equal values give equal plans whatever their type."""
    with np.errstate(over="ignore"):
        narrow = np.ascontiguousarray(matrix, dtype=np.float32)
    if np.can_cast(matrix.dtype, np.float32) or np.array_equal(narrow, matrix, equal_nan=True):
        return narrow
    return np.ascontiguousarray(matrix, dtype=np.float64)


def shares(values: Array, axis: int) -> Array:
    """Scale to a sum of 1 along an axis. What has no mass stays 0."""
    totals = values.sum(axis, keepdims=True, dtype=np.float64)
    return values / np.where(totals > 0, totals, 1)


@contextmanager
def global_seed_kept() -> Iterator[None]:
    """Restore numpy's global generator afterwards. Some of scanpy's functions seed it, and others draw from it."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def sampled_rows(n: int, most: int) -> Array:
    """Return at most `most` of `n` rows in ascending order, the same ones at every call.

    Every k-th row would not do: rows may follow a pattern with that period.
    """
    return np.arange(n) if n <= most else np.sort(np.random.default_rng(0).choice(n, most, replace=False))


def crosstab(rows: Array, columns: Array, shape: tuple[int, int] | None = None, weights: Array | float = 1.0) -> Array:
    """Return how many cells, or how much of their weight, each pair of codes has. A code of -1 counts as the last."""
    table = np.zeros(shape or (int(rows.max()) + 1, int(columns.max()) + 1))
    np.add.at(table, (rows, columns), weights)
    return table
