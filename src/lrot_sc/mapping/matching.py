"""The plan of a `Mixture`: each target divides its mass among its nearest sources, which are its partners.

The shares p of a target y in its partners x_i, whose costs are c_i and whose weights are a_i, minimise

    <c, p> / epsilon + KL(p | a exp(f)) + centring / 2 * |y - sum_i p_i x_i|^2.

The first two terms are entropic transport. The sources' potential f is that of unbalanced Sinkhorn on these two terms
alone, and 0 if the sources' marginal is free. The last term is the barycentric cost of weak transport (Gozlan et al.
2017): it asks that the partners average to the target. Without it they would mostly lie on the side where sources are
dense, and a target that is a mixture would come out pure.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import cumulative_sum, reciprocal
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import PROBED_CELLS, SAMPLE_SIZE
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.coupling import Diagnostics, is_unmatched
from lrot_sc.ot.plans import SparsePlan
from lrot_sc.ot.solve import Solved
from lrot_sc.ot.solver import Stop

# The neighbours of a spot in space, as on Visium's hexagonal grid.
N_SPATIAL_NEIGHBORS = 6

# A target's farthest partner costs this many epsilons more than its nearest, so leaving out the rest changes little.
_COST_RANGE = 2.0
# Sinkhorn has converged when the sources' marginal is within this share of the mass of its optimum.
_MARGINAL_TOLERANCE = 0.01
# A target's shares have converged at this duality gap. It bounds their KL divergence from the minimiser.
_GAP_TOLERANCE = 0.05
# For either iteration. The default parameters need up to about 40, and 150 for features with very heavy tails.
_MAX_ITER = 500

# Parameters whose mean correlations differ by less than this are tied, and the one listed first is taken.
_SCORE_TOLERANCE = 3e-4
# A target's partners are at most this share of the sources, or it could not tell even large cell types apart.
_MAX_PARTNER_SHARE = 1 / 8
# A plan has at most this many entries, since more gain little and take most of the time and memory. However many
# targets there are, each may have the second number of partners.
_MAX_ENTRIES = 5_000_000
_PARTNERS_ALWAYS_ALLOWED = 32

# Each source sends this share of its weight to so many nearest targets, so that it has a position even if it is no
# target's partner.
_FALLBACK_SHARE = 3e-3
_N_FALLBACK_TARGETS = 4
# Smoothing takes this many partners from each neighbour, which keeps the plan sparse.
_N_BORROWED_PARTNERS = 24


@dataclass(frozen=True)
class MatchingParameters:
    """One value for each field of `Mixture`, which describes them."""

    n_partners: int = 32
    length_power: float = 1.0
    centring: float = 0.0
    balance: float = 0.0
    smoothing: float = 0.0


class PartnerShares(NamedTuple):
    """Each target's shares in its partners, and how far they are from the optimum."""

    shares: Tensor
    marginal_error: float  # of the sources' marginal, as a share of the mass
    duality_gap: float  # the largest of any target

    def stop(self) -> Stop:
        """Return whether both iterations met their tolerance."""
        if not self.marginal_error <= _MARGINAL_TOLERANCE:
            found = f"the sources' marginal was still {self.marginal_error:.1%} from its optimum"
            return Stop(False, f"{found} after {_MAX_ITER} iterations; a lower `balance` needs fewer")
        if not self.duality_gap <= _GAP_TOLERANCE:
            found = f"a target's duality gap was still {self.duality_gap:.1e}"
            return Stop(False, f"{found} after {_MAX_ITER} iterations; a lower `centring` needs fewer")
        return Stop(
            True,
            f"the sources' marginal is within {_MARGINAL_TOLERANCE:.0%} of its optimum, and every target's duality gap "
            f"is below {_GAP_TOLERANCE:g}",
        )


def partner_shares(
    costs: Tensor, partners: Tensor, x: Tensor, y: Tensor, a: Tensor, parameters: MatchingParameters
) -> PartnerShares:
    """Return the shares of the targets `y` in their `partners` among the sources `x`, whose weights are `a`.

    Each row of `costs` is in rising order.
    """
    logits = (costs[:, :1] - costs) / _epsilons(costs) + a.log()[partners]
    marginal_error = 0.0
    if parameters.balance:
        potential, marginal_error = _source_potential(logits, partners, a, parameters.balance)
        logits += potential[partners]
    gaps = logits.new_zeros(len(y))
    if parameters.centring:
        for rows in blocks(len(y), 4 * partners.shape[1] * x.shape[1], device=x.device):
            offsets = x[partners[rows]] - y[rows, None]
            logits[rows], gaps[rows] = _solve_barycentric(logits[rows], offsets, parameters.centring)
    return PartnerShares(logits.softmax(1), marginal_error, float(gaps.max()))


