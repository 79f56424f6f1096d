"""The methods between two objects: a mixture where they share features, and Gromov-Wasserstein where not."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, sampled_rows
from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.neighbors import others_near
from lrot_sc._utils.products import contract
from lrot_sc._utils.validation import check_choice, check_flag, check_integer, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.method import Description, Details, Fit, Method, PairWarning
from lrot_sc.base.transport import Transport, costs_between
from lrot_sc.io.groups import Pair
from lrot_sc.mapping.data import PairedData, TranslationArguments
from lrot_sc.mapping.geometry import NEAR_TIE, Geometry, Matchings, choose_matching, scaled_rows
from lrot_sc.mapping.matching import N_SPATIAL_NEIGHBORS, MatchingParameters, choose_parameters, solve_mixture
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import sqeuclidean
from lrot_sc.ot.metric_costs import COST_NAMES
from lrot_sc.ot.options import AUTO_RANK, Task

# Rows of unit length are tried if the lengths vary by this share of their mean, as sequencing depth makes them.
_LENGTH_VARIATION = 0.2
# In fewer dimensions, a row's length is too large a part of its information to be dropped.
_MIN_DIMENSIONS = 8
# Beyond this many cells a side, all shortest paths take several times as long as the solve. The geometry is then chosen
# on a sample of this size, and paths go through landmarks.
_MAX_EXACT_CELLS = 1500


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Mixture(Method):
    r"""Models each spot or cell as a mixture of the reference's cells, after correcting for technology and depth.

    The sources are the reference's cells, and the targets are the spots or cells that are mapped. ``prepare`` fits
    the correction. It scales both to one depth and takes logarithms. A target's value :math:`v` of gene :math:`g` then
    becomes

    .. math::

        m'_g + (v - m_g) \, s'_g / s_g.

    :math:`m_g` and :math:`s_g` are the gene's mean and spread in the target's section. :math:`m'_g` and :math:`s'_g`
    are those of the targets' ten nearest sources, so a real difference in cell types is kept. Matching and correcting
    alternate three times. An embedding is not corrected, nor are genes whose matched means agree from the start.

    In the principal components of the corrected genes, the shares :math:`p` of a target :math:`y` in its nearest
    sources :math:`x_i` minimise

    .. math::

        \langle c, p \rangle / \varepsilon + \mathrm{KL}(p \mid a e^f)
        + \frac{\kappa}{2} \| y - \sum_i p_i x_i \|^2.

    The first two terms are entropic transport with a relaxed marginal on the sources, whose potential :math:`f` is
    found first, by Sinkhorn's iteration. The last is the cost of weak transport (Gozlan et al. 2017), which asks that
    the partners average to the target. The plan has converged if that marginal is within 1% of its optimum, and every
    target's duality gap is below 0.05.

    Give each parameter one value, or several to try, with the simplest first. Those that best predict held-out genes
    are used. Shares of cell types come from a :class:`Deconvolution`, not from this method.

    It fails where the technologies differ *and* the section holds few of the reference's types. A gene may then be low
    because it is poorly captured or because its cell type is absent, and the data cannot tell which.

    Parameters
    ----------
    n_partners
        How many sources a target may be a mixture of. More give a smoother plan, with a larger :math:`\varepsilon`.
    length_power
        Each cell's features are divided by this power of their length. At 1, this gives the cosine distance.
    centring
        The weight :math:`\kappa` of the distance between a target and the mean of its partners.
    balance
        How evenly the sources must be used, from 0 (freely) to 1 (all alike): :math:`\rho / (\rho + \varepsilon)`.
    smoothing
        The share of a spot's partners that it takes from its six neighbours.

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
            "Each cell or spot was modelled as a mixture of its nearest reference cells, by entropic optimal transport "
            "with a relaxed marginal and an optional barycentric cost. Parameters that were not fixed were chosen to "
            "predict held-out features",
            [_references.SINKHORN],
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
        shown = {field.name: details[field.name][0] for field in fields(MatchingParameters)}
        return shown | {"held_out_score": details["held_out_score"][0]}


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
        raise ValueError("With `batch_key`, `alpha` must be 0, since spots of different sections have no distance.")
    if alpha and not data.widths[1]:
        raise ValueError("With spatial_key=None the spots have no places in the tissue, so `alpha` must be 0.")
    within = (sqeuclidean(data.own_features(0)), sqeuclidean(data.own_features(1))) if data.widths[1] else None
    shared = data.features if data.batches is None else data.matched
    return Task(sqeuclidean(*data.sides(shared, pair)), within, *data.weights(pair), start="linear")


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class GromovWasserstein(Transport):
    """Matches modalities without shared features: cells that are close in one should be close in the other.

    It minimises the objective of :class:`Transport`, with :math:`A` and :math:`B` the distances within each modality,
    and :math:`C` those in shared features if ``alpha`` is below 1. It tries several neighbourhood sizes and starts,
    and keeps the best fit: the one that lowers the objective most, relative to a random matching. It cannot tell apart
    clusters of like size and position. It then warns, and lowers the labels' confidence. See Scetbon et al. (2022).

    It also matches data sets that are unrelated, and the fit can be as good as that of true pairs. The confidence
    assumes that both hold the same cell types.

    Parameters
    ----------
    cost
        The distance within a modality: ``"geodesic"``, ``"sqeuclidean"``, ``"euclidean"`` or ``"cosine"``.
    n_neighbors
        The number of neighbours in the geodesic's graph, or several to try. By default those of ``prepare``.
    normalize
        Whether to scale each cell's own features to unit length. By default both ways are tried where depth varies.
    unit_bonus
        How much better the unscaled features must fit to be preferred, where both ways are tried. Without scaling,
        cells may be matched by their depth, which fits well even if it is wrong. The default was set on SNARE-seq.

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
        if not self.alpha:
            return super()._description()
        kind = "Gromov-Wasserstein" if self.alpha == 1 else "fused Gromov-Wasserstein"
        return Description(
            f"The modalities were coupled by {kind} transport on the {self.cost} distances within each",
            [_references.GROMOV_WASSERSTEIN],
        )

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
            raise ValueError(
                "An `alpha` below 1 needs shared features: pass `joint_attr` to `prepare`, or keep alpha=1."
            )
        if not self.alpha:
            return _linear_task(data, pair), {}
        assert isinstance(data.arguments, TranslationArguments)
        counts = (
            np.atleast_1d(self.n_neighbors or data.arguments.n_neighbors).tolist() if self.cost == "geodesic" else [0]
        )
        x, y = (data.own_features(side) for side in pair)
        geometries = [
            Geometry(self.cost, normalize, count) for normalize in self._normalizations(x, y) for count in counts
        ]
        if len(geometries) > 1 and max(data.sizes) > _MAX_EXACT_CELLS:
            rows = np.concatenate([data.rows(side)[sampled_rows(data.sizes[side], _MAX_EXACT_CELLS)] for side in pair])
            geometries = [self._best_geometry(data.restricted(rows), pair, geometries, device, use_landmarks=True)[0]]
        best, task, matchings = self._best_geometry(data, pair, geometries, device, use_landmarks=False)
        found = {"n_neighbors": best.n_neighbors, "normalized": best.normalize, "runner_up_score": matchings.runner_up}
        details = {name: np.array([value]) for name, value in found.items()}
        return task, details | _rival_details(matchings, (x, y), best.normalize)

    def _best_geometry(
        self, data: PairedData, pair: Pair, geometries: list[Geometry], device: torch.device, *, use_landmarks: bool
    ) -> tuple[Geometry, Task, Matchings]:
        """Return the geometry whose best start gains most, its task with that start, and its matchings."""
        task = _linear_task(data, pair)
        x, y = (as_tensor(data.own_features(side), "features") for side in pair)

        def within(points: Tensor, geometry: Geometry) -> Cost:
            is_rough = use_landmarks or len(points) > _MAX_EXACT_CELLS
            return geometry.distances(
                scaled_rows(points, geometry.normalize), self.seed, device, use_landmarks=is_rough
            )

        candidates = (replace(task, quadratic=(within(x, geometry), within(y, geometry))) for geometry in geometries)
        bonuses = [self.unit_bonus * geometry.normalize for geometry in geometries]
        index, task, matchings = choose_matching(candidates, self._options(device), bonuses)
        return geometries[index], task, matchings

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
            f"has a quite different matching that fits {score:.0%} as well as the best. The shapes alone may "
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


def _rival_details(matchings: Matchings, features: tuple[Array, Array], normalize: bool) -> Details:
    """Return the matchings that fit about as well as the best, if there are any, for the labels' confidence.

    Each is a plan between clusters, whose mass is its weight. The clusters are kept as centres, which stay valid when
    the rows are reordered.
    """
    weighted = zip(matchings.plans[1:], matchings.weights()[1:], strict=True)
    rivals = [float(weight) * plan.latent for plan, weight in weighted if weight]
    if not rivals:
        return {}
    details = {"rivals": torch.stack(rivals)}
    for side, members in enumerate(matchings.plans[0].members):
        points = scaled_rows(as_tensor(features[side], "features"), normalize)
        details[f"rival_centres_{side}"] = contract(members.cpu().to(points), points)
    return {name: values.cpu().numpy() for name, values in details.items()}


def _linear_task(data: PairedData, pair: Pair) -> Task:
    shared = None if data.features is None else sqeuclidean(*data.sides(data.features, pair))
    return Task(shared, None, *data.weights(pair))
