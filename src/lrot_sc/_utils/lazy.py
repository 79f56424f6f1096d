"""Tall matrices that Dask reads in blocks of rows, and work on a Dask cluster."""

from __future__ import annotations

import os
import socket
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor
from lrot_sc._utils.memory import blocks, budget, release_freed_memory, require_dense
from lrot_sc._utils.products import contract, expand
from lrot_sc._utils.settings import settings
from lrot_sc._utils.threads import limited_threads
from lrot_sc._utils.validation import require

Client: TypeAlias = Any  # a dask.distributed.Client
Step: TypeAlias = Callable[[Any], Any]  # from a block to a block
T = TypeVar("T")

# The size of a block of rows that one Dask task handles.
_BLOCK_BYTES = 2**25
# The least that a row is taken to need, since a block of features also becomes a block of a factor.
_FACTOR_ROW_BYTES = 400
_TASK_RETRIES = 3

# Not in Dask's configuration: that is pickled for every worker that restarts, and a client cannot be.
_client: ContextVar[Client | None] = ContextVar("client", default=None)


@contextmanager
def computing_on(client: Client | None) -> Iterator[None]:
    """Compute Dask arrays on `client`, or with Dask's present scheduler."""
    if client is None:
        yield
        return
    if not isinstance(client, require("distributed", extra="dask").Client):
        raise TypeError(f"`client` must be a dask.distributed.Client, not a {type(client).__name__}.")
    if client.status != "running":
        raise ValueError(f"`client` is {client.status}, not running.")
    token = _client.set(client)
    try:
        with large_graphs_allowed():
            yield
    finally:
        _client.reset(token)


def compute(tasks: Iterable[Any]) -> list[Any]:
    """Return the results of delayed calls or Dask arrays. A cluster retries tasks that fail."""
    client = _client.get()
    options = {"num_workers": settings.n_threads} if client is None else {"retries": _TASK_RETRIES}
    with large_graphs_allowed():
        found = list(require("dask", extra="dask").compute(*tasks, scheduler=client, **options))
    release_freed_memory()
    return found


@contextmanager
def large_graphs_allowed() -> Iterator[None]:
    """Silence Dask's advice to scatter. Scattered data is lost with its worker, while a task's data is sent again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def results(jobs: Iterable[Callable[[], T]], client: Client | None) -> Generator[T, None, None]:
    """Yield the jobs' results in order. On a cluster, only as many are submitted ahead as keep its workers busy."""
    if client is None:
        yield from (job() for job in jobs)
        return
    ahead = 2 * max(1, sum(client.nthreads().values()))
    pending = deque[Any]()
    try:
        for job in jobs:
            pending.append(client.submit(with_settings(job), pure=False))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        client.cancel(list(pending))


def with_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Return a function that brings this process's bounds on memory and threads to the worker that runs it."""
    return partial(_call_with_settings, _process(), (settings.max_memory, settings.n_threads), function)


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _call_with_settings(
    origin: tuple[str, int], bounds: tuple[Any, int | None], function: Callable[..., T], *arguments: Any
) -> T:
    if origin != _process():
        settings.max_memory, settings.n_threads = bounds
    with limited_threads():
        return function(*arguments)


def is_lazy(values: object) -> bool:
    """Whether `values` is a Dask array or a `LazyMatrix`. Dask is not imported to find out."""
    return isinstance(values, LazyMatrix) or (hasattr(values, "__dask_graph__") and hasattr(values, "to_delayed"))


def loaded(values: Any) -> Any:
    """Return a Dask array, or what anndata left on disk, in memory. Anything else is returned as it is."""
    if hasattr(values, "to_memory"):
        return values.to_memory()
    return compute([values])[0] if hasattr(values, "__dask_graph__") else values


