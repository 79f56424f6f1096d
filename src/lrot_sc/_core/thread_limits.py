"""Holds the libraries that we call to `usable_cores` threads. Left alone, each counts the cores of the whole host."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from lrot_sc._core.limits import usable_cores
from lrot_sc._core.settings import settings
from lrot_sc._core.switches import Switch

_this_thread = threading.local()
# The user's number of torch threads, while any of our calls runs. A thread that starts then inherits ours instead.
_users_count: list[int] = []


def has_thread_limit() -> bool:
    """Whether the user or the job allows another number of threads than the libraries would take."""
    return settings.n_threads is not None or usable_cores() < (os.cpu_count() or 1)


@contextmanager
def limited_threads(*, small: bool = False) -> Iterator[None]:
    """Set the threads of torch, and bound those of OpenMP and BLAS, for a while.

    On small tensors more threads gain little, and beside a busy process each operation waits for the slowest of them.
    """
    with ExitStack() as restore:
        restore.enter_context(_remembering.held())
        is_nested = getattr(_this_thread, "is_limited", False)
        restore.callback(setattr, _this_thread, "is_limited", is_nested)
        _this_thread.is_limited = True
        present = torch.get_num_threads()
        before = present if is_nested else _users_count[0]
        wanted = settings.n_threads or (1 if small else min(before, usable_cores()))
        restore.callback(_set_torch_threads, before)
        _set_torch_threads(wanted)
        if has_thread_limit():
            # OpenMP has a number for each thread, and BLAS one for the process.
            _lower_pools("openmp", restore)
            restore.enter_context(_blas_limit.held())
        yield


def keep_torch_on_this_thread() -> None:
    """Give one torch thread to a worker of our own pool, for good."""
    _this_thread.is_limited = True
    # The first call sets the thread up from the process's setting, so it must come before ours.
    torch.get_num_threads()
    torch.set_num_threads(1)


def _set_torch_threads(count: int) -> None:
    if count != torch.get_num_threads():
        torch.set_num_threads(count)


@Switch
def _remembering(undo: ExitStack) -> None:
    if not _users_count:
        _users_count.append(torch.get_num_threads())
        undo.callback(_users_count.clear)


@Switch
def _blas_limit(undo: ExitStack) -> None:
    _lower_pools("blas", undo)


def _lower_pools(kind: str, undo: ExitStack) -> None:
    allowed = usable_cores()
    for pool in _loaded_libraries(len(sys.modules)).lib_controllers:
        if pool.user_api == kind and (before := pool.num_threads or 1) > allowed:
            undo.callback(_resize, pool, before)
            _resize(pool, allowed)


def _resize(pool: Any, count: int) -> None:
    pool.set_num_threads(count)
    # threadpoolctl obeys only the thread that last set a limit, until that one leaves a `with` block.
    with _loaded_libraries(len(sys.modules)).select(user_api=[]).limit():
        pass


@lru_cache(maxsize=1)
def _loaded_libraries(n_modules: int) -> ThreadpoolController:
    """Search the process for thread pools. That takes as long as a tiny solve, so it is repeated only after imports."""
    return ThreadpoolController()
