"""Chooses the setting under which the partners best predict genes that the matching does not see."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.sizes import PROBED_CELLS
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.solvers._soft.shares import Setting, averages, partner_shares, shortened

# A later value must raise the mean correlation by this much.
_LEAST_GAIN = 3e-4
# A target's partners are at most this share of the sources, or it could not tell even large cell types apart.
_MOST_SOURCES = 1 / 8
# Beyond 32 a target, the plan has at most this many of them. More gain little, and are most of the time and memory.
_MOST_ENTRIES = 5_000_000


def correlations(predicted: Tensor, measured: Tensor) -> Tensor:
    """Return the Pearson correlation of each column; 0 where one is constant."""
    first, second = (torch.nn.functional.normalize(z - z.mean(0), dim=0, eps=1e-4) for z in (predicted, measured))
    return (first * second).sum(0)


def choose_setting(
    features: tuple[Tensor, Tensor],
    genes: tuple[Tensor, Tensor],
    a: Tensor,
    neighbors: Tensor | None,
    grid: dict[str, Sequence[Any]],
    rng: np.random.Generator,
) -> tuple[Setting, float]:
    """Return the best setting of a grid, and the held-out genes' mean correlation under it.

    Tuples are sources, then targets.
    """
    x, y = features
    most = min(_MOST_SOURCES * len(x), max(_MOST_ENTRIES / len(y), 32))
    counts = sorted(min(count, len(x)) for count in grid["n_partners"])
    if len(counts) > 1:
        counts = [count for count in counts if count <= most] or [max(min(counts[0], int(most)), 1)]
    scored = torch.from_numpy(rng.permutation(len(y))[:PROBED_CELLS]).to(y.device)
    # The scored targets come first, and then those of their neighbours that are not among them.
    around = scored[:0] if neighbors is None else neighbors[scored].unique()
    targets = torch.cat([scored, around[~torch.isin(around, scored)]])
    places = targets.new_zeros(len(y)).index_copy_(0, targets, torch.arange(len(targets), device=y.device))

    @cache
    def support(length_power: float) -> tuple[Tensor, Tensor]:
        distances, partners = nearest(shortened(x, length_power), shortened(y[targets], length_power), counts[-1])
        return distances.square(), partners

    @cache
    def predicted(setting: Setting, n_targets: int) -> Tensor:
        costs, partners = (part[:n_targets, : setting.n_partners] for part in support(setting.length_power))
        return averages(partner_shares(costs, partners, x, y[targets[:n_targets]], a, setting), partners, genes[0])

    def score_alone(setting: Setting) -> float:
        return float(correlations(predicted(setting, len(scored)), genes[1][scored]).mean())

    def score_together(setting: Setting) -> float:
        values = predicted(replace(setting, smoothing=0.0), len(targets))
        own = values[: len(scored)]
        smoothed = own if neighbors is None else own.lerp(values[places[neighbors[scored]]].mean(1), setting.smoothing)
        return float(correlations(smoothed, genes[1][scored]).mean())

    def trials(setting: Setting, *names: str, **values: Sequence[Any]) -> list[Setting]:
        tried = {name: grid[name] for name in names} | values
        return [replace(setting, **dict(zip(tried, point, strict=True))) for point in product(*tried.values())]

    setting = _best(score_alone, trials(Setting(), "length_power", n_partners=counts))
    # Centring sharpens a plan, so it may want more partners.
    wider = [count for count in counts if setting.n_partners <= count <= 4 * setting.n_partners]
    setting = _best(score_alone, trials(setting, "centring", n_partners=wider))
    setting = _best(score_together, trials(setting, "balance", "smoothing"))
    return setting, score_together(setting)


def _best(score: Callable[[Setting], float], settings: Iterable[Setting]) -> Setting:
    scores = {setting: score(setting) for setting in settings}
    return next(setting for setting, value in scores.items() if value >= max(scores.values()) - _LEAST_GAIN)
