"""A checksum of a problem's input that does not change when the cells are reordered."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.memory import blocks


def fingerprint(description: Any, arrays: Iterable[tuple[Any, Array]]) -> str:
    """Return a checksum of a JSON value and of per-cell arrays, each given with its cells' ids."""
    sums = [_checksum(values, ids) for values, ids in arrays]
    return hashlib.sha256(json.dumps([description, sums], sort_keys=True).encode()).hexdigest()[:32]


def _checksum(values: Any, ids: Array) -> int:
    if isinstance(values, LazyMatrix):
        return sum(values.each(_block_checksum, ids)) % 2**64
    words = np.ascontiguousarray(values).reshape(len(ids), -1).view(np.uint32)
    multipliers = _mix(np.arange(1, words.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    total = 0
    for rows in blocks(len(ids), 8 * words.shape[1]):
        total += int(_mix(words[rows].astype(np.uint64) @ multipliers + _mix(ids[rows].astype(np.uint64))).sum())
    return total % 2**64


def _block_checksum(block: Any, ids: Array) -> int:
    return _checksum(as_tensor(block, "features").numpy(), ids)


def _mix(values: Array) -> Array:
    """Scramble 64-bit integers with the SplitMix64 finaliser."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))
