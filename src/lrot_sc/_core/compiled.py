"""Loops that numba compiles at their first call and caches on disk."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

# Sums may be reordered, so that loops are vectorised. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}

_lock = threading.Lock()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the compiled function. It releases the interpreter's lock, so threads can run it side by side.

    numba is imported only at the first call, so one such function cannot call another.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with _lock:
            loop = _loop(function)
        return loop(*arguments)

    return call


@cache
def _loop(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # No folder for the cache is writable, as in some containers.
        return numba.njit(**_OPTIONS)(function)
