"""Picks the device to compute on, and how precisely."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the device that `device` names, or raise if this machine lacks it."""
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    if device == "auto":
        return torch.device(next(kind for kind, count in counts.items() if count))
    if device == "gpu":
        device = "mps" if counts["mps"] else "cuda"
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        found = None
    if found is None or found.type not in counts:
        raise ValueError(f"`device` must be 'auto', 'cpu', 'gpu', 'cuda', 'cuda:N' or 'mps', not {device!r}.")
    if (found.index or 0) >= counts[found.type]:
        raise RuntimeError(f"The GPU {str(found)!r} was asked for, but torch finds no such device. Use device='cpu'.")
    return found


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on Apple's GPUs, which have nothing wider."""
    return torch.float32 if device.type == "mps" else torch.float64


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Keep float32 products from being rounded to TF32 or less, which would leave marginals wrong by about 1e-3."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends]
    with ExitStack() as restore:
        if not {"ieee", "none"}.issuperset(before):
            for backend, precision in zip(backends, before, strict=True):
                restore.callback(setattr, backend, "fp32_precision", precision)
            # torch has an older switch too, and raises on reading that one while the two disagree.
            with suppress(RuntimeError):
                restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        if torch.is_autocast_enabled(device.type):
            restore.enter_context(torch.autocast(device.type, enabled=False))
        yield
