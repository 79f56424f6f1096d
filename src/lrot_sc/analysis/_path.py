"""The order in which two groups' cells find partners as the marginals tighten."""

from collections.abc import Sequence
from typing import Literal

from lrot_sc._core.devices import CPU
from lrot_sc.costs._sum import total
from lrot_sc.methods._rerun import is_backwards
from lrot_sc.methods._transport import Transport, task_of
from lrot_sc.prepare._data import Data
from lrot_sc.solvers import RegularizationPath, regularization_path
from lrot_sc.solvers._shared.units import cost_unit, read_weights


def path_along(
    data: Data, method: Transport, route: Sequence[int], relaxed: Literal["both", "source", "target"]
) -> RegularizationPath:
    """Return the path of a method's linear cost, priors included, between the ends of a route."""
    backwards = is_backwards(data, route)
    pair = (route[-1], route[0]) if backwards else (route[0], route[-1])
    task, _ = task_of(method, data, pair, CPU)
    assert task.cost is not None
    cost = task.cost.loaded()
    if task.prior is not None:
        # Priors are given in mean costs.
        unit = cost_unit(
            cost, read_weights(task.a, cost.shape[0], "a"), read_weights(task.b, cost.shape[1], "b"), "mean"
        )
        cost = total([cost, task.prior.scaled(unit).to(cost.like.device, cost.like.dtype)])
    if backwards:
        return regularization_path(cost.T, task.b, task.a, relaxed=relaxed)
    return regularization_path(cost, task.a, task.b, relaxed=relaxed)
