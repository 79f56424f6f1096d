"""The default between two objects that share features: a soft plan, with its setting chosen on held-out genes."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import on_host
from lrot_sc.models._base import Details, Doubt, Request
from lrot_sc.models._inputs import Inputs
from lrot_sc.models._paired import own_features
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._soft.choice import choose_setting
from lrot_sc.solvers._soft.plan import soft_plan
from lrot_sc.solvers._solve import Solved

# A Visium spot touches six others.
_NEIGHBORS = 6
# Below this mean correlation, the matching has predicted next to nothing of the held-out genes.
_LEAST_SCORE = 0.02
_SHOWN = ("n_partners", "epsilon", "tau_a", "centring", "smoothing", "translated", "held_out_score")


def soft_if_open(options: Options, request: Request, inputs: Inputs) -> Options:
    """Mark the options as chosen from the data, unless the user named any that shapes the plan."""
    is_open = replace(request, device="auto", seed=0) == Request()
    return replace(options, chosen=("tau_a", "epsilon")) if is_open and inputs.has("matched") else options


def solve_softly(inputs: Inputs, options: Options) -> Solved:
    """Choose the setting, and return the plan under it."""
    start = time.perf_counter()
    rng = np.random.default_rng(options.seed)
    with on_host():
        a, b = (_weights(weights, size) for weights, size in zip(inputs.weights((0, 1)), inputs.sizes, strict=True))
        used = a > 0
        x, y = _sides(inputs, "trial")
        known, measured = _sides(inputs, "held")
        neighbors = _neighbors(inputs, options.seed)
        unshared = _sides(inputs, "unshared")[0] if inputs.has("unshared") else x[:, :0]
        trial, held = (x[used], y), (known[used], measured)
        setting, score = choose_setting(trial, held, unshared[used], a[used], neighbors, rng)
        solved = soft_plan(_sides(inputs, "matched"), unshared, (a, b), neighbors, setting, rng)
    penalty = solved.details["epsilon"][0] * setting.balance / (1 - setting.balance)
    chosen = vars(setting) | {"tau_a": penalty / (1 + penalty), "held_out_score": score}
    solved = replace(solved, diagnostics=replace(solved.diagnostics, seconds=time.perf_counter() - start))
    return solved.with_details({name: np.array([value]) for name, value in chosen.items()})


def describe_soft(details: Details) -> dict[str, Any]:
    """Return what was chosen, if the plan is a soft one."""
    if "held_out_score" not in details:
        return {}
    return {name: details[name][0] for name in _SHOWN}


def doubts_of_soft(details: Details) -> list[Doubt]:
    """Return a doubt if a soft plan predicts nothing."""
    if "held_out_score" not in details or details["held_out_score"][0] >= _LEAST_SCORE:
        return []
    text = (
        f"predicts held-out features with a correlation of only {details['held_out_score'][0]:.2f}. That is expected "
        "if the target holds one kind of cell. Otherwise check that both objects are of the same tissue, and that "
        "their features are named alike."
    )
    return [Doubt(text)]


def _sides(inputs: Inputs, name: str) -> tuple[Tensor, Tensor]:
    source, target = (torch.from_numpy(np.ascontiguousarray(inputs.of(name, side), np.float32)) for side in (0, 1))
    return source, target


def _weights(weights: Array | None, size: int) -> Tensor:
    return torch.full((size,), 1 / size) if weights is None else torch.from_numpy(weights[:, 0]).float()


def _neighbors(inputs: Inputs, seed: int) -> Tensor:
    """Return each target's nearest others in its own space and section. In a tiny section, some of them repeat."""
    points = own_features(inputs, 1)
    batches = inputs.of("batches", 1)[:, 0] if inputs.has("batches") else np.zeros(len(points))
    neighbors = np.empty((len(points), _NEIGHBORS), dtype=np.int64)
    for batch in np.unique(batches):
        rows = np.flatnonzero(batches == batch)
        own = points[rows]
        found = nearest(own, own, _NEIGHBORS + 1)[1].numpy()
        neighbors[rows] = rows[found[:, np.arange(1, _NEIGHBORS + 1) % found.shape[1]]]
    return torch.from_numpy(neighbors)
