"""Keeps blockwise steps within the memory budget, and refuses dense ones that cannot be."""

import ctypes
import sys
from collections.abc import Sequence

import numpy as np
import psutil
import torch
from torch import Tensor

from lrot_sc._utils.devices import CPU
from lrot_sc._utils.settings import parse_bytes, settings

# The float32 entries in a cache line, or in the widest vector register.
LINE_ENTRIES = 16
# What a compiled loop works on at once: half of one core's second-level cache.
TILE_BYTES = 2**19
# What a step of torch, or a thread, takes at once: a few milliseconds of work. Larger blocks are no faster.
BLOCK_BYTES = 2**23
# For steps with a fixed cost for each block, such as a pass over a whole plan or the launch of a GPU kernel.
LARGE_BLOCK_BYTES = 2**28


def budget() -> int:
    """Return the bytes that one step may use."""
    if settings.max_memory is None:
        return int(psutil.virtual_memory().available) // 2
    return parse_bytes(settings.max_memory)


def fits(n_bytes: int) -> bool:
    """Whether a step may use this many bytes. Asking the system takes a millisecond, so one block always fits."""
    return (settings.max_memory is None and n_bytes <= BLOCK_BYTES) or n_bytes <= budget()


def device_budget(device: torch.device) -> int:
    """Return the bytes that one step may use on a device."""
    if device.type == "cpu":
        return budget()
    if device.type == "mps":  # which shares the host's memory
        free = int(psutil.virtual_memory().available)
    else:
        # torch 2.4 refuses a CUDA device with no index, but takes None for it.
        cached = torch.cuda.memory_reserved(device.index) - torch.cuda.memory_allocated(device.index)
        # The driver counts torch's cache as used, but torch hands it out again.
        free = torch.cuda.mem_get_info(device.index)[0] + cached
    return free // 2 if settings.max_memory is None else min(free // 2, budget())


def release_freed_memory() -> None:
    """Give back to the system what Linux's C library holds on to. After a pass over blocks, that can be 0.3 GB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def tall_empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Return an empty tensor. On the CPU numpy allocates it, as its huge pages make the first write much faster."""
    if not like.is_cpu:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, np.float64 if like.dtype == torch.float64 else np.float32))


def blocks(
    n: int, row_bytes: int, *, block_bytes: int = BLOCK_BYTES, device: torch.device | None = None
) -> list[slice]:
    """Split `n` rows, each of which needs `row_bytes` of working memory, into nearly equal blocks."""
    if device is not None and device.type != "cpu":
        block_bytes = max(block_bytes, LARGE_BLOCK_BYTES)
    if settings.max_memory is not None:
        block_bytes = min(block_bytes, budget())
    count = max(1, -(-n // max(1, block_bytes // max(1, row_bytes))))
    size = max(1, -(-n // count))
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def require_dense(
    shape: tuple[int, int], entry_bytes: int, *, what: str, way_out: str, device: torch.device = CPU
) -> None:
    """Raise `MemoryError` unless `entry_bytes` for each entry of `shape` fit the budget of the device."""
    needed = shape[0] * shape[1] * entry_bytes
    allowed = device_budget(device)
    if needed > allowed:
        limit = "(`lrot_sc.settings.max_memory`)"
        if device.type != "cpu":
            limit = "on the GPU (half its free memory, and at most `lrot_sc.settings.max_memory`)"
            way_out += " The host may have more room: pass device='cpu'."
        raise MemoryError(
            f"{what} of {shape[0]:,} x {shape[1]:,} needs {_format_bytes(needed)}, and {_format_bytes(allowed)} are "
            f"allowed {limit}. {way_out}"
        )


def _format_bytes(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
