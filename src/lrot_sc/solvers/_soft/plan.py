"""Puts the targets' shares together as a sparse plan."""

import time

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.couplings import Diagnostics
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.couplings._plans.sparse import SparsePlan
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.solvers._shared.solver import Stop
from lrot_sc.solvers._soft.shares import Setting, blurs, partner_shares, shortened
from lrot_sc.solvers._soft.translation import translated
from lrot_sc.solvers._solve import Solved

# A source that no target picks still needs a place. It gets this many targets, and this share of its weight.
_TRACE_PARTNERS = 4
_TRACE = 3e-3
# If it is unlike every target, the share falls as far as this, which flags it as unmatched.
_LEAST_TRACE = 1e-6
# A neighbour passes on this many of its partners, which keeps the plan sparse.
_PASSED_ON = 24


def soft_plan(
    features: tuple[Tensor, Tensor],
    unshared: Tensor,
    weights: tuple[Tensor, Tensor],
    neighbors: Tensor,
    setting: Setting,
    rng: np.random.Generator,
) -> Solved:
    """Return the plan that gives each target its weight.

    Tuples are sources, then targets. `unshared` holds features that only the sources have, and `neighbors` other
    targets near each one.
    """
    start = time.perf_counter()
    x, y = features
    a, b = weights
    # A source with no weight is nobody's partner.
    used = a.nonzero()[:, 0]
    compared = translated(x, y, unshared, used, rng) if setting.translated else features
    sources, targets = (shortened(z, setting.length_power) for z in compared)
    distances, partners = nearest(sources[used], targets, setting.n_partners)
    costs = distances.square()
    shares = partner_shares(costs, partners, x[used], y, a[used], setting)
    cost = float(b @ (shares * costs).sum(1))
    partners = used[partners]
    matrix = _rows(shares * (b * (1 - setting.smoothing))[:, None], partners, len(x))
    if setting.smoothing:
        matrix += _from_neighbors(shares, partners, neighbors, b * setting.smoothing, len(x))
    matrix += _traces(sources, targets, a, b, float(costs[:, -1].quantile(0.9)), rng).T
    received = np.asarray(matrix.sum(1, dtype=np.float64)).ravel()
    matrix = sp.diags(b.numpy() / np.where(received > 0, received, 1)).astype(np.float32) @ matrix
    plan = SparsePlan(SparseMatrix.from_scipy(matrix.T.tocsr(), "plan"))

    marginals = plan.sums()
    error = float((marginals[1] - b).abs().sum())
    stop = Stop(True, "each target's shares were found in a fixed number of steps")
    diagnostics = Diagnostics(
        solver="auto",
        device="cpu",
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


def _rows(values: Tensor, columns: Tensor, width: int) -> sp.csr_matrix:
    """Return the matrix with these entries in each row."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    matrix = sp.csr_matrix((values.numpy().flatten(), columns.numpy().flatten(), starts), (len(values), width))
    matrix.sum_duplicates()
    return matrix


def _from_neighbors(shares: Tensor, partners: Tensor, neighbors: Tensor, masses: Tensor, width: int) -> sp.csr_matrix:
    """Return rows that divide each target's mass as its neighbours divide theirs."""
    # The partners at even steps of a neighbour's cumulative share stand for all of them, without bias.
    count = min(shares.shape[1], _PASSED_ON)
    cumulative = shares.cumsum(1)
    columns = []
    for place, rows in enumerate(neighbors.T):
        steps = (torch.arange(count) + (place + 0.5) / neighbors.shape[1]) / count
        picks = torch.searchsorted(cumulative, steps.repeat(len(shares), 1)).clamp_(max=shares.shape[1] - 1)
        columns.append(partners.gather(1, picks)[rows])
    passed_on = torch.cat(columns, dim=1)
    return _rows((masses[:, None] / passed_on.shape[1]).expand_as(passed_on), passed_on, width)


def _traces(x: Tensor, y: Tensor, a: Tensor, b: Tensor, reach: float, rng: np.random.Generator) -> sp.csr_matrix:
    """Return a little mass from each source to its nearest targets. `reach` is the cost up to which it has a place."""
    used = b.nonzero()[:, 0]
    distances, partners = nearest(y[used], x, _TRACE_PARTNERS)
    costs = distances.square()
    excess = (costs[:, 0] / max(reach, 1e-6) - 1).clamp(min=0)
    masses = a * (_TRACE * torch.exp(-4 * excess)).clamp(min=_LEAST_TRACE)
    return _rows(masses[:, None].expand_as(costs) / costs.shape[1], used[partners], len(y))
