"""Tries a read again. Network file systems and servers fail now and then, and work a moment later."""

import time
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar

T = TypeVar("T")

# Seconds to wait before each new try: long enough in all for a rate limit to lift, short enough to wait for.
PAUSES = (0.2, 1.0, 4.0)
_LONGEST_PAUSE = 60.0


def retrying(read: Callable[[], T]) -> T:
    """Return what `read` returns, trying again after an error that may pass."""
    for pause in PAUSES:
        try:
            return read()
        except OSError as error:
            if not may_pass(error):
                raise
            time.sleep(max(pause, _pause_asked_for(error)))
    return read()


def may_pass(error: OSError) -> bool:
    """Whether another try could succeed. A missing file or a refused request stays so."""
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status is not None:
        return status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS) or status >= 500
    return not isinstance(error, FileNotFoundError | PermissionError)


def _pause_asked_for(error: OSError) -> float:
    headers = getattr(getattr(error, "response", None), "headers", None) or {}
    seconds = str(headers.get("Retry-After", ""))
    return min(float(seconds), _LONGEST_PAUSE) if seconds.isdigit() else 0.0
