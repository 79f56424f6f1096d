"""Cells that a treatment moves into a neighbouring state.

Within each state, that looks like a change in abundance. Where no gap divides the states, the snapshots cannot tell it
from one, and a prediction must account for it either way.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.random import sampled_rows
from lrot_sc.analysis._treatments.matching import ByStates, Treated, averaging_of, balanced_masses
from lrot_sc.methods import DriftAndGrowth
from lrot_sc.numerics.populations import find_populations


class Conversions(NamedTuple):
    """The populations of the controls, and of the treated cells that stand for them."""

    populations: Array  # of each control cell
    averaging: list[sp.csr_matrix]  # populations x cells, for both sides
    trust: Array  # of each population, as a column

    @classmethod
    def of(cls, results: Treated, group: int, matching: ByStates, controls: Array) -> Self:
        """Find the populations in the controls' features. A state belongs to the one that has most of its cells."""
        rows = sampled_rows(len(controls), 20_000)
        points = torch.from_numpy(controls[rows] - controls[rows].mean(0)).float()
        labels = find_populations(points, DriftAndGrowth.separation, np.random.default_rng(0)).numpy()
        counts = np.zeros((len(matching.flows), labels.max() + 1))
        np.add.at(counts, (matching.states[0][rows], labels), 1)
        of_states = (matching.stand_ins @ counts).argmax(1)

        populations = [of_states[own] for own in matching.states]
        masses = balanced_masses(results, group, populations)
        averaging = [averaging_of(*side, counts.shape[1]) for side in zip(populations, masses, strict=True)]
        # The few treated cells of a depleted population may be strays from others.
        before, after = (np.bincount(own, minlength=counts.shape[1]) / len(own) for own in populations)
        return cls(populations[0], averaging, np.minimum(after / np.maximum(before, 1e-300), 1)[:, None])

    def remainder(self, before: Array, after: Array, changes: Array) -> Array:
        """Return, for each control cell, the part of its population's mean change that `changes` leave out."""
        missing = self.averaging[1] @ after - self.averaging[0] @ (before + changes)
        return (self.trust * missing)[self.populations]
