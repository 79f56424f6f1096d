"""Checksums of inputs and of plans. Each cell enters with its id, so they do not change when cells are reordered."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.memory import blocks
from lrot_sc._core.products import contract
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.low_rank import LatentPlan
from lrot_sc.couplings._plans.states import StatePlan
from lrot_sc.storage._groups import Groups
from lrot_sc.storage._record import PairRecord

# A plan's checksum is a few weighted sums, compared to this share of their size. Rounding changes them by far less,
# and a change in one of a million entries by about this much.
_PLAN_TOLERANCE = 1e-3
# Format version 1 has no checksum. Its plans are compared with their diagnostics, which are only this accurate.
_DIAGNOSTICS_TOLERANCE = 0.02


def group_checksums(values: Any, ids: Array, codes: Array, n_groups: int, dtype: Any = None) -> Array:
    """Return a checksum of each group's rows, and last that of the cells in no group."""
    if isinstance(values, LazyMatrix):
        parts = values.each(partial(_block_checksums, n_groups, dtype), ids, codes)
        return np.asarray(np.stack(parts).sum(0))
    words = np.ascontiguousarray(values, dtype).reshape(len(ids), -1).view(np.uint32)
    multipliers = _mix(np.arange(1, words.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    sums = np.zeros(n_groups + 1, np.uint64)
    for rows in blocks(len(ids), 8 * words.shape[1]):
        np.add.at(sums, codes[rows], _mix(words[rows].astype(np.uint64) @ multipliers + _mix(ids[rows])))
    return sums


def feature_checksums(values: Any, ids: Array, codes: Array, n_groups: int) -> list[str]:
    """Return each group's checksum in float32, so that a join which widens the type changes nothing."""
    with np.errstate(over="ignore"):
        return [str(checksum) for checksum in group_checksums(values, ids, codes, n_groups, np.float32)[:-1]]


def edge_summary(graph: sp.csr_matrix, ids: Array) -> Array:
    """Return two numbers for each node that tell a graph from another, in any order of the nodes."""
    weights = np.rint(graph.data * 64).astype(np.uint64) + 1
    words = sp.csr_matrix((weights, graph.indices, graph.indptr), graph.shape)
    return np.c_[words @ np.ones(len(ids), np.uint64), words @ ids.astype(np.uint64) ** 2]


def fingerprint(groups: Groups, cost_model: Mapping[str, Any], codes: Array, arrays: Mapping[str, Array]) -> str:
    """Return a checksum of a problem's input, given the `group_checksums` of its codes and its per-cell arrays."""
    names = sorted(arrays)
    sums = [int(checksums.sum()) for checksums in (codes, *(arrays[name] for name in names))]
    text = json.dumps([[asdict(groups), names, cost_model], sums], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def plan_checksum(plan: Plan, ids: Sequence[Array], checked_cells: int | None) -> list[float]:
    """Return sums of a plan's entries, or of its factors', with weights that the cells' ids decide."""
    if isinstance(plan, StatePlan) or not isinstance(plan, LatentPlan):
        columns = ids[1] if len(ids) > 1 else np.arange(plan.shape[1])
        return contract(_weights(ids[0]).double(), plan.pull(_weights(columns).double())).ravel().tolist()
    sums = []
    # The targets of a partition are not cells, and have no ids.
    for factor, own in zip((plan.q, plan.r), ids, strict=False):
        if checked_cells is not None and checked_cells < len(own):
            rows = np.sort(np.argpartition(own, checked_cells)[:checked_cells])
            factor, own = factor[rows], own[rows]
        weights = _weights(own)
        sums.append(factor.contract(weights) if isinstance(factor, LazyMatrix) else contract(factor, weights))
    # A few sums a side are enough, so the states are summed too.
    return [value for part in sums for value in (_weights(np.arange(len(part))).double() * part).sum(0).tolist()]


def is_as_stored(plan: Plan, ids: Sequence[Array], stored: PairRecord) -> bool:
    """Whether a plan that was read from an AnnData is the one that its record describes."""
    if stored.checksum is not None:
        difference = np.subtract(plan_checksum(plan, ids, stored.checked_cells), stored.checksum)
        return bool(np.linalg.norm(difference) <= _PLAN_TOLERANCE * np.linalg.norm(stored.checksum))
    if not isinstance(plan, LatentPlan):
        expected = stored.diagnostics.dependence
        return abs(plan.dependence() - expected) <= _DIAGNOSTICS_TOLERANCE * (1 + expected)
    if isinstance(plan.q, LazyMatrix) or not stored.diagnostics.converged:
        return True
    gap = (plan.q.sum(0) - plan.latent.sum(1)).abs().sum() + (plan.r.sum(0) - plan.latent.sum(0)).abs().sum()
    return bool(gap <= _DIAGNOSTICS_TOLERANCE * plan.latent.sum())


def _weights(ids: Array) -> torch.Tensor:
    """Return four numbers between -1 and 1 for each id."""
    quarters = _mix(ids.astype(np.int64) + 1).astype("<u8").view("<i2").reshape(-1, 4)
    return torch.from_numpy(quarters.astype(np.float32) / 2**15)


def _block_checksums(n_groups: int, dtype: Any, block: Any, ids: Array, codes: Array) -> Array:
    return group_checksums(as_tensor(block, "features").numpy(), ids, codes, n_groups, dtype)


def _mix(values: Array) -> Array:
    """Scramble integers with the SplitMix64 finaliser."""
    values = values.astype(np.uint64, copy=False)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
