"""The methods that `tune` compares."""

from collections.abc import Mapping
from typing import Any

from lrot_sc.analysis._tuning import Grid, combinations
from lrot_sc.methods import Alignment, Method, Transport
from lrot_sc.methods._base import field_names
from lrot_sc.prepare._data import Data
from lrot_sc.problems._calls import method_for


def candidates(data: Data, grid: Grid | None, fixed: Mapping[str, Any]) -> tuple[list[dict[str, Any]], list[Method]]:
    """Return the points of a grid, and for each the method that `solve` would take for it."""
    method = method_for(data, fixed, quiet=True)
    if grid is None:
        grid = {name: values for name, values in _default_grid(method, "method" in fixed).items() if name not in fixed}
    tunable = dict.fromkeys(["method", "tau", *field_names(Transport()), *field_names(method)])
    if unknown := [name for name in grid if name not in tunable]:
        raise ValueError(f"{unknown} cannot be tuned. The grid may have {', '.join(tunable)}.")

    points = combinations(grid)
    methods = []
    for point in points:
        arguments = dict(point)
        both = dict.fromkeys(("tau_a", "tau_b"), arguments.pop("tau")) if "tau" in point else {}
        methods.append(method_for(data, {**fixed, **both, **arguments}, quiet=True))
    return points, methods


def _default_grid(method: Method, is_named: bool) -> dict[str, list[Any]]:
    # The rank hardly matters to plans that are always refined.
    grid: dict[str, list[Any]] = {} if isinstance(method, Alignment) else {"rank": [10, 30, "auto"]}
    tau = getattr(method, "tau_a", None)
    if not isinstance(tau, float):
        grid["tau_a"] = [None, 0.5, 1.0]
    else:
        grid["tau_a"] = [0.5, 0.9, 1.0] if tau == 1 else [tau / 3, tau, tau**0.5]
    return {name: values for name, values in grid.items() if not is_named or name in field_names(method)}
