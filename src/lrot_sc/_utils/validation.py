"""Checks of arguments and of optional packages, and the package's warnings."""

import difflib
import inspect
import math
import warnings
from collections.abc import Collection, Iterable
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parents[1])
# The number of similar keys that an error suggests.
_N_SUGGESTIONS = 6


def check_number(
    name: str, value: object, *, above: float = -math.inf, at_least: float = -math.inf, at_most: float = math.inf
) -> float:
    """Return `value` as a finite float within the bounds."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and number > above and at_least <= number <= at_most):
        bounds = {"above": above, "at least": at_least, "at most": at_most}
        wanted = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if math.isfinite(bound))
        raise ValueError(f"`{name}` must be {wanted or 'finite'}, not {value!r}.")
    return number


def check_integer(name: str, value: object, *, at_least: int) -> int:
    """Return `value` as an int."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if int(value) < at_least:
        raise ValueError(f"`{name}` must be at least {at_least}, not {value}.")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool."""
    if value not in (True, False):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[str | None]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


class MissingKeyError(KeyError):
    """A `KeyError` whose message prints as a sentence, and lists the nearest keys that exist."""

    def __init__(self, key: object, place: str, present: Iterable[object] = ()) -> None:
        names = [str(name) for name in present]
        nearest = sorted(names, key=lambda name: -difflib.SequenceMatcher(None, str(key).lower(), name.lower()).ratio())
        nearest = nearest[:_N_SUGGESTIONS]
        hint = f"The nearest: {', '.join(map(repr, nearest))}." if names else "There is nothing there."
        super().__init__(key, place, nearest)
        self._message = f"{key!r} is not in {place}. {hint}"

    def __str__(self) -> str:
        return self._message


def require(module: str, *, extra: str) -> Any:
    """Return the module, or raise an error that names the extra. One that is there but fails to import says why."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise ImportError(
            f"This needs {module}. Install lrot-sc with its `{extra}` extra; in a clone: pip install '.[{extra}]'."
        ) from error


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its criterion."""


class UninformativePlanWarning(UserWarning):
    """A plan is close to the independent one, in which every cell has the same destinations.

    Its ``diagnostics.dependence`` is then below 0.05.
    """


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
        level += 1
    warnings.warn(message, category, stacklevel=level)
