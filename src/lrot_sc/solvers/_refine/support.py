"""Sparse plans that meet their marginals exactly."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.devices import CPU
from lrot_sc._core.sparse import Pattern, SparseMatrix
from lrot_sc.couplings._plans.sparse import SparsePlan


def monotone_plan(masses: Sequence[Tensor], orders: Sequence[Tensor]) -> SparseMatrix:
    """Couple two mass vectors in the given orders (the north-west corner rule). Every cell has an entry."""
    like = masses[0]
    orders = [order.cpu() for order in orders]
    ends = [side.cpu().double()[order].cumsum(0) for side, order in zip(masses, orders, strict=True)]
    (n, m) = map(len, ends)
    total = ends[0][-1]
    cuts, place = torch.cat([ends[0][:-1], ends[1][:-1] * (total * reciprocal(ends[1][-1]))]).sort(stable=True)
    rows = torch.cat([place.new_zeros(1), (place < n - 1).cumsum(0)])
    columns = torch.arange(n + m - 1, device=CPU) - rows
    keys, order = (orders[0][rows] * m + orders[1][columns]).sort()
    values = torch.cat([cuts.new_zeros(1), cuts, total[None]]).diff().clamp_(min=0)[order]
    return SparseMatrix(Pattern.from_keys(keys, (n, m)), values).to(like.device, like.dtype)


def rounded(plan: SparseMatrix, weights: Sequence[Tensor | None], orders: Sequence[Tensor]) -> SparseMatrix:
    """Return a nearby plan with exactly the marginals that are given."""
    held = [(side, wanted) for side, wanted in enumerate(weights) if wanted is not None]
    for side, wanted in held:
        ratios = (wanted * reciprocal(SparsePlan(plan).sums()[side])).clamp(max=1 if len(held) == 2 else 1e30)
        owners = plan.pattern.indices if side else plan.pattern.rows
        plan = plan.with_values(plan.values * ratios.index_select(0, owners))
    if len(held) < 2:
        return plan
    sums = SparsePlan(plan).sums()
    rest = monotone_plan([(wanted - sums[side]).clamp_(min=0) for side, wanted in held], orders)
    rest = rest.where(rest.values > 1e-6 / max(plan.pattern.shape))
    return SparseMatrix.from_scipy(plan.to_scipy() + rest.to_scipy(), "plan").to(plan.values.device, plan.values.dtype)
