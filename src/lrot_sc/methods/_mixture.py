"""The default between two objects that share features."""

import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import on_host
from lrot_sc._core.docstrings import documented
from lrot_sc.methods._base import Details, Doubt, Fit, Method
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.prepare._kinds.two_objects import PairedData
from lrot_sc.solvers._soft.choice import choose_setting
from lrot_sc.solvers._soft.plan import soft_plan
from lrot_sc.solvers._solve import Solved
from lrot_sc.storage._groups import Pair

# A Visium spot touches six others.
_NEIGHBORS = 6
# Below this mean correlation, the matching has predicted next to nothing of the held-out genes.
_LEAST_SCORE = 0.02
_SHOWN = ("n_partners", "epsilon", "tau_a", "centring", "smoothing", "translated", "held_out_score")


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Mixture(Method):
    """Each target is a soft average of the sources most like it, with a blur that held-out genes choose.

    Examples
    --------
    >>> mp.solve(method=lr.methods.Mixture(seed=1)).method
    """

    _problems: ClassVar[tuple[str, ...]] = ("MappingProblem", "TranslationProblem")

    def _run(self, data: PairedData, pair: Pair, device: torch.device) -> Fit:
        if data.matched is None:
            raise ValueError("A mixture needs shared features: pass `joint_attr` to `prepare`.")
        return Fit(_solve_softly(data, self.seed), self)

    def _columns(self, details: Details) -> dict[str, Any]:
        return _describe_soft(details)

    def _doubts(self, details: Details) -> list[Doubt]:
        return _doubts_of_soft(details)


def _solve_softly(data: PairedData, seed: int) -> Solved:
    """Choose the setting, and return the plan under it."""
    start = time.perf_counter()
    rng = np.random.default_rng(seed)
    with on_host():
        a, b = (_weights(weights, size) for weights, size in zip(data.weights((0, 1)), data.sizes, strict=True))
        used = a > 0
        x, y = _sides(data, "trial")
        known, measured = _sides(data, "held")
        neighbors = _neighbors(data, seed)
        unshared = _sides(data, "unshared")[0] if data.unshared is not None else x[:, :0]
        trial, held = (x[used], y), (known[used], measured)
        setting, score = choose_setting(trial, held, unshared[used], a[used], neighbors, rng)
        solved = soft_plan(_sides(data, "matched"), unshared, (a, b), neighbors, setting, rng)
    penalty = solved.details["epsilon"][0] * setting.balance / (1 - setting.balance)
    chosen = vars(setting) | {"tau_a": penalty / (1 + penalty), "held_out_score": score}
    solved = replace(solved, diagnostics=replace(solved.diagnostics, seconds=time.perf_counter() - start))
    return solved.with_details({name: np.array([value]) for name, value in chosen.items()})


def _describe_soft(details: Details) -> dict[str, Any]:
    """Return what was chosen, if the plan is a soft one."""
    if "held_out_score" not in details:
        return {}
    return {name: details[name][0] for name in _SHOWN}


def _doubts_of_soft(details: Details) -> list[Doubt]:
    """Return a doubt if a soft plan predicts nothing."""
    if "held_out_score" not in details or details["held_out_score"][0] >= _LEAST_SCORE:
        return []
    text = (
        f"predicts held-out features with a correlation of only {details['held_out_score'][0]:.2f}. That is expected "
        "if the target holds one kind of cell. Otherwise check that both objects are of the same tissue, and that "
        "their features are named alike."
    )
    return [Doubt(text)]


def _sides(data: PairedData, name: str) -> tuple[Tensor, Tensor]:
    source, target = (
        torch.from_numpy(np.ascontiguousarray(getattr(data, name)[data.rows(side)], np.float32)) for side in (0, 1)
    )
    return source, target


def _weights(weights: Array | None, size: int) -> Tensor:
    return torch.full((size,), 1 / size) if weights is None else torch.from_numpy(weights[:, 0]).float()


def _neighbors(data: PairedData, seed: int) -> Tensor:
    """Return each target's nearest others in its own space and section. In a tiny section, some of them repeat."""
    points = data.own_features(1)
    batches = data.batches[data.rows(1), 0] if data.batches is not None else np.zeros(len(points))
    neighbors = np.empty((len(points), _NEIGHBORS), dtype=np.int64)
    for batch in np.unique(batches):
        rows = np.flatnonzero(batches == batch)
        own = points[rows]
        found = nearest(own, own, _NEIGHBORS + 1)[1].numpy()
        neighbors[rows] = rows[found[:, np.arange(1, _NEIGHBORS + 1) % found.shape[1]]]
    return torch.from_numpy(neighbors)
