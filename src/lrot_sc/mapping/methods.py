"""The methods between two objects: a mixture where they share features, and Gromov-Wasserstein where not."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, reciprocal, sampled_rows
from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.neighbors import others_near
from lrot_sc._utils.validation import check_choice, check_flag, check_integer, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.method import Description, Details, Fit, Method, PairWarning
from lrot_sc.base.transport import Transport, costs_between
from lrot_sc.io.groups import Pair
from lrot_sc.mapping.data import PairedData, TranslationArguments
from lrot_sc.mapping.geometry import choose_matching
from lrot_sc.mapping.matching import N_SPATIAL_NEIGHBORS, MatchingParameters, choose_parameters, solve_mixture
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import sqeuclidean
from lrot_sc.ot.metric_costs import AUTO_LANDMARKS, COST_NAMES, geodesic, named_cost
from lrot_sc.ot.options import AUTO_RANK, Task

# A different matching that improves on the independent plan by this share of the best one's gain could as well be true.
NEAR_TIE = 0.97
# Rows of unit length are tried if the lengths vary by this share of their mean, as sequencing depth makes them.
_LENGTH_VARIATION = 0.2
# In fewer dimensions, a row's length is too large a part of its information to be dropped.
_MIN_DIMENSIONS = 8
# Beyond this many cells a side, all shortest paths take several times as long as the solve. The geometry is then chosen
# on a sample of this size, and paths go through landmarks.
_MAX_EXACT_CELLS = 1500


class _Geometry(NamedTuple):
    """How the distances within a modality are taken."""

    normalize: bool  # whether rows are scaled to unit length first
    n_neighbors: int  # of the geodesic; 0 for another cost


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Mixture(Method):
    r"""Each spot or cell is a mixture of the reference's cells, seen through a factor for each gene and its own depth.

    The correction between the technologies is fitted once, in ``prepare``, and no field changes it. Both sides are
    scaled to one depth and put on a log scale. In each section, the value :math:`v` of gene :math:`g` then becomes

    .. math::

        m'_g + (v - m_g) \, s'_g / s_g.

    :math:`m_g` and :math:`s_g` are the gene's mean and spread in the targets. :math:`m'_g` and :math:`s'_g` are those
    in the sources, each counted as often as it is among a target's ten nearest, so a difference in composition is kept.
    Matches and correction are renewed three times. Nothing is corrected where the first matches explain the targets'
    mean, or in an embedding.

    In the principal components of the corrected genes, the shares :math:`p` of a target :math:`y` in its nearest
    sources :math:`x_i` minimise

    .. math::

        \langle c, p \rangle / \varepsilon + \mathrm{KL}(p \mid a e^f)
        + \frac{\kappa}{2} \| y - \sum_i p_i x_i \|^2.

    The first two terms are entropic transport with a relaxed marginal on the sources, whose potential :math:`f` is
    found first, by Sinkhorn's iteration. The last is the cost of weak transport (Gozlan et al. 2017), which asks that
    the partners average to the target. The plan has converged if that marginal is within 1% of its optimum, and every
    target's duality gap is below 0.05.

    A field is one value, or several to try, with the simplest first. The values are taken under which the partners best
    predict genes that are held out of the matching. Shares of cell types come from a :class:`Deconvolution` instead.

    It fails where the technologies differ *and* the section holds a small part of the reference's types, because a
    gene's factor and the composition can then stand in for each other.

    Parameters
    ----------
    n_partners
        The number of sources that a target may mix. The cost of the farthest sets its :math:`\varepsilon`.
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
            limit = np.inf if name == "centring" else 1
            tried = tuple(
                check_integer(name, value, at_least=1)
                if name == "n_partners"
                else check_number(name, value, at_least=0, at_most=limit)
                for value in given
            )
            if not tried:
                raise ValueError(f"`{name}` is empty.")
            values[name] = tried if len(tried) > 1 else tried[0]
        return values

    def _grid(self) -> dict[str, Sequence[Any]]:
        """Return the values to try for each field. None stands for the default's."""
        given = {field.name: getattr(self, field.name) for field in fields(MatchingParameters)}
        return {
            name: np.array(getattr(Mixture, name) if value is None else value, object, ndmin=1).tolist()
            for name, value in given.items()
        }

    def _run(self, data: PairedData, pair: Pair, device: torch.device) -> Fit:
        if data.matched is None:
            raise ValueError("A mixture needs shared features: pass `joint_attr` to `prepare`.")
        start = time.perf_counter()
        a, b = (
            torch.from_numpy(np.full(size, 1 / size) if weights is None else weights[:, 0]).to(device, torch.float32)
            for weights, size in zip(data.weights(pair), data.sizes, strict=True)
        )
        x, y = _sides(data, data.trial, device)
        source_genes, target_genes = _sides(data, data.held, device)
        neighbors = _neighbors(data, device)
        used = a > 0
        rng = np.random.default_rng(self.seed)
        parameters, score = choose_parameters(
            (x[used], y), (source_genes[used], target_genes), a[used], neighbors, self._grid(), rng
        )
        solved = solve_mixture(_sides(data, data.matched, device), (a, b), neighbors, parameters)
        solved = replace(solved, diagnostics=replace(solved.diagnostics, seconds=time.perf_counter() - start))
        chosen = asdict(parameters) | {"held_out_score": score}
        details = {name: np.array([value]) for name, value in chosen.items()}
        return Fit(solved.with_details(details), replace(self, **asdict(parameters)))

    def _columns(self, details: Details) -> dict[str, Any]:
        shown = {name: details[name][0] for name in ("n_partners", "epsilon", "centring", "smoothing")}
        rho = shown["epsilon"] * details["balance"][0] / max(1 - details["balance"][0], 1e-9)
        return shown | {
            "tau_a": rho / (1 + rho),
            "translated": False,
            "held_out_score": details["held_out_score"][0],
        }


