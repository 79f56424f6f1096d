"""Chooses the setting under which the partners best predict genes that the matching does not see."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lrot_sc.numerics.neighbors import nearest
from lrot_sc.solvers._soft.shares import Setting, averages, partner_shares, shortened
from lrot_sc.solvers._soft.translation import translated

# The values to try, the plainest first. Their range was set on the mapping data that the manual reports.
_N_PARTNERS = (8, 16, 32, 64, 128, 256)
_LENGTH_POWERS = (1.0, 0.5)
_CENTRINGS = (0.0, 8.0, 30.0, 120.0)
_BALANCES = (0.0, 0.5)
_SMOOTHINGS = (0.0, 0.15, 0.3, 0.5, 0.75)
# A translation is learnt under a balanced plan, and is used with a nearly balanced one.
_BALANCE_IF_TRANSLATED = 0.8
# Settings are scored on this many targets. They share the same noise, so even small differences show.
_TRIAL_TARGETS = 1000
# A later value must raise the mean correlation by this much.
_LEAST_GAIN = 3e-4
# A target's partners are at most this share of the sources, or it could not tell even large cell types apart.
_MOST_SOURCES = 1 / 8


def correlations(predicted: Tensor, measured: Tensor) -> Tensor:
    """Return the Pearson correlation of each column; 0 where one is constant."""
    first, second = (torch.nn.functional.normalize(z - z.mean(0), dim=0, eps=1e-4) for z in (predicted, measured))
    return (first * second).sum(0)


def choose_setting(
    features: tuple[Tensor, Tensor],
    genes: tuple[Tensor, Tensor],
    unshared: Tensor,
    a: Tensor,
    neighbors: Tensor,
    rng: np.random.Generator,
) -> tuple[Setting, float]:
    """Return the best setting, and the held-out genes' mean correlation under it. Tuples are sources, then targets."""
    x, y = features
    counts = [count for count in _N_PARTNERS if count <= _MOST_SOURCES * len(x)] or [max(len(x) // 8, 1)]
    scored = torch.from_numpy(rng.permutation(len(y))[:_TRIAL_TARGETS])
    # The scored targets come first, and then those of their neighbours that are not among them.
    around = neighbors[scored].unique()
    targets = torch.cat([scored, around[~torch.isin(around, scored)]])
    places = torch.zeros(len(y), dtype=torch.long).index_copy_(0, targets, torch.arange(len(targets)))

    @cache
    def support(length_power: float, is_translated: bool) -> tuple[Tensor, Tensor]:
        sources, all_targets = translated(x, y, unshared, torch.arange(len(x)), rng) if is_translated else (x, y)
        found = nearest(shortened(sources, length_power), shortened(all_targets[targets], length_power), counts[-1])
        return found[0].square(), found[1]

    @cache
    def predicted(setting: Setting, n_targets: int) -> Tensor:
        found = support(setting.length_power, setting.translated)
        costs, partners = (part[:n_targets, : setting.n_partners] for part in found)
        return averages(partner_shares(costs, partners, x, y[targets[:n_targets]], a, setting), partners, genes[0])

    def score_alone(setting: Setting) -> float:
        return float(correlations(predicted(setting, len(scored)), genes[1][scored]).mean())

    def score_together(setting: Setting) -> float:
        values = predicted(replace(setting, smoothing=0.0), len(targets))
        smoothed = values[: len(scored)].lerp(values[places[neighbors[scored]]].mean(1), setting.smoothing)
        return float(correlations(smoothed, genes[1][scored]).mean())

    setting = _best(score_alone, (Setting(count, power) for power in _LENGTH_POWERS for count in counts))
    # Centring sharpens a plan, so it may want more partners.
    wider = [count for count in counts if setting.n_partners <= count <= 4 * setting.n_partners]
    trials = (replace(setting, centring=centring, n_partners=count) for centring in _CENTRINGS for count in wider)
    setting = _best(score_alone, trials)
    trials = (replace(setting, balance=balance, smoothing=share) for balance in _BALANCES for share in _SMOOTHINGS)
    setting = _best(score_together, trials)
    score = score_together(setting)

    other = replace(setting, translated=True, length_power=0.5, balance=_BALANCE_IF_TRANSLATED)
    trials = (replace(other, centring=centring, n_partners=count) for centring in _CENTRINGS[:3] for count in wider)
    other = _best(score_alone, trials)
    other = _best(score_together, (replace(other, smoothing=share) for share in _SMOOTHINGS))
    other_score = score_together(other)
    # A translation assumes that both sides hold the same cells. So it must win by more than chance would give it.
    chance = 2 * (1 - score) / (len(scored) * genes[1].shape[1]) ** 0.5
    return (other, other_score) if other_score > score + chance + _LEAST_GAIN else (setting, score)


def _best(score: Callable[[Setting], float], settings: Iterable[Setting]) -> Setting:
    scores = {setting: score(setting) for setting in settings}
    return next(setting for setting, value in scores.items() if value >= max(scores.values()) - _LEAST_GAIN)
