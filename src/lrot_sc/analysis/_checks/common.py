"""Checks that several kinds of problem share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.lazy import LazyMatrix, dense_block
from lrot_sc._core.sizes import LEAST_CELLS
from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.numerics.neighbors import nearest, others_near


def some_cells(case: Case, groups: Array, each: int) -> tuple[Tensor, Array]:
    """Return the centred features of at most `each` cells of every group, and their groups."""
    rows = some_rows(groups, each)
    return centred(case, case.data.features[rows]), groups[rows]


def some_rows(groups: Array, each: int) -> Array:
    """Return at most `each` random rows of every group, in ascending order."""
    rows = np.random.default_rng(0).permutation(len(groups))[: 200 * each * (groups.max() + 1)]
    rows = rows[groups[rows] >= 0]
    return np.sort(rows[pd.Series(groups[rows]).groupby(groups[rows]).cumcount() < each])


def centred(case: Case, features: Any) -> Tensor:
    """Return features about their mean, on the device."""
    values = np.concatenate(features.each(dense_block)) if isinstance(features, LazyMatrix) else features
    return as_tensor(values - values.mean(0), "features").to(case.device, torch.float32)


def groups_differ(points: Tensor, groups: Array, what: str, advice: str) -> Iterator[Check]:
    """Set the differences in the groups' means, spreads and neighbours against those of shuffled groups."""
    if len(points) < LEAST_CELLS:
        return
    squares = (points / points.square().mean().sqrt().clamp(min=1e-30)).square().clamp(max=25)
    codes = np.unique(groups, return_inverse=True)[1]
    rng = np.random.default_rng(0)
    shuffles = torch.from_numpy(np.array([codes, *(rng.permutation(codes) for _ in range(39))])).to(points.device)
    sizes = shuffles[0].bincount()
    found = []
    for values in (points, squares - squares.mean(0)):
        sums = torch.stack(
            [values.new_zeros(len(sizes), values.shape[1]).index_add_(0, own, values) for own in shuffles]
        )
        # One group that differs is enough.
        shares = (sums.square().sum(2) / sizes).amax(1) / values.square().sum().clamp(min=1e-30)
        found.append((float(shares[0]), float(shares[1:].mean() + 4 * shares[1:].std())))
    # A shift within each type is small beside the types' distances, but it shows in the neighbours.
    neighbors = others_near(points, 5)
    alike = (shuffles[:, neighbors] == shuffles[:, :, None]).float().mean((1, 2))
    found.append((float(alike[0] - alike[1:].mean()), float(4 * alike[1:].std())))
    value, null = max(found, key=lambda own: own[0] / max(own[1], 1e-30))
    yield Check(f"signal: the {what} differ more than shuffled ones", value, null, value > null, advice)


def shared_structure(pairs: list[tuple[Tensor, Tensor]], what: str, advice: str) -> Iterator[Check]:
    """Set the distance to the other side's nearest cell against the same with each feature shuffled there."""
    rng = np.random.default_rng(0)
    logs = []
    for ours, theirs in pairs:
        if ours.shape[1] > 1 and min(len(ours), len(theirs)) >= LEAST_CELLS:
            ours, theirs = ours - ours.mean(0), theirs - theirs.mean(0)
            shuffled = theirs.gather(0, torch.from_numpy(rng.random(theirs.shape).argsort(0)).to(theirs.device))
            real, null = (
                nearest(other, ours, 1)[0][:, 0] + 1e-3 * theirs.std() + 1e-30 for other in (theirs, shuffled)
            )
            logs.append((real / null).log())
    if logs:
        joined = torch.cat(logs)
        ratio, by_chance = float(joined.mean().exp()), float((-3 * joined.std() / len(joined) ** 0.5).exp())
        name = f"signal: the {what} share a structure, so cells lie this near beside shuffled ones"
        yield Check(name, ratio, by_chance, ratio < by_chance, advice)


def coverage(case: Case, most: float, advice: str) -> Iterator[Check]:
    """Yield the largest share of a pair's cells that have no partner."""
    record = case.results.record
    shares = {
        pair: stored.diagnostics.n_unmatched / sum(record.sizes[group] for group in pair)
        for pair, stored in record.solved.items()
    }
    worst = max(shares, key=shares.__getitem__)
    advice = f"In {record.groups.pair_name(worst)}, {shares[worst]:.0%} of the cells have no partner. {advice}"
    yield Check("coverage: few cells are unmatched", shares[worst], most, shares[worst] <= most, advice)