def _sides(data: PairedData, values: Array | None, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the sources' and the targets' rows of one of the arrays."""
    first, second = (torch.from_numpy(side).to(device, torch.float32) for side in data.sides(values, (0, 1)))
    return first, second


def _neighbors(data: PairedData, device: torch.device) -> Tensor | None:
    """Return each target's nearest others within its section, by its coordinates or its own features."""
    points = data.own_features(1)
    arguments = data.arguments
    # Neighbours in the very genes that are held out would seem to predict them.
    sees_held_out = isinstance(arguments, TranslationArguments) and arguments.target_attr == arguments.joint_attr
    if not points.shape[1] or sees_held_out:
        return None
    batches = data.batches[data.rows(1), 0] if data.batches is not None else np.zeros(len(points))
    neighbors = torch.empty(len(points), N_SPATIAL_NEIGHBORS, dtype=torch.long, device=device)
    for batch in np.unique(batches):
        rows = np.flatnonzero(batches == batch)
        centred = torch.from_numpy(points[rows] - points[rows].mean(0)).to(device, torch.float32)
        on_device = torch.from_numpy(rows).to(device)
        neighbors[on_device] = on_device[others_near(centred, N_SPATIAL_NEIGHBORS)]
    return neighbors


@costs_between.register
def _mapping_costs(data: PairedData, pair: Pair, alpha: float, seed: int) -> Task:
    """Return the costs of FGW: the shared features across the sides, and within them expression and space."""
    if data.batches is not None and alpha:
        raise ValueError("Distances between sections mean nothing. With `batch_key`, `alpha` must be 0.")
    if alpha and not data.widths[1]:
        raise ValueError("The targets have no places. With spatial_key=None, `alpha` must be 0.")
    within = (sqeuclidean(data.own_features(0)), sqeuclidean(data.own_features(1))) if data.widths[1] else None
    shared = data.features if data.batches is None else data.matched
    return Task(sqeuclidean(*data.sides(shared, pair)), within, *data.weights(pair), start="linear")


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
        Where both ways are tried, this is added to the score of unit length: the share of the objective that its
        matching removes. Depth gives both modalities a long axis that can be matched, rightly or not. The default was
        set on SNARE-seq.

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
        if not self.alpha:
            return Fit(solved, filled)
        assert isinstance(filled, GromovWasserstein)
        count = int(solved.details["n_neighbors"][0]) or self.n_neighbors
        return Fit(solved, replace(filled, n_neighbors=count, normalize=bool(solved.details["normalized"][0])))

    def _costs(self, data: PairedData, pair: Pair, device: torch.device) -> tuple[Task, Details]:
        if data.features is None and self.alpha != 1:
            raise ValueError("A linear term needs shared features: pass `joint_attr` to `prepare`, or keep alpha=1.")
        if not self.alpha:
            return _linear_task(data, pair), {}
        assert isinstance(data.arguments, TranslationArguments)
        counts = (
            np.atleast_1d(self.n_neighbors or data.arguments.n_neighbors).tolist() if self.cost == "geodesic" else [0]
        )
        x, y = (data.own_features(side) for side in pair)
        geometries = [_Geometry(normalize, count) for normalize in self._normalizations(x, y) for count in counts]
        if len(geometries) > 1 and max(data.sizes) > _MAX_EXACT_CELLS:
            rows = np.concatenate([data.rows(side)[sampled_rows(data.sizes[side], _MAX_EXACT_CELLS)] for side in pair])
            geometries = [self._best_geometry(data.restricted(rows), pair, geometries, device, use_landmarks=True)[0]]
        best, task, runner_up = self._best_geometry(data, pair, geometries, device, use_landmarks=False)
        details = {"n_neighbors": best.n_neighbors, "normalized": best.normalize, "runner_up_score": runner_up}
        return task, {name: np.array([value]) for name, value in details.items()}

    def _best_geometry(
        self, data: PairedData, pair: Pair, geometries: list[_Geometry], device: torch.device, *, use_landmarks: bool
    ) -> tuple[_Geometry, Task, float]:
        """Return the geometry whose best start gains most, its task with that start, and the runner-up's score."""
        task = _linear_task(data, pair)
        x, y = (as_tensor(data.own_features(side), "features") for side in pair)
        within = partial(self._cost_within, device=device, use_landmarks=use_landmarks)
        candidates = (replace(task, quadratic=(within(x, geometry), within(y, geometry))) for geometry in geometries)
        bonuses = [self.unit_bonus * geometry.normalize for geometry in geometries]
        index, task, runner_up = choose_matching(candidates, self._options(device), bonuses)
        return geometries[index], task, runner_up

    def _columns(self, details: Details) -> dict[str, Any]:
        if not self.alpha:
            return {}
        return {
            "n_neighbors": int(details["n_neighbors"][0]) or None,
            "normalized": bool(details["normalized"][0]),
            "runner_up": details["runner_up_score"][0],
        }

    def _warnings(self, details: Details) -> list[PairWarning]:
        score = details["runner_up_score"][0] if self.alpha else 0
        if score < NEAR_TIE:
            return []
        text = (
            f"has a quite different matching that gains {score:.0%} as much as the best. The geometry alone may "
            "not tell some clusters apart: check with markers, or give shared features in `joint_attr`."
        )
        return [PairWarning(text)]

    def _normalizations(self, x: Array, y: Array) -> list[bool]:
        """Return the ways to try: with rows of unit length, without, or both."""
        if self.normalize is not None:
            return [self.normalize]
        lengths = [np.linalg.norm(points, axis=1) for points in (x, y)]
        is_uneven = any(side.std() > _LENGTH_VARIATION * side.mean() for side in lengths)
        is_wide = min(x.shape[1], y.shape[1]) >= _MIN_DIMENSIONS
        return [True, False] if is_uneven and is_wide and self.cost == "geodesic" else [False]

    def _cost_within(self, points: Tensor, geometry: _Geometry, device: torch.device, use_landmarks: bool) -> Cost:
        if geometry.normalize:
            points = points * reciprocal(points.norm(dim=1, keepdim=True))
        if self.cost != "geodesic":
            return named_cost(self.cost, points, None, self.seed)
        points = points if device.type == "cpu" else (points - points[0]).to(device, torch.float32)
        n_landmarks: Any = AUTO_LANDMARKS if use_landmarks or len(points) > _MAX_EXACT_CELLS else "auto"
        return geodesic(
            points, n_neighbors=geometry.n_neighbors, weighted=False, n_landmarks=n_landmarks, seed=self.seed
        )


def _linear_task(data: PairedData, pair: Pair) -> Task:
    shared = None if data.features is None else sqeuclidean(*data.sides(data.features, pair))
    return Task(shared, None, *data.weights(pair))
