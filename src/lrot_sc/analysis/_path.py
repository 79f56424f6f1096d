"""The order in which two groups' cells find partners as the marginals tighten."""

from collections.abc import Sequence
from typing import Literal

from lrot_sc.models._base import Request
from lrot_sc.models._inputs import Inputs
from lrot_sc.models._rerun import is_backwards
from lrot_sc.solvers import RegularizationPath, regularization_path


def path_along(
    inputs: Inputs, route: Sequence[int], relaxed: Literal["both", "source", "target"]
) -> RegularizationPath:
    """Return the path of the linear cost between the ends of a route."""
    backwards = is_backwards(inputs, route)
    pair = (route[-1], route[0]) if backwards else (route[0], route[-1])
    task, _ = inputs.model.task(inputs, pair, inputs.model.options(Request(alpha=0, device="cpu"), inputs))
    assert task.cost is not None
    if backwards:
        return regularization_path(task.cost.T, task.b, task.a, relaxed=relaxed)
    return regularization_path(task.cost, task.a, task.b, relaxed=relaxed)
