"""What a problem keeps in `.uns`, and the checksums of its inputs and plans."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from lrot_sc._utils.arrays import Array, as_tensor
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.products import contract
from lrot_sc.io.groups import Groups, Pair
from lrot_sc.io.migrate import (
    agrees_with_diagnostics,
    migrated_arrays,
    migrated_checks,
    migrated_details,
    migrated_pair,
)
from lrot_sc.ot.coupling import Diagnostics
from lrot_sc.ot.low_rank_plans import LatentPlan, StatePlan
from lrot_sc.ot.plans import Plan

FORMAT = "lrot-sc"
FORMAT_VERSION = 4
_SETUP = ("arguments", "groups", "cost_model", "borrowed")
_ABOUT = ("problem", "fingerprint", "sizes", "pairs", "cell_arrays", "feature_checksums", "checks")
# A plan's checksum is a few weighted sums, compared to this share of their size. Rounding changes them by far less,
# and a change in one of a million entries by about this much.
_PLAN_TOLERANCE = 1e-3


@dataclass(frozen=True)
class PairRecord:
    """One solved pair, without its per-cell part."""

    form: str  # "low_rank", "sparse", or "states": low-rank with one state for each cell
    rank: int
    first_column: int  # where its factors start in the matrix of all factors
    options: dict[str, Any]  # the method as it was asked for
    method: dict[str, Any]  # the same with every field filled in
    diagnostics: Diagnostics
    arrays: dict[str, Array]  # the latent coupling, and the method's details
    checksum: list[float] | None = None
    checked_cells: int | None = None  # if the checksum covers only the first cells of each side
    relaxed_targets: bool = False  # whether the targets may receive less than their weights

    @property
    def is_retired(self) -> bool:
        """Whether the plan's own method is gone, so that `method` only stands in for it."""
        return "is_retired" in self.options

    def is_same_solve(self, other: PairRecord) -> bool:
        """Whether both describe one run of a solver. Its duration, to the nanosecond, tells it from a repeat."""
        return self.options == other.options and self.diagnostics.seconds == other.diagnostics.seconds


@dataclass(frozen=True)
class Record:
    """One problem, without its per-cell part."""

    problem: str
    fingerprint: str  # of all that went into the plans but the method
    arguments: dict[str, Any]  # of `prepare`
    groups: Groups
    cost_model: dict[str, Any]  # the arguments that the fingerprint covers
    sizes: list[int]  # of the groups
    pairs: list[Pair]
    cell_arrays: list[str]  # our keys in `obsm`, without their prefix
    borrowed: list[str]  # the per-cell inputs that the AnnData had already, which are not stored again
    feature_checksums: list[str] | None = None  # of each group's borrowed features
    arrays: dict[str, Array] = field(default_factory=dict)
    solved: dict[Pair, PairRecord] = field(default_factory=dict)
    results: dict[str, Array] = field(default_factory=dict)  # derived from the plans, and dropped when one changes
    checks: list[list[Any]] | None = None  # the rows of those that `solve` ran, if it ran any

    @property
    def has_pairs(self) -> bool:
        """Whether the plans join groups of cells.

        An integration or a partition has instead one plan from all cells to its states or clusters. It is stored as if
        those were a group without cells.
        """
        return all(self.sizes)

    def plan_name(self, pair: Pair) -> str:
        """Return what messages call a plan, without an article."""
        return f"plan {self.groups.pair_name(pair)}" if self.has_pairs else "result"

    def unsolved(self) -> Record:
        """Return the record as it was before any pair was solved."""
        return replace(self, solved={}, results={}, checks=None)

    def continues(self, earlier: Record) -> bool:
        """Whether this is the same problem, with all the plans that it had then."""
        return self.fingerprint == earlier.fingerprint and all(
            pair in self.solved and self.solved[pair].is_same_solve(stored) for pair, stored in earlier.solved.items()
        )

    def is_same_solve(self, other: Record) -> bool:
        """Whether both have the same input and the same plans."""
        return self.continues(other) and other.continues(self)