@dataclass(frozen=True, eq=False)
class LazyMatrix:
    """A tall matrix in blocks of rows, each a numpy or CSR matrix that is computed on demand.

    A block is a Dask task followed by a chain of steps, which all run as one task. Arrays that are *aligned* have a row
    for each row of the matrix, and a function of a block gets the matching rows of them.
    """

    sources: tuple[Any, ...]
    steps: tuple[tuple[Step, ...], ...]
    sizes: tuple[int, ...]
    spans: tuple[int, ...]  # the blocks' sizes before any rows were selected
    width: int
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, values: Any, sizes: Sequence[int] | None = None) -> LazyMatrix:
        """Cut a Dask array, or one in memory, into blocks of whole rows."""
        if isinstance(values, LazyMatrix):
            return values
        if not is_lazy(values):
            values = sp.csr_matrix(values) if sp.issparse(values) else np.asarray(values)
            values = require("dask.array", extra="dask").from_array(values, chunks=-1, name=False, asarray=False)
        if np.isnan(values.shape).any():
            raise ValueError("A Dask array's shape is unknown. Call its `compute_chunk_sizes` first.")
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not values.size:
            raise ValueError(f"Expected a matrix with at least one row and column, but got shape {values.shape}.")
        values = _in_blocks(values, _block_rows(values, _row_bytes(values)) if sizes is None else tuple(sizes))
        sizes = tuple(map(int, values.chunks[0]))
        return cls(tuple(values.to_delayed().ravel()), ((),) * len(sizes), sizes, sizes, values.shape[1], values.dtype)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self), self.width

    def __len__(self) -> int:
        return sum(self.sizes)

    def __getitem__(self, rows: Array) -> LazyMatrix:
        """Select rows, which ascend and may repeat."""
        starts = np.cumsum([0, *self.sizes])
        parts = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        extended: list[tuple[Step, ...]] = [
            (*steps, partial(_selected, _compressed(part - start, size)))
            for steps, part, start, size in zip(self.steps, parts, starts, self.sizes, strict=False)
        ]
        return replace(self, steps=tuple(extended), sizes=tuple(map(len, parts)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        require_dense(
            self.shape,
            self.dtype.itemsize,
            what="This step works in memory, and a Dask array",
            way_out="Only squared Euclidean and cosine costs with solver='auto' and refine=False stay lazy.",
        )
        return np.concatenate(self.each(dense_block), dtype=dtype)

    def map(self, function: Callable[..., Any], *aligned: Any, width: int, dtype: Any = np.float32) -> LazyMatrix:
        """Return the matrix that results from applying a function to each block. Nothing is computed."""
        extended: Iterator[tuple[Step, ...]] = (
            (*steps, partial(_with_aligned, function, parts))
            for steps, parts in zip(self.steps, self._split(aligned), strict=True)
        )
        return replace(self, steps=tuple(extended), width=width, dtype=np.dtype(dtype))

    def beside(self, other: Any) -> LazyMatrix:
        """Return the matrix with the columns of another, lazy or in memory, added. Nothing is computed."""
        other = other.to_dask() if isinstance(other, LazyMatrix) else other
        right = LazyMatrix.of(other, [size for size in self.sizes if size])
        right_blocks = iter(right.tasks())
        hstack = require("dask", extra="dask").delayed(np.hstack)
        sources = tuple(None if block is None else hstack([block, next(right_blocks)]) for block in self.tasks())
        return replace(self, sources=sources, steps=((),) * len(sources), width=self.width + right.width)

    def each(self, function: Callable[..., Any], *aligned: Any) -> list[Any]:
        """Take one pass, and return the function's result for each block that has rows."""
        return compute(task for task in self.map(function, *aligned, width=0).tasks() if task is not None)

    def tasks(self) -> list[Any]:
        """Return a delayed call for each block, or None if it has no rows."""
        delayed = require("dask", extra="dask").delayed
        return [
            delayed(with_settings(partial(_apply_steps, steps)), name="lrot-sc", pure=False)(source) if size else None
            for source, steps, size in zip(self.sources, self.steps, self.sizes, strict=True)
        ]

    def to_dask(self) -> Any:
        """Return a dense Dask array."""
        tasks = zip(self.map(dense_block, width=self.width).tasks(), self.sizes, strict=True)
        return stacked([(task, size) for task, size in tasks if size], np.empty((0, self.width), self.dtype))

    def take(self, rows: Tensor) -> Tensor:
        """Return some rows in any order, in memory."""
        distinct, places = np.unique(rows.cpu().numpy(), return_inverse=True)
        return as_tensor(np.concatenate(self[distinct].each(dense_block))[places], "block")

    def contract(self, values: Tensor | LazyMatrix) -> Tensor:
        """Return ``self.T @ values`` in float64, on the host."""
        if isinstance(values, Tensor):
            return torch.from_numpy(sum(self.each(_contracted, values.cpu().numpy())))
        pairs = zip(self.tasks(), LazyMatrix.of(values.to_dask(), self.sizes).tasks(), strict=True)
        product = require("dask", extra="dask").delayed(_contracted)
        parts = compute(product(left, right) for left, right in pairs if left is not None)
        return torch.from_numpy(sum(parts))

    def times(self, small: Tensor) -> LazyMatrix:
        """Return ``self @ small``, in the type of `small`. Nothing is computed."""
        matrix = small.cpu().numpy()
        return self.map(partial(_expanded, matrix), width=matrix.shape[1], dtype=matrix.dtype)

    def expand(self, small: Tensor) -> Tensor:
        """Return ``self @ small`` in memory."""
        return torch.from_numpy(np.concatenate(self.times(small).each(dense_block)))

    def _split(self, aligned: Sequence[Array]) -> list[tuple[Array, ...]]:
        ends = np.cumsum(self.sizes)
        return [
            tuple(_collapsed(values[end - size : end]) for values in aligned)
            for end, size in zip(ends, self.sizes, strict=True)
        ]


def is_sparse(array: Any) -> bool:
    """Whether a Dask array's blocks are scipy matrices."""
    return bool(sp.issparse(require("dask.array.utils", extra="dask").meta_from_array(array)))


def in_large_blocks(array: Any) -> Any:
    """Return a sparse Dask array of factors or plans in blocks that are worth a task. Its rows have few entries."""
    rows = _block_rows(array, _FACTOR_ROW_BYTES)
    return _in_blocks(array, rows) if rows > array.chunksize[0] else array


def stacked(tasks: Sequence[tuple[Any, int]], empty: Any) -> Any:
    """Return the Dask array of delayed row blocks with their sizes. `empty` shows their width, type and form."""
    array = require("dask.array", extra="dask")
    return array.concatenate([array.from_delayed(task, (size, empty.shape[1]), meta=empty) for task, size in tasks])


def dense_block(block: Any) -> Array:
    """Return a block as a numpy array."""
    return block.toarray() if sp.issparse(block) else np.asarray(block)


def dense_tensor(block: Any) -> Tensor:
    """Return a copy of a block as a float32 tensor."""
    return torch.from_numpy(np.array(dense_block(block), dtype=np.float32))


def _in_blocks(array: Any, rows: int | tuple[int, ...]) -> Any:
    """Return a Dask array in blocks of whole rows.

    anndata's `read_lazy` reads a sparse matrix 1,000 rows at a time, and merely joining those blocks would keep a task
    for each. Its reader takes any run of rows, so it is given the larger blocks itself.
    """
    wanted = array.rechunk((rows, -1))
    reader = _sparse_reader(array)
    if reader is None or array.numblocks[1] > 1:
        return wanted
    meta = require("dask.array.utils", extra="dask").meta_from_array(array)
    return require("dask.array", extra="dask").map_blocks(reader, chunks=wanted.chunks, meta=meta)


def _sparse_reader(array: Any) -> Callable[..., Any] | None:
    """Return anndata's function that reads a block, if the array is nothing but that function's results."""
    layers = list(array.dask.layers.values())
    if len(layers) > 1:
        return None
    for argument, _ in getattr(layers[0], "indices", ()):
        if isinstance(argument, partial) and getattr(argument.func, "__name__", "") == "make_dask_chunk":
            return argument
    return None


def _row_bytes(array: Any) -> int:
    """Return the memory that one row needs. Sparse expression takes about a byte a gene."""
    return max(array.shape[1] * (1 if is_sparse(array) else array.dtype.itemsize), _FACTOR_ROW_BYTES)


def _block_rows(array: Any, row_bytes: int) -> int:
    """Return a multiple of the array's chunk size, since Dask reads chunks whole, unless that is far too large."""
    wanted = blocks(array.shape[0], row_bytes, block_bytes=_BLOCK_BYTES)[0].stop
    chunk = array.chunksize[0]
    return chunk * max(1, wanted // chunk) if chunk * row_bytes <= min(4 * _BLOCK_BYTES, budget()) else wanted


def _compressed(rows: Array, size: int) -> slice | Array:
    """Return rows in the form that is cheapest to send: a slice, a bit for each row, or the indices."""
    steps = np.diff(rows)
    if len(rows) and (steps == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    if steps.all() and 32 * len(rows) > size:
        return np.packbits(np.bincount(rows, minlength=size))
    return rows.astype(np.int32)


def _selected(rows: slice | Array, block: Any) -> Any:
    """Return the rows of a block that `_compressed` encoded."""
    if isinstance(rows, np.ndarray) and rows.dtype == np.uint8:
        rows = np.flatnonzero(np.unpackbits(rows))
    return (block.tocsr() if sp.issparse(block) else block)[rows]


def _with_aligned(function: Callable[..., Any], aligned: Sequence[Array], block: Any) -> Any:
    size = block.shape[0]
    return function(block, *(values if len(values) == size else values.repeat(size, 0) for values in aligned))


def _collapsed(values: Array) -> Array:
    """Return a single row if all are equal, as weights often are. `_with_aligned` repeats it again."""
    return values[:1].copy() if (values == values[:1]).all() else values


def _apply_steps(steps: Sequence[Step], block: Any) -> Any:
    for step in steps:
        block = step(block)
    return block


def _contracted(block: Any, values: Any) -> Array:
    return contract(as_tensor(block, "block"), as_tensor(values, "values")).double().numpy()


def _expanded(small: Array, block: Any) -> Array:
    return expand(as_tensor(block, "block"), as_tensor(small, "values")).numpy().astype(small.dtype, copy=False)
