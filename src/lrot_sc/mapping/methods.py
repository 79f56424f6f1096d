"""The methods between two objects: a mixture where they share features, and Gromov-Wasserstein where not."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, reciprocal, sampled_rows
from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.neighbors import others_near
from lrot_sc._utils.validation import check_choice, check_flag, check_integer, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.method import Description, Details, Doubt, Fit, Method
from lrot_sc.base.transport import Transport, costs_between
from lrot_sc.io.groups import Pair
from lrot_sc.mapping.data import PairedData, TranslationArguments
from lrot_sc.mapping.matching import Setting, choose_setting, soft_plan
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import sqeuclidean
from lrot_sc.ot.metric_costs import AUTO_LANDMARKS, COST_NAMES, geodesic, named_cost
from lrot_sc.ot.options import AUTO_RANK, Task
from lrot_sc.ot.solve import choose_matching


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Mixture(Method):
    r"""Each spot or cell is a mixture of the reference's cells, seen through a factor for each gene and its own depth.

    ``prepare`` takes both sides to one depth, and gives each gene the mean and spread that it has in the matched cells.
    The shares :math:`p` of a target :math:`y` in its nearest sources :math:`x_i` then minimise

    .. math::

        \langle c, p \rangle / \varepsilon + \mathrm{KL}(p \mid a)
        + \frac{\kappa}{2} \| y - \sum_i p_i x_i \|^2.

    That is entropic transport with a relaxed marginal on the sources, plus the cost of weak transport (Gozlan et al.
    2017), which asks that the partners average to the target. A field is one value, or several to try, with the
    plainest first. Of those, the one is taken under which the partners best predict genes that the matching does not
    see.

    Shares of cell types are fitted to the counts themselves, as a regression on states of each type (Chapel et al.
    2021), with the genes' factors estimated as in RCTD (Cable et al. 2022).

    It fails where the technologies differ *and* the section holds a small part of the reference's types, because a
    gene's factor and the composition can then stand in for each other.

    Parameters
    ----------
    n_partners
        The sources that a target may mix. The last of them sets its :math:`\varepsilon`.
    length_power
        The features are divided by this power of their length. At 1, only their directions are compared.
    centring
        :math:`\kappa`.
    balance
        :math:`\rho / (\rho + \varepsilon)` of the sources' marginal. At 0 it is free.
    smoothing
        The share of a spot's mass that follows its six neighbours.

    Examples
    --------
    >>> mp.solve(method=lr.methods.Mixture(smoothing=0)).method
    """

    n_partners: int | Sequence[int] = (8, 16, 32, 64, 128, 256)
    length_power: float | Sequence[float] = (1.0, 0.5)
    centring: float | Sequence[float] = (0.0, 8.0, 30.0, 120.0)
    balance: float | Sequence[float] = (0.0, 0.5, 0.8)
    smoothing: float | Sequence[float] = (0.0, 0.15, 0.3, 0.5, 0.75)

    def _description(self) -> Description:
        return Description(
            "Each target was modelled as a mixture of reference cells by entropic transport with a barycentric cost, "
            "whose parameters were chosen on held-out genes",
            [_references.REGRESSION],
        )

    def _default_grid(self) -> dict[str, list[Any]]:
        return {"n_partners": [8, 64, None], "balance": [0.0, 0.8, None]}

    def _checked(self) -> dict[str, Any]:
        values = super()._checked()
        for name, given in self._grid().items():
            most = np.inf if name == "centring" else 1
            tried = tuple(
                check_integer(name, value, at_least=1)
                if name == "n_partners"
                else check_number(name, value, at_least=0, at_most=most)
                for value in given
            )
            if not tried:
                raise ValueError(f"`{name}` is empty.")
            values[name] = tried if len(tried) > 1 else tried[0]
        return values

    def _grid(self) -> dict[str, Sequence[Any]]:
        """Return the values to try for each field. None stands for the default's."""
        given = {own.name: getattr(self, own.name) for own in fields(Setting)}
        return {
            name: np.array(getattr(Mixture, name) if value is None else value, object, ndmin=1).tolist()
            for name, value in given.items()
        }

    def _run(self, data: PairedData, pair: Pair, device: torch.device) -> Fit:
        if data.matched is None:
            raise ValueError("A mixture needs shared features: pass `joint_attr` to `prepare`.")
        start = time.perf_counter()
        a, b = (
            torch.from_numpy(np.full(size, 1 / size) if own is None else own[:, 0]).to(device, torch.float32)
            for own, size in zip(data.weights(pair), data.sizes, strict=True)
        )
        (x, y), (known, measured) = sides_of(data, "trial", device), sides_of(data, "held", device)
        neighbors = _neighbors(data, device)
        used = a > 0
        rng = np.random.default_rng(self.seed)
        setting, score = choose_setting((x[used], y), (known[used], measured), a[used], neighbors, self._grid(), rng)
        solved = soft_plan(sides_of(data, "matched", device), (a, b), neighbors, setting)
        solved = replace(solved, diagnostics=replace(solved.diagnostics, seconds=time.perf_counter() - start))
        chosen = asdict(setting) | {"held_out_score": score}
        details = {name: np.array([value]) for name, value in chosen.items()}
        return Fit(solved.with_details(details), replace(self, **asdict(setting)))

    def _columns(self, details: Details) -> dict[str, Any]:
        shown = {name: details[name][0] for name in ("n_partners", "epsilon", "centring", "smoothing")}
        penalty = shown["epsilon"] * details["balance"][0] / max(1 - details["balance"][0], 1e-9)
        return shown | {
            "tau_a": penalty / (1 + penalty),
            "translated": False,
            "held_out_score": details["held_out_score"][0],
        }


