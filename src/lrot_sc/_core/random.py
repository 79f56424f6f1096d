"""Random numbers that leave the user's alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lrot_sc._core.arrays import Array


@contextmanager
def global_seed_kept() -> Iterator[None]:
    """Put numpy's global generator back afterwards. Some of scanpy's functions seed it, and others draw from it."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def sampled_rows(n: int, most: int) -> Array:
    """Return at most `most` of `n` rows in rising order, the same ones at every call.

    Every k-th row would not do: rows may follow a pattern with that period.
    """
    return np.arange(n) if n <= most else np.sort(np.random.default_rng(0).choice(n, most, replace=False))
