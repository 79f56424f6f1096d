"""Soft plans in which each target is an average of sources near it, and the choice of their setting.

How a target divides its mass among its nearest sources.

The shares p of a target y minimise

    <cost, p> / blur + KL(p | a) + centring / 2 * |y - sum_i p_i x_i|^2.

The first two terms are entropic transport with a free source marginal. The last is the barycentric cost of weak
transport (Gozlan et al. 2017): it asks that the partners average to the target. Without it they would mostly lie on the
side where sources are dense, and a target that is a mixture would come out pure.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import reciprocal
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import PROBED_CELLS
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.coupling import Diagnostics, is_unmatched
from lrot_sc.ot.plans import SparsePlan
from lrot_sc.ot.solve import Solved
from lrot_sc.ot.solver import Stop

# The farthest of a target's partners gets exp(-this) of the nearest one's share, so the cut-off is hardly felt.
_FALL = 2.0
# Steps of steepest ascent on the dual of the barycentric term. Stopping early regularises it further.
_CENTRING_STEPS = 5
# A step is this share of Newton's along the gradient, since the curvature grows on the way.
_DAMPING = 0.7
# Sinkhorn steps for the sources' marginal. Each shrinks the error by the factor `balance` or better.
_BALANCING_STEPS = 8


@dataclass(frozen=True)
class Setting:
    """What is chosen on held-out genes."""

    n_partners: int = 32  # sets the blur, for each target by the density around it
    length_power: float = 1.0  # features are divided by this power of their length; 1 compares directions alone
    centring: float = 0.0
    balance: float = 0.0  # rho / (rho + epsilon) of the sources' marginal; 0 leaves it free
    smoothing: float = 0.0  # the share of a target's mass that follows its neighbours


def blurs(costs: Tensor) -> Tensor:
    """Return each target's entropy weight, from its costs in rising order."""
    return ((costs[:, -1:] - costs[:, :1]) / _FALL).clamp(min=1e-6)


def partner_shares(costs: Tensor, partners: Tensor, x: Tensor, y: Tensor, a: Tensor, setting: Setting) -> Tensor:
    """Return the shares of the targets `y` in their `partners` among the sources `x`, whose weights are `a`."""
    logits = (costs[:, :1] - costs) / blurs(costs) + a.log()[partners]
    if setting.balance:
        logits += _source_potential(logits, partners, a, setting.balance)[partners]
    if setting.centring:
        for rows in blocks(len(y), 4 * partners.shape[1] * x.shape[1], device=x.device):
            logits[rows] = _centred(logits[rows], x[partners[rows]] - y[rows, None], setting.centring)
    return logits.softmax(1)


def _source_potential(logits: Tensor, partners: Tensor, a: Tensor, balance: float) -> Tensor:
    potential = torch.zeros_like(a)
    for _ in range(_BALANCING_STEPS):
        shares = (logits + potential[partners]).softmax(1)
        sent = torch.zeros_like(a).index_add_(0, partners.flatten(), shares.flatten()) / len(shares)
        potential = balance * (potential - (sent / a).clamp(min=1e-9).log())
    return potential


def _centred(logits: Tensor, offsets: Tensor, centring: float) -> Tensor:
    """Tilt the logits so that the mean of each target's offsets to its partners shrinks."""
    dual = torch.zeros_like(offsets[:, 0])
    for _ in range(_CENTRING_STEPS):
        shares = logits.softmax(1)
        gradient = -(shares[:, None] @ offsets)[:, 0] - dual / centring
        tilt = (gradient[:, None] @ offsets.mT)[:, 0]
        tilt -= (shares * tilt).sum(1, keepdim=True)
        slope = gradient.square().sum(1, keepdim=True)
        curvature = (shares * tilt.square()).sum(1, keepdim=True) + slope / centring
        step = _DAMPING * slope * reciprocal(curvature)
        dual += step * gradient
        logits = logits + step * tilt
    return logits


def averages(shares: Tensor, partners: Tensor, values: Tensor) -> Tensor:
    """Return each target's mean of its partners' rows of `values`."""
    return torch.nn.functional.embedding_bag(partners, values, per_sample_weights=shares, mode="sum")


def shortened(points: Tensor, power: float) -> Tensor:
    """Return the points, each divided by a power of its length."""
    return points / points.norm(dim=1, keepdim=True).clamp(min=1e-12) ** power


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


# Every source gives this share of its weight to its nearest targets, so that one which no target picks has a place.
_TRACE = 3e-3
# A neighbour passes on this many of its partners, which keeps the plan sparse.
_PASSED_ON = 24


