"""Cells that a treatment moves into a neighbouring state.

Within each state, that looks like a change in abundance. Where no gap divides the states, the snapshots cannot tell it
from one, and a prediction must account for it either way.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._treatments.matching import ByStates, Treated, averaging_of, balanced_masses


class Conversions(NamedTuple):
    """The populations of the controls, and of the treated cells that stand for them."""

    populations: Array  # of each control cell
    averaging: list[sp.csr_matrix]  # populations x cells, for both sides
    trust: Array  # of each population, as a column

    @classmethod
    def of(cls, results: Treated, group: int, matching: ByStates) -> Self:
        """Gather the cells by population."""
        count = matching.strata.populations.max() + 1
        populations = np.split(matching.populations(), [len(matching.states[0])])
        masses = balanced_masses(results, group, populations)
        averaging = [averaging_of(*side, count) for side in zip(populations, masses, strict=True)]
        # The few treated cells of a population that fell below a quarter may be strays from others.
        before, after = (np.bincount(own, minlength=count) / len(own) for own in populations)
        return cls(populations[0], averaging, np.minimum(4 * after / np.maximum(before, 1e-300), 1)[:, None] ** 2)

    def remainder(self, before: Array, after: Array, changes: Array) -> Array:
        """Return, for each control cell, the part of its population's mean change that `changes` leave out."""
        missing = self.averaging[1] @ after - self.averaging[0] @ (before + changes)
        return (self.trust * missing)[self.populations]
