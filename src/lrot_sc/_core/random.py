"""Keeps other libraries from reseeding the user's random numbers."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


@contextmanager
def global_seed_kept() -> Iterator[None]:
    """Put numpy's global generator back afterwards. Some of scanpy's functions seed it, and others draw from it."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
