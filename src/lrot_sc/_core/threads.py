"""Runs compiled loops side by side, on large shares of the work.

Each thread takes the next share when it is free. So one that the system has put aside delays only its own share, where
torch's threads would all wait for it at every operation.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

from lrot_sc._core.thread_limits import keep_torch_on_this_thread

S = TypeVar("S")
T = TypeVar("T")


def side_by_side(function: Callable[[S], T], shares: Sequence[S]) -> list[T]:
    """Return the function's result for each share, on as many threads as the present solve may use."""
    allowed = torch.get_num_threads()
    if min(allowed, len(shares)) <= 1:
        return [function(share) for share in shares]
    pool = _pool(os.getpid(), allowed)
    futures = [pool.submit(function, share) for share in shares]
    try:
        return [future.result() for future in futures]
    finally:
        # After an interruption, the shares that have not begun are dropped.
        for future in futures:
            future.cancel()


def in_blocks(function: Callable[[S], T], parts: Sequence[S], device: torch.device) -> list[T]:
    """Return the function's result for each block of torch work. A CPU's threads each take whole blocks.

    Many small operations hardly gain from being split, and a block then stays in one core's cache.
    """
    if device.type != "cpu" or len(parts) < 8:
        return [function(part) for part in parts]
    return side_by_side(function, parts)


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Return threads that are kept for later calls. A forked process has none of its parent's, so it gets its own."""
    pool = ThreadPoolExecutor(size, "lrot-sc", keep_torch_on_this_thread)
    all_started = threading.Barrier(size)
    list(pool.map(lambda _: all_started.wait(), range(size)))
    # The pool's threads have also set what torch gives to threads that start later.
    torch.set_num_threads(size)
    return pool
