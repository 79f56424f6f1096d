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
from lrot_sc.solvers._solve import Solved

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
