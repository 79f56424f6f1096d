"""The default between two objects that share features."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.docstrings import documented
from lrot_sc.methods._base import Details, Fit, Method
from lrot_sc.numerics.neighbors import others_near
from lrot_sc.prepare._kinds.two_objects import PairedData
from lrot_sc.solvers._soft.choice import choose_setting
from lrot_sc.solvers._soft.plan import soft_plan
from lrot_sc.solvers._soft.shares import Setting
from lrot_sc.storage._groups import Pair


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

    _problems: ClassVar[tuple[str, ...]] = ("MappingProblem", "TranslationProblem")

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