def _epsilons(costs: Tensor) -> Tensor:
    """Return each target's weight of the entropy. It is smaller where the sources are dense."""
    return ((costs[:, -1:] - costs[:, :1]) / _COST_RANGE).clamp(min=1e-6)


def _source_potential(logits: Tensor, partners: Tensor, a: Tensor, balance: float) -> tuple[Tensor, float]:
    """Run unbalanced Sinkhorn (Chizat et al. 2018). Return the sources' potential f, and the error of their marginal.

    At the optimum, that marginal is proportional to ``a * exp(-f * (1 - balance) / balance)``.
    """
    potential = torch.zeros_like(a)
    for iteration in range(_MAX_ITER + 1):
        shares = (logits + potential[partners]).softmax(1)
        marginal = torch.zeros_like(a).index_add_(0, partners.flatten(), shares.flatten()) / len(shares)
        optimal = (a.log() - potential * (1 - balance) / balance).softmax(0)
        error = float((marginal - optimal).abs().sum())
        if error <= _MARGINAL_TOLERANCE or iteration == _MAX_ITER:
            break
        potential = balance * (potential - (marginal / a).clamp(min=1e-9).log())
    return potential, error


def _solve_barycentric(logits: Tensor, offsets: Tensor, centring: float) -> tuple[Tensor, Tensor]:
    """Return the logits with the barycentric term, and each target's duality gap. `offsets` holds the x_i - y.

    The shares are ``softmax(logits + offsets @ u)``, where each target's u maximises the concave dual

        -logsumexp(logits + offsets @ u) - |u|^2 / (2 centring).

    The duality gap is ``centring / 2 * |gradient|^2``. The ascent is by conjugate gradients (Hestenes and Stiefel).
    """
    all_logits, all_gaps = logits.clone(), logits.new_zeros(len(logits))
    rows = torch.arange(len(logits), device=logits.device)
    dual, direction, previous_gradient = offsets.new_zeros(3, len(offsets), offsets.shape[2])
    for iteration in range(_MAX_ITER + 1):
        shares = logits.softmax(1)
        gradient = -(shares[:, None] @ offsets)[:, 0] - dual / centring
        gaps = centring / 2 * gradient.square().sum(1)
        is_active = gaps > _GAP_TOLERANCE
        n_active = int(is_active.sum()) if iteration < _MAX_ITER else 0
        # Dropping the targets that have converged copies the offsets, so it waits until they are half of the rest.
        if 2 * n_active <= len(rows):
            all_logits[rows], all_gaps[rows] = logits, gaps
            if not n_active:
                break
            kept = is_active.nonzero()[:, 0]
            rows, is_active, logits, shares, offsets = (v[kept] for v in (rows, is_active, logits, shares, offsets))
            dual, direction, gradient, previous_gradient = (
                v[kept] for v in (dual, direction, gradient, previous_gradient)
            )

        change = gradient - previous_gradient
        beta = (_dot(gradient, change) * reciprocal(-_dot(direction, change))).clamp(min=0)
        direction = gradient + beta * direction
        direction = torch.where(_dot(direction, gradient) > 0, direction, gradient)

        logit_change = (direction[:, None] @ offsets.mT)[:, 0]
        logit_change -= _dot(shares, logit_change)
        curvature = _dot(shares, logit_change.square()) + _dot(direction, direction) / centring
        newton_step = _dot(direction, gradient) * reciprocal(curvature)
        # Along the direction, the curvature grows by at most exp(step * largest). This step maximises the lower bound
        # that follows, so the dual never falls. Newton's own step overshoots where `centring` is large.
        largest = logit_change.amax(1, keepdim=True).clamp(min=1e-12)
        step = torch.log1p(largest * newton_step) / largest * is_active[:, None]
        dual, logits, previous_gradient = dual + step * direction, logits + step * logit_change, gradient
    return all_logits, all_gaps


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner products of the rows, as a column."""
    return (first * second).sum(1, keepdim=True)


def partner_means(shares: Tensor, partners: Tensor, values: Tensor) -> Tensor:
    """Return each target's weighted mean of its partners' rows of `values`."""
    return torch.nn.functional.embedding_bag(partners, values, per_sample_weights=shares, mode="sum")


def normalize_lengths(points: Tensor, power: float) -> Tensor:
    """Return the points, each divided by a power of its length."""
    return points / points.norm(dim=1, keepdim=True).clamp(min=1e-12) ** power


def correlations(predicted: Tensor, measured: Tensor) -> Tensor:
    """Return the Pearson correlation of each column; 0 where one is constant."""
    first, second = (torch.nn.functional.normalize(z - z.mean(0), dim=0, eps=1e-4) for z in (predicted, measured))
    return (first * second).sum(0)


def choose_parameters(
    features: tuple[Tensor, Tensor],
    genes: tuple[Tensor, Tensor],
    a: Tensor,
    neighbors: Tensor | None,
    grid: dict[str, Sequence[Any]],
    rng: np.random.Generator,
) -> tuple[MatchingParameters, float]:
    """Return the parameters of a grid that predict the held-out `genes` best, and the mean correlation under them.

    The grid is searched two parameters at a time. Tuples hold the sources, then the targets.
    """
    x, y = features
    source_genes, target_genes = genes
    max_partners = min(_MAX_PARTNER_SHARE * len(x), max(_MAX_ENTRIES / len(y), _PARTNERS_ALWAYS_ALLOWED))
    counts = sorted(min(count, len(x)) for count in grid["n_partners"])
    if len(counts) > 1:
        counts = [count for count in counts if count <= max_partners] or [max(min(counts[0], int(max_partners)), 1)]
    scored = torch.from_numpy(rng.permutation(len(y))[:PROBED_CELLS]).to(y.device)
    # The scored targets come first, and then those of their neighbours that are not among them.
    around = scored[:0] if neighbors is None else neighbors[scored].unique()
    targets = torch.cat([scored, around[~torch.isin(around, scored)]])
    positions = targets.new_zeros(len(y)).index_copy_(0, targets, torch.arange(len(targets), device=y.device))

    @cache
    def costs_and_partners(length_power: float) -> tuple[Tensor, Tensor]:
        sources, queries = normalize_lengths(x, length_power), normalize_lengths(y[targets], length_power)
        distances, partners = nearest(sources, queries, counts[-1])
        return distances.square(), partners

    @cache
    def predict(parameters: MatchingParameters, n_targets: int) -> Tensor:
        costs, partners = (z[:n_targets, : parameters.n_partners] for z in costs_and_partners(parameters.length_power))
        shares = partner_shares(costs, partners, x, y[targets[:n_targets]], a, parameters).shares
        return partner_means(shares, partners, source_genes)

    def score(parameters: MatchingParameters) -> float:
        return float(correlations(predict(parameters, len(scored)), target_genes[scored]).mean())

    def score_with_neighbors(parameters: MatchingParameters) -> float:
        unsmoothed = predict(replace(parameters, smoothing=0.0), len(targets))
        predicted = unsmoothed[: len(scored)]
        if neighbors is not None:
            predicted = predicted.lerp(unsmoothed[positions[neighbors[scored]]].mean(1), parameters.smoothing)
        return float(correlations(predicted, target_genes[scored]).mean())

    def varied(parameters: MatchingParameters, **values: Sequence[Any]) -> list[MatchingParameters]:
        return [replace(parameters, **dict(zip(values, point, strict=True))) for point in product(*values.values())]

    best = _best(score, varied(MatchingParameters(), length_power=grid["length_power"], n_partners=counts))
    # Centring sharpens a plan, so up to four times as many partners are tried with it.
    wider = [count for count in counts if best.n_partners <= count <= 4 * best.n_partners]
    best = _best(score, varied(best, centring=grid["centring"], n_partners=wider))
    best = _best(score_with_neighbors, varied(best, balance=grid["balance"], smoothing=grid["smoothing"]))
    return best, score_with_neighbors(best)


def _best(score: Callable[[MatchingParameters], float], candidates: Iterable[MatchingParameters]) -> MatchingParameters:
    scores = {candidate: score(candidate) for candidate in candidates}
    return next(candidate for candidate, value in scores.items() if value >= max(scores.values()) - _SCORE_TOLERANCE)


def solve_mixture(
    features: tuple[Tensor, Tensor],
    weights: tuple[Tensor, Tensor],
    neighbors: Tensor | None,
    parameters: MatchingParameters,
) -> Solved:
    """Return the plan that gives each target its weight.

    Tuples hold the sources, then the targets. `neighbors` holds other targets near each one.
    """
    start = time.perf_counter()
    x, y = features
    a, b = weights
    # A source with no weight is nobody's partner.
    used = a.nonzero()[:, 0]
    sources, targets = (normalize_lengths(z, parameters.length_power) for z in features)
    distances, partners = nearest(sources[used], targets, parameters.n_partners)
    costs = distances.square()
    solution = partner_shares(costs, partners, x[used], y, a[used], parameters)
    shares, partners = solution.shares, used[partners]
    cost = float(b @ (shares * costs).sum(1))

    presence = _presence(sources, partners[b > 0])
    if parameters.smoothing and neighbors is not None:
        borrowed = _partners_of_neighbors(shares, partners, neighbors)
        borrowed_shares = torch.full_like(borrowed, parameters.smoothing / borrowed.shape[1], dtype=shares.dtype)
        partners = torch.cat([partners, borrowed], dim=1)
        shares = torch.cat([shares * (1 - parameters.smoothing), borrowed_shares], dim=1)
    shares = shares * presence[partners]
    matrix = _sparse_rows(shares * (b / shares.sum(1))[:, None], partners, len(x))
    weighted = b.nonzero()[:, 0]
    fallbacks = weighted[nearest(targets[weighted], sources, _N_FALLBACK_TARGETS)[1]]
    fallback_mass = _FALLBACK_SHARE * a * presence / fallbacks.shape[1]
    matrix += _sparse_rows(fallback_mass[:, None].expand(fallbacks.shape), fallbacks, len(y)).T
    received = np.asarray(matrix.sum(1, dtype=np.float64)).ravel()
    a, b = a.cpu(), b.cpu()
    matrix = sp.diags(b.numpy() / np.where(received > 0, received, 1)).astype(np.float32) @ matrix
    plan = SparsePlan(SparseMatrix.from_scipy(matrix.T.tocsr(), "plan"))

    marginals = plan.sums()
    error = float((marginals[1] - b).abs().sum())
    stop = solution.stop()
    diagnostics = Diagnostics(
        solver="auto",
        algorithm="mixture",
        device=str(x.device).removesuffix(":0"),
        converged=stop.converged,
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
    return Solved(plan, diagnostics, stop)


def _presence(sources: Tensor, partners: Tensor) -> Tensor:
    """Return 1 for a source of a kind that the targets hold, and nearly 0 for the others.

    A few targets cannot pick every source. So a source is judged together with those most like it: they are absent if
    they are among a target's nearest far less often than their number would give.
    """
    n_nearest = 8  # the fewest partners that the default tries, so that its choice does not change the verdict
    group_size = 30  # enough for a steady count; a small reference is cut into ten groups instead
    rarity = 10  # sampling alone does not make a kind this many times rarer
    picks = partners[:, :n_nearest].flatten()
    sample = sources[:: len(sources) // SAMPLE_SIZE + 1]
    groups = nearest(sample, sample, min(group_size, len(sample) // 10 + 1))[1]
    representatives = nearest(sample, sources, 1)[1][:, 0]
    observed = representatives[picks].bincount(minlength=len(sample))[groups].sum(1)
    expected = representatives.bincount(minlength=len(sample))[groups].sum(1) * len(picks) / len(sources)
    return torch.where(observed + 1 < expected / rarity, 1e-6, 1.0)[representatives]


def _sparse_rows(values: Tensor, columns: Tensor, width: int) -> sp.csr_matrix:
    """Return, on the host, the matrix with these entries in each row."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    entries = values.cpu().numpy().flatten(), columns.int().cpu().numpy().flatten(), starts
    matrix = sp.csr_matrix(entries, (len(values), width))
    matrix.sum_duplicates()
    return matrix


def _partners_of_neighbors(shares: Tensor, partners: Tensor, neighbors: Tensor) -> Tensor:
    """Return a systematic sample of the partners of each target's neighbours, drawn in proportion to their shares."""
    count = min(shares.shape[1], _N_BORROWED_PARTNERS)
    cumulative = cumulative_sum(shares, 1)
    columns = []
    for position, rows in enumerate(neighbors.T):
        steps = (torch.arange(count, device=shares.device) + (position + 0.5) / neighbors.shape[1]) / count
        picks = torch.searchsorted(cumulative, steps.repeat(len(shares), 1)).clamp_(max=shares.shape[1] - 1)
        columns.append(partners.gather(1, picks)[rows])
    return torch.cat(columns, dim=1)