def soft_plan(
    features: tuple[Tensor, Tensor], weights: tuple[Tensor, Tensor], neighbors: Tensor | None, setting: Setting
) -> Solved:
    """Return the plan that gives each target its weight.

    Tuples are sources, then targets. `neighbors` holds other targets near each one.
    """
    start = time.perf_counter()
    x, y = features
    a, b = weights
    # A source with no weight is nobody's partner.
    used = a.nonzero()[:, 0]
    sources, targets = (shortened(z, setting.length_power) for z in features)
    distances, partners = nearest(sources[used], targets, setting.n_partners)
    costs = distances.square()
    shares = partner_shares(costs, partners, x[used], y, a[used], setting)
    cost = float(b @ (shares * costs).sum(1))

    partners = used[partners]
    placed = _placed(sources, partners, b > 0)
    if setting.smoothing and neighbors is not None:
        passed_on = _from_neighbors(shares, partners, neighbors)
        partners = torch.cat([partners, passed_on], dim=1)
        theirs = torch.full_like(passed_on, setting.smoothing / passed_on.shape[1], dtype=shares.dtype)
        shares = torch.cat([shares * (1 - setting.smoothing), theirs], dim=1)
    shares = shares * placed[partners]
    matrix = _rows(shares * (b / shares.sum(1))[:, None], partners, len(x))
    weighted = b.nonzero()[:, 0]
    homes = weighted[nearest(targets[weighted], sources, 4)[1]]
    matrix += _rows((_TRACE * a * placed / homes.shape[1])[:, None].expand(homes.shape), homes, len(y)).T
    received = np.asarray(matrix.sum(1, dtype=np.float64)).ravel()
    a, b = a.cpu(), b.cpu()
    matrix = sp.diags(b.numpy() / np.where(received > 0, received, 1)).astype(np.float32) @ matrix
    plan = SparsePlan(SparseMatrix.from_scipy(matrix.T.tocsr(), "plan"))

    marginals = plan.sums()
    error = float((marginals[1] - b).abs().sum())
    stop = Stop(True, "each target's shares were found in a fixed number of steps")
    diagnostics = Diagnostics(
        solver="auto",
        algorithm="mixture",
        device=str(x.device).removesuffix(":0"),
        converged=True,
        stop_reason=stop.reason,
        cost=cost,
        objective=cost,
        marginal_error=error,
        # Where all cells are alike, the order of the rows alone has picked the partners.
        dependence=plan.dependence() if x.var(0, correction=0).any() and y.var(0, correction=0).any() else 0.0,
        n_unmatched=sum(int(flags.sum()) for flags in map(is_unmatched, marginals, (a, b))),
        seconds=time.perf_counter() - start,
        history={"objective": np.array([cost]), "marginal_error": np.array([error])},
    )
    return Solved(plan, diagnostics, stop, {"epsilon": np.array([float(blurs(costs).median())])})


def _placed(sources: Tensor, partners: Tensor, is_weighted: Tensor) -> Tensor:
    """Return 1 for a source that has a place, and next to 0 for one of a kind that the targets lack.

    Few targets cannot pick every source. So a source is judged together with those most like it: they have no place if
    they are among a target's nearest less than a tenth as often as their number would give.
    """
    picks = partners[is_weighted, :8].flatten()
    sample = sources[:: len(sources) // 5000 + 1]
    alike = nearest(sample, sample, min(30, len(sample) // 10 + 1))[1]
    own = nearest(sample, sources, 1)[1][:, 0]
    found = own[picks].bincount(minlength=len(sample))[alike].sum(1)
    expected = own.bincount(minlength=len(sample))[alike].sum(1) * len(picks) / len(sources)
    return torch.where(found + 1 < expected / 10, 1e-6, 1.0)[own]


def _rows(values: Tensor, columns: Tensor, width: int) -> sp.csr_matrix:
    """Return, on the host, the matrix with these entries in each row."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    entries = values.cpu().numpy().flatten(), columns.int().cpu().numpy().flatten(), starts
    matrix = sp.csr_matrix(entries, (len(values), width))
    matrix.sum_duplicates()
    return matrix


def _from_neighbors(shares: Tensor, partners: Tensor, neighbors: Tensor) -> Tensor:
    """Return some partners of each target's neighbours, which stand for all of them in equal parts."""
    # The partners at even steps of a neighbour's cumulative share are without bias.
    count = min(shares.shape[1], _PASSED_ON)
    cumulative = shares.cumsum(1)
    columns = []
    for place, rows in enumerate(neighbors.T):
        steps = (torch.arange(count, device=shares.device) + (place + 0.5) / neighbors.shape[1]) / count
        picks = torch.searchsorted(cumulative, steps.repeat(len(shares), 1)).clamp_(max=shares.shape[1] - 1)
        columns.append(partners.gather(1, picks)[rows])
    return torch.cat(columns, dim=1)
