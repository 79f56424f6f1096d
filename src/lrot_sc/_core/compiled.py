"""Loops that numba compiles at their first call and caches on disk."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from typing import Any

from lrot_sc._core.limits import usable_cores
from lrot_sc._core.switches import Switch
from lrot_sc._core.thread_limits import limited_threads

# Sums may be reordered, so that loops are vectorised. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}

_lock = threading.Lock()
# From this many entries of a sparse or a dense problem on, a compiled loop earns back the time of its loading.
SPARSE_ENTRIES = 5 * 10**5
DENSE_ENTRIES = 5 * 10**6


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the compiled function. It releases the interpreter's lock, so threads can run it side by side.

    numba is imported only at the first call, so one such function cannot call another.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with _optional_cache.held():
            with _lock:
                loop = _loop(function)
            return loop(*arguments)

    return call


@contextmanager
def calling_numba() -> Iterator[None]:
    """Import and call a library that is built on numba, within the limit on threads and whatever its cache's state."""
    import numba

    with limited_threads(), _optional_cache.held(), ExitStack() as restore:
        # Asking numba for its number of threads starts them, so it is asked only if they may be too many.
        if usable_cores() < numba.config.NUMBA_NUM_THREADS:
            before = numba.get_num_threads()
            restore.callback(numba.set_num_threads, before)
            numba.set_num_threads(min(before, usable_cores()))
            # Starting them also resets OpenMP's number.
            restore.enter_context(limited_threads())
        yield


@cache
def _loop(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    return numba.njit(cache=True, **_OPTIONS)(function)


@Switch
def _optional_cache(undo: ExitStack) -> None:
    """Let numba compile anew when its cache fails. It has no setting for that, so three of its methods are wrapped."""
    from numba.core.caching import Cache
    from numba.core.dispatcher import Dispatcher

    # They fail if no folder is writable, if a file is damaged, and if the disk is full.
    for owner, name in ((Dispatcher, "enable_caching"), (Cache, "load_overload"), (Cache, "save_overload")):
        method = getattr(owner, name)
        if not hasattr(method, "is_forgiving"):
            undo.callback(setattr, owner, name, method)
            setattr(owner, name, _forgiving(method))


def _forgiving(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(owner: Any, *arguments: Any) -> Any:
        try:
            return method(owner, *arguments)
        except Exception:  # unpickling a damaged file can raise anything
            # An empty index lets the next save repair the cache, and points at no half-written file.
            if hasattr(owner, "flush"):
                with suppress(OSError):
                    owner.flush()
            return None

    call.is_forgiving = True  # type: ignore[attr-defined]
    return call
