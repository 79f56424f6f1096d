"""Our warnings, raised so that they point at the user's line."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its criterion."""


class UninformativePlanWarning(UserWarning):
    """A plan is close to the independent one, in which every cell has the same destinations."""


class AmbiguousMatchWarning(UserWarning):
    """Another pose or matching fits the data nearly as well as the one returned."""


class FailedCheckWarning(UserWarning):
    """A result failed one of its checks, so there may be nothing to find. ``problem.check()`` lists them."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