def sides_of(data: PairedData, name: str, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the sources' and the targets' rows of one of the arrays."""
    first, second = (torch.from_numpy(own).to(device, torch.float32) for own in data.sides(getattr(data, name), (0, 1)))
    return first, second


def _neighbors(data: PairedData, device: torch.device) -> Tensor | None:
    """Return each target's six nearest others in its own space and section, as a Visium spot has."""
    points = data.own_features(1)
    # Neighbours in the very genes that are held out would seem to predict them.
    arguments = data.arguments
    if not points.shape[1] or getattr(arguments, "target_attr", None) == arguments.joint_attr:
        return None
    batches = data.batches[data.rows(1), 0] if data.batches is not None else np.zeros(len(points))
    neighbors = torch.empty(len(points), 6, dtype=torch.long, device=device)
    for batch in np.unique(batches):
        rows = np.flatnonzero(batches == batch)
        own = torch.from_numpy(points[rows] - points[rows].mean(0)).to(device, torch.float32)
        on_device = torch.from_numpy(rows).to(device)
        neighbors[on_device] = on_device[others_near(own, 6)]
    return neighbors


@costs_between.register
def _cells_and_section(data: PairedData, pair: Pair, alpha: float, seed: int) -> Task:
    """Set the distances in expression among the cells against those in space."""
    if data.batches is not None and alpha:
        raise ValueError("Distances between sections mean nothing. With `batch_key`, `alpha` must be 0.")
    if alpha and not data.widths[1]:
        raise ValueError("The targets have no places. With spatial_key=None, `alpha` must be 0.")
    within = (sqeuclidean(data.own_features(0)), sqeuclidean(data.own_features(1))) if data.widths[1] else None
    shared = data.features if data.batches is None else data.matched
    return Task(sqeuclidean(*data.sides(shared, pair)), within, *data.weights(pair), start="linear")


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

    def _description(self) -> Description:
        kind = "Gromov-Wasserstein" if self.alpha == 1 else "fused Gromov-Wasserstein"
        return Description(f"The modalities were coupled by {kind} transport", [_references.GROMOV_WASSERSTEIN])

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
        return geodesic(points, n_neighbors=n_neighbors, weighted=False, n_landmarks=n_landmarks, seed=self.seed)


def _shared_task(data: PairedData, pair: Pair) -> Task:
    shared = None if data.features is None else sqeuclidean(*data.sides(data.features, pair))
    return Task(shared, None, *data.weights(pair))