def encode(record: Record) -> dict[str, Any]:
    """Return texts, numbers and arrays only. Users' labels are inside JSON texts, never in a key."""
    solved = {}
    for (source, target), stored in record.solved.items():
        about = asdict(stored)
        arrays = about.pop("arrays")
        history = about["diagnostics"].pop("history")
        solved[f"{source}_{target}"] = {"about": json.dumps(about), "history": history, "arrays": arrays}
    about = {name: getattr(record, name) for name in _ABOUT}
    about["setup"] = {name: getattr(record, name) for name in _SETUP} | {"groups": asdict(record.groups)}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "about": json.dumps(about),
        "arrays": dict(record.arrays),
        "solved": solved,
        "results": dict(record.results),
    }


def is_record(entry: object) -> bool:
    """Whether an entry of `.uns` is ours."""
    return isinstance(entry, Mapping) and str(entry.get("format")) == FORMAT


def decode(entry: Any, key: str) -> Record:
    """Read what `encode` wrote."""
    place = f"`adata.uns[{key!r}]`"
    if not is_record(entry):
        raise ValueError(f"{place} holds something that lrot-sc did not write. Choose another `key`.")
    try:
        version = int(entry["format_version"])
        if version <= FORMAT_VERSION:
            return _decode(entry)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{place} is damaged ({error!r}), as it is after joining objects that were solved apart. Delete it and "
            "solve again."
        ) from error
    raise ValueError(
        f"{place} is in format version {version}, and this release of lrot-sc reads up to version {FORMAT_VERSION}. "
        "Upgrade lrot-sc."
    )


def _decode(entry: Any) -> Record:
    about = json.loads(str(entry["about"]))
    about |= about.pop("setup")
    about["groups"] = Groups(**about["groups"])
    about["pairs"] = [tuple(pair) for pair in about["pairs"]]
    solved = {}
    for name, part in entry.get("solved", {}).items():
        source, target = map(int, name.split("_"))
        arrays = migrated_details(_arrays(part, "arrays"), about)
        stored = migrated_pair(json.loads(str(part["about"])), arrays, about)
        stored["diagnostics"] = Diagnostics(**stored["diagnostics"], history=_arrays(part, "history"))
        solved[source, target] = PairRecord(**stored, arrays=arrays)
    about["checks"] = migrated_checks(about.get("checks"))
    arrays = migrated_arrays(_arrays(entry, "arrays"))
    return Record(**about, arrays=arrays, solved=solved, results=_arrays(entry, "results"))


def _arrays(entry: Any, name: str) -> dict[str, Array]:
    return {key: np.array(value) for key, value in entry.get(name, {}).items()}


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
    for factor, cell_ids in zip((plan.q, plan.r), ids, strict=False):
        if checked_cells is not None and checked_cells < len(cell_ids):
            rows = np.sort(np.argpartition(cell_ids, checked_cells)[:checked_cells])
            factor, cell_ids = factor[rows], cell_ids[rows]
        weights = _weights(cell_ids)
        sums.append(factor.contract(weights) if isinstance(factor, LazyMatrix) else contract(factor, weights))
    # A few sums a side are enough, so the states are summed too.
    return [value for part in sums for value in (_weights(np.arange(len(part))).double() * part).sum(0).tolist()]


def is_as_stored(plan: Plan, ids: Sequence[Array], stored: PairRecord) -> bool:
    """Whether a plan that was read from an AnnData is the one that its record describes."""
    if stored.checksum is None:
        return agrees_with_diagnostics(plan, stored.diagnostics)
    difference = np.subtract(plan_checksum(plan, ids, stored.checked_cells), stored.checksum)
    return bool(np.linalg.norm(difference) <= _PLAN_TOLERANCE * np.linalg.norm(stored.checksum))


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
