"""Picks the device to compute on, and sets torch up for a solve without changing the user's settings for good."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import torch

from lrot_sc._utils.settings import parse_device, settings
from lrot_sc._utils.threads import limited_threads
from lrot_sc._utils.validation import warn

# Name it in every call that makes a tensor on the host: the user may have given torch another default device.
CPU = torch.device("cpu")

# Before this version, MPS lacks some operators that the solvers use.
_OLDEST_TORCH_FOR_MPS = "2.10"


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the device that `device` names, or raise if this machine cannot use it."""
    if device == "auto":
        device = settings.device
    if device == "auto":
        return _best_device()
    if device == "gpu":
        device = "mps" if torch.backends.mps.is_available() else "cuda"
    found = parse_device(device)
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    if (found.index or 0) >= counts[found.type]:
        raise RuntimeError(f"The GPU {str(found)!r} was asked for, but torch finds no such device. Use device='cpu'.")
    if found.type != "cpu" and (error := _device_error(found)):
        raise RuntimeError(f"The GPU {str(found)!r} was asked for, but does not work ({error}). Use device='cpu'.")
    return found


def _best_device() -> torch.device:
    """Return CUDA if it works, and else the CPU. MPS has too many known bugs to be a default."""
    if not torch.cuda.device_count():
        return CPU
    cuda = torch.device("cuda")
    if error := _device_error(cuda):
        warn(
            f"There is a GPU, but this torch cannot use it ({error}), so the CPU is used. Install a torch that suits "
            "the card and its driver, or set `lrot_sc.settings.device = 'cpu'`."
        )
        return CPU
    return cuda


def _device_error(device: torch.device) -> str | None:
    """Try a product, and return its error, if any. torch also counts cards that it has no kernels or driver for."""
    if device.type == "mps" and torch.__version__ < _OLDEST_TORCH_FOR_MPS and not _mps_falls_back():
        return f"it needs torch {_OLDEST_TORCH_FOR_MPS}, or PYTORCH_ENABLE_MPS_FALLBACK=1 in the environment"
    try:
        matrix = torch.ones(2, 2, dtype=torch.float32, device=device)
        float((matrix @ matrix).exp().sum())
    except Exception as error:
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None


def _mps_falls_back() -> bool:
    """Whether torch runs on the CPU the operators that MPS lacks."""
    return os.environ.get("PYTORCH_ENABLE_MPS_FALLBACK", "0") != "0"


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on Apple's GPUs, which have nothing wider."""
    return torch.float32 if device.type == "mps" else torch.float64


def for_factoring(matrix: torch.Tensor) -> torch.Tensor:
    """Return a matrix where it is best factored: on its device, or on the host for MPS, which lacks float64."""
    return matrix.cpu() if matrix.is_mps else matrix


@contextmanager
def working_on(device: torch.device, *, small: bool = False) -> Iterator[None]:
    """Compute at full precision, on no more threads than the process has cores.

    New tensors are made on the host and in float32, whatever defaults the user has given torch. A GPU that runs out
    of memory ends in a `MemoryError`.
    """
    with limited_threads(small=small), ExitStack() as restore:
        if torch.empty(0).device != CPU:
            restore.enter_context(CPU)
        if (dtype := torch.get_default_dtype()) != torch.float32:
            restore.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            restore.enter_context(torch.autocast(device.type, enabled=False))
        _use_exact_products(restore)
        try:
            yield
        except RuntimeError as error:
            # Only CUDA's allocator has a class for this. Its driver and MPS raise a plain error with the same words.
            if "out of memory" not in str(error):
                raise
            raise MemoryError(
                "The GPU ran out of memory. Free some of it, lower `rank`, or pass device='cpu'."
            ) from error


def on_host() -> AbstractContextManager[None]:
    """Work on the CPU."""
    return working_on(CPU)


def _use_exact_products(undo: ExitStack) -> None:
    """Keep float32 products from being rounded to TF32 or less, which would leave marginals wrong by about 1e-3."""
    # From 2.9 on, torch has a switch for each backend beside its one general switch.
    has_backend_switches = hasattr(torch.backends, "fp32_precision")
    backends: list[Any] = []
    if has_backend_switches:
        backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    before = [backend.fp32_precision for backend in backends] or [torch.get_float32_matmul_precision()]
    if {"ieee", "none", "highest"}.issuperset(before):
        return
    for backend, precision in zip(backends, before, strict=False):
        undo.callback(setattr, backend, "fp32_precision", precision)
    # Reading the general switch raises while it disagrees with the others.
    with suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
