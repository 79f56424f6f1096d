"""Two modalities, matched by their inner geometry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lrot_sc import costs
from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.arrays import Array, as_tensor, reciprocal
from lrot_sc._core.checks import check_choice, check_flag, check_integer, check_number
from lrot_sc._core.docstrings import documented
from lrot_sc._core.random import sampled_rows
from lrot_sc.costs import Cost
from lrot_sc.costs._geodesic import AUTO_LANDMARKS
from lrot_sc.costs._named import COST_NAMES, named_cost
from lrot_sc.methods._base import Details, Doubt, Fit
from lrot_sc.methods._transport import Transport
from lrot_sc.prepare._kinds.modalities import TranslationArguments
from lrot_sc.prepare._kinds.two_objects import PairedData
from lrot_sc.solvers import Auto
from lrot_sc.solvers._choose import choose_matching
from lrot_sc.solvers._options import AUTO_RANK
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

# A different matching that improves on the independent plan by this share of the best's could as well be true.
NEAR_TIE = 0.97
# Rows of unit length are tried if the lengths vary by this share of their mean, as sequencing depth makes them.
_UNEVEN = 0.2
# In fewer dimensions, a row's length is too large a part of what there is to know.
_LEAST_WIDTH = 8
# All paths take several times as long as the solve beyond this many cells a side. There the form is chosen on so
# many, and paths use landmarks.
_CHOOSING_CELLS = 1500

Form = tuple[bool, int]  # whether rows have unit length, and the number of neighbours


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class GromovWasserstein(Transport):
    """Two modalities that need no feature in common: cells that are near in one should be near in the other.

    It minimises the objective of :class:`Transport`, with :math:`A` and :math:`B` the distances within each modality,
    and :math:`C` those in shared features if ``alpha`` is below 1. Of several neighbourhoods and starts it takes the
    one that removes the largest share of the independent plan's objective. It fails where clusters can be swapped
    without changing any distance, and warns if a quite different matching is nearly as good. See Scetbon et al. (2022).

    Parameters
    ----------
    cost
        The distance within a modality: ``"geodesic"``, ``"sqeuclidean"``, ``"euclidean"`` or ``"cosine"``.
    n_neighbors
        The size of a geodesic's neighbourhoods, or several to try. By default those of ``prepare``.
    normalize
        Whether to scale each cell's own features to unit length. By default both ways are tried where depth varies.
    unit_bonus
        The head start of unit length then, in the share of the objective that a matching removes. Depth gives both
        modalities a long axis that can be matched, rightly or not. The default was set on SNARE-seq.

    Examples
    --------
    >>> lr.methods.GromovWasserstein(n_neighbors=20, normalize=True)
    """

    alpha: float = 1.0
    cost: str = "geodesic"
    n_neighbors: int | Sequence[int] | None = None
    normalize: bool | None = None
    unit_bonus: float = 0.03

    _problems: ClassVar[tuple[str, ...]] = ("TranslationProblem",)

    def _checked(self) -> dict[str, Any]:
        check_choice("cost", self.cost, COST_NAMES)
        values = super()._checked() | {"unit_bonus": check_number("unit_bonus", self.unit_bonus)}
        if self.normalize is not None:
            values["normalize"] = check_flag("normalize", self.normalize)
        if self.n_neighbors is not None:
            counts = [check_integer("n_neighbors", count, at_least=1) for count in np.atleast_1d(self.n_neighbors)]
            values["n_neighbors"] = counts[0] if len(counts) == 1 else tuple(counts)
        return values

    def _run(self, data: PairedData, pair: Pair, device: torch.device) -> Fit:
        if data.features is None and self.rank == "auto" and isinstance(self.solver, Auto) and not self.refine:
            # Shapes alone place a cell only roughly, so states of few cells would fit noise.
            return replace(self, rank=min(math.isqrt(min(data.sizes)), AUTO_RANK))._run(data, pair, device)
        solved, filled = super()._run(data, pair, device)
        if "n_neighbors" not in solved.details:
            return Fit(solved, filled)
        assert isinstance(filled, GromovWasserstein)
        count = int(solved.details["n_neighbors"][0]) or self.n_neighbors
        return Fit(solved, replace(filled, n_neighbors=count, normalize=bool(solved.details["normalized"][0])))

    def _costs(self, data: PairedData, pair: Pair, device: torch.device) -> tuple[Task, Details]:
        if data.features is None and self.alpha != 1:
            raise ValueError("A linear term needs shared features: pass `joint_attr` to `prepare`, or keep alpha=1.")
        if not self.alpha:
            return _shared_task(data, pair), {}
        assert isinstance(data.arguments, TranslationArguments)
        counts = (
            np.atleast_1d(self.n_neighbors or data.arguments.n_neighbors).tolist() if self.cost == "geodesic" else [0]
        )
        x, y = (data.own_features(side) for side in pair)
        forms = [(is_unit, count) for is_unit in self._normalizations(x, y) for count in counts]
        if len(forms) > 1 and max(data.sizes) > _CHOOSING_CELLS:
            rows = np.concatenate([data.rows(side)[sampled_rows(data.sizes[side], _CHOOSING_CELLS)] for side in pair])
            forms = [self._best_form(data.restricted(rows), pair, forms, device, is_rough=True)[0]]
        (is_unit, count), task, runner_up = self._best_form(data, pair, forms, device, is_rough=False)
        details = {"n_neighbors": count, "normalized": is_unit, "runner_up_score": runner_up}
        return task, {name: np.array([value]) for name, value in details.items()}

    def _best_form(
        self, data: PairedData, pair: Pair, forms: list[Form], device: torch.device, *, is_rough: bool
    ) -> tuple[Form, Task, float]:
        """Return the form whose best start gains most, its task with that start, and how close another start is."""
        task = _shared_task(data, pair)
        x, y = (as_tensor(data.own_features(side), "features") for side in pair)
        inner = partial(self._inner_cost, device=device, is_rough=is_rough)
        candidates = (replace(task, quadratic=(inner(x, form), inner(y, form))) for form in forms)
        bonuses = [self.unit_bonus * is_unit for is_unit, _ in forms]
        index, task, runner_up = choose_matching(candidates, self._options(device), bonuses)
        return forms[index], task, runner_up

    def _columns(self, details: Details) -> dict[str, Any]:
        if "n_neighbors" not in details:
            return {}
        return {
            "n_neighbors": int(details["n_neighbors"][0]) or None,
            "normalized": "normalized" in details and bool(details["normalized"][0]),
            "runner_up": details["runner_up_score"][0],
        }

    def _doubts(self, details: Details) -> list[Doubt]:
        score = details["runner_up_score"][0] if "runner_up_score" in details else 0
        if score < NEAR_TIE:
            return []
        text = (
            f"has a quite different matching that gains {score:.0%} as much as the best. The geometry alone may "
            "not tell some clusters apart: check with markers, or give shared features in `joint_attr`."
        )
        return [Doubt(text)]

    def _normalizations(self, x: Array, y: Array) -> list[bool]:
        """Return the ways to try: with rows of unit length, without, or both."""
        if self.normalize is not None:
            return [self.normalize]
        lengths = [np.linalg.norm(points, axis=1) for points in (x, y)]
        is_uneven = any(own.std() > _UNEVEN * own.mean() for own in lengths)
        is_wide = min(x.shape[1], y.shape[1]) >= _LEAST_WIDTH
        return [True, False] if is_uneven and is_wide and self.cost == "geodesic" else [False]

    def _inner_cost(self, points: Tensor, form: Form, device: torch.device, is_rough: bool) -> Cost:
        is_unit, n_neighbors = form
        if is_unit:
            points = points * reciprocal(points.norm(dim=1, keepdim=True))
        if self.cost != "geodesic":
            return named_cost(self.cost, points, None, self.seed)
        points = points if device.type == "cpu" else (points - points[0]).to(device, torch.float32)
        n_landmarks: Any = AUTO_LANDMARKS if is_rough or len(points) > _CHOOSING_CELLS else "auto"
        return costs.geodesic(points, n_neighbors=n_neighbors, weighted=False, n_landmarks=n_landmarks, seed=self.seed)


def _shared_task(data: PairedData, pair: Pair) -> Task:
    shared = None if data.features is None else costs.sqeuclidean(*data.sides(data.features, pair))
    return Task(shared, None, *data.weights(pair))
