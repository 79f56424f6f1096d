"""Limits the threads of the libraries that we call, and runs blocks of work and compiled loops in a thread pool."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

from lrot_sc._utils.settings import settings

S = TypeVar("S")
T = TypeVar("T")

# Sums may be reordered, so that loops are vectorised. Infinities keep their meaning.
_NUMBA_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}

# From this many entries of a sparse or a dense problem on, a compiled loop saves more time than it takes to load.
SPARSE_ENTRIES = 5 * 10**5
DENSE_ENTRIES = 5 * 10**6
# With fewer blocks than this, torch's own threads are better used within each block.
_MIN_PARALLEL_BLOCKS = 8


def usable_cores() -> int:
    """Return how many threads a step may use."""
    return settings.n_threads or _cpu_count()


@cache
def _cpu_count() -> int:
    import joblib

    return int(joblib.cpu_count())


@contextmanager
def limited_threads(*, small: bool = False) -> Iterator[None]:
    """Set the number of torch's threads within the context. `settings.n_threads` also limits OpenMP and BLAS.

    On small tensors more threads gain little, and beside a busy process each operation waits for the slowest of them.
    """
    before = torch.get_num_threads()
    wanted = settings.n_threads or (1 if small else min(before, usable_cores()))
    try:
        with threadpool_limits(wanted) if settings.n_threads else nullcontext():
            _set_torch_threads(wanted)
            yield
    finally:
        _set_torch_threads(before)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep numpy on one thread. After a small product its idle threads spin, and take the cores from torch's."""
    with threadpool_limits(1, "blas"):
        yield


def _set_torch_threads(count: int) -> None:
    if count != torch.get_num_threads():
        torch.set_num_threads(count)


def parallel_map(function: Callable[[S], T], tasks: Sequence[S]) -> list[T]:
    """Return the function's result for each task, on as many threads as the present solve may use.

    Each thread takes the next task when it is free, so a slow one delays only its own. torch's threads would all wait
    for it at every operation.
    """
    allowed = torch.get_num_threads()
    if min(allowed, len(tasks)) <= 1:
        return [function(task) for task in tasks]
    return list(_pool(os.getpid(), allowed).map(function, tasks))


def in_blocks(function: Callable[[S], T], parts: Sequence[S], device: torch.device) -> list[T]:
    """Return the function's result for each block of torch work. A CPU's threads each take whole blocks.

    Many small operations hardly gain from being split, and a block then stays in one core's cache.
    """
    if device.type != "cpu" or len(parts) < _MIN_PARALLEL_BLOCKS:
        return [function(part) for part in parts]
    return parallel_map(function, parts)


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Return threads that are kept for later calls. A forked process has none of its parent's, so it gets its own."""
    pool = ThreadPoolExecutor(size, "lrot-sc", _set_torch_threads, (1,))
    all_started = threading.Barrier(size)
    list(pool.map(lambda _: all_started.wait(), range(size)))
    # The pool's threads have also set what torch gives to threads that start later.
    torch.set_num_threads(size)
    return pool


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the compiled function. It releases the interpreter's lock, so threads can run it in parallel.

    numba is imported only at the first call, so one such function cannot call another.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return _jitted(function)(*arguments)

    return call


@cache
def _jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    return numba.njit(cache=True, **_NUMBA_OPTIONS)(function)
