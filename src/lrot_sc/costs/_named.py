"""Costs by name, for the problem classes."""

from collections.abc import Callable

from lrot_sc._core.arrays import ArrayLike
from lrot_sc.costs._base import Cost
from lrot_sc.costs._geodesic import geodesic
from lrot_sc.costs._metric import euclidean
from lrot_sc.costs._points import cosine, sqeuclidean

_EXACT: dict[str, Callable[..., Cost]] = {"sqeuclidean": sqeuclidean, "cosine": cosine}
_SAMPLED: dict[str, Callable[..., Cost]] = {"euclidean": euclidean, "geodesic": geodesic}
COST_NAMES = (*_EXACT, *_SAMPLED)


def named_cost(name: str, x: ArrayLike, y: ArrayLike | None, seed: int) -> Cost:
    """Return the cost of that name, with its default options."""
    return _EXACT[name](x, y) if name in _EXACT else _SAMPLED[name](x, y, seed=seed)
