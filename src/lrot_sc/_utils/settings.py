"""The package's settings, and the progress bars that `settings.progress` turns on."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import torch

from lrot_sc._utils.validation import check_integer

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}

# Called at every step that a solver records, so that a bar moves while one pair is solved.
on_step: ContextVar[Callable[[], object]] = ContextVar("on_step", default=lambda: None)


@dataclass(slots=True)
class Settings:
    """The type of ``lrot_sc.settings``.

    Attributes
    ----------
    max_memory
        The most working memory that one step may use, in bytes or as a string such as ``"2GB"``. A step that needs
        more is split into blocks if it can be, and else refused. ``None`` means half of the machine's free memory.
    progress
        Whether problems show a progress bar.
    checks
        Whether ``solve`` runs the quick checks of its result.
    device
        What ``device="auto"`` means, such as ``"cpu"`` or ``"cuda:1"``. By default a CUDA GPU if one works, and else
        the CPU.
    n_threads
        The most threads that torch, BLAS, neighbour searches and Dask may use, also on each Dask worker. By default
        a small solve takes one, and a large one as many as torch has and the job is allowed. Each library's own
        setting is restored afterwards.
    """

    max_memory: int | float | str | None = None
    progress: bool = True
    device: str | torch.device = "auto"
    n_threads: int | None = None
    checks: bool = True

    def __setattr__(self, name: str, value: object) -> None:
        if name == "max_memory" and value is not None:
            parse_bytes(value)
        if name == "device" and value not in ("auto", "gpu"):
            parse_device(value)
        if name == "n_threads" and value is not None:
            value = check_integer("n_threads", value, at_least=1)
        object.__setattr__(self, name, value)


def parse_device(device: Any) -> torch.device:
    """Read the name of a device of a kind that the solvers run on."""
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        found = None
    if found is None or found.type not in ("cpu", "cuda", "mps"):
        raise ValueError(f"`device` must be 'auto', 'cpu', 'gpu', 'cuda', 'cuda:N' or 'mps', not {device!r}.")
    return found


def parse_bytes(size: object) -> int:
    """Read a number of bytes, or a text such as "512 MB" or "2GiB"."""
    if isinstance(size, int | float) and 1 <= size < float("inf"):
        return int(size)
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    if match is None or float(match[1]) == 0:
        raise ValueError(f"`max_memory` must be a positive number of bytes or a string such as '2GB', not {size!r}.")
    unit = 1024 ** list(_UNITS).index(match[2]) if match[3] else _UNITS[match[2]]
    return int(float(match[1]) * unit)


settings = Settings()


@contextmanager
def progress_bar(total: int, unit: str) -> Iterator[Any]:
    """Yield a tqdm bar whose clock also moves with the solver's steps."""
    with _bar(total=total, unit=unit, smoothing=0, disable=not (settings.progress and total)) as bar:
        token = on_step.set(lambda: bar.update(0))
        try:
            yield bar
        finally:
            on_step.reset(token)


@contextmanager
def running_clock(work: str, *, every: float = 1.0) -> Iterator[None]:
    """Show the elapsed time of work that has no steps to count, if it takes more than twice `every` seconds."""
    if not settings.progress:
        yield
        return
    has_ended = threading.Event()

    def show() -> None:
        if has_ended.wait(2 * every):
            return
        with _bar(desc=work, bar_format="{desc}: {elapsed}", mininterval=0, leave=False) as bar:
            while not has_ended.wait(every):
                bar.update(0)

    clock = threading.Thread(target=show, daemon=True)
    clock.start()
    try:
        yield
    finally:
        has_ended.set()
        clock.join()


def _bar(**options: Any) -> Any:
    # Without ipywidgets the notebook bar cannot be drawn, but the text one can.
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm

    return tqdm(miniters=0, **options)
