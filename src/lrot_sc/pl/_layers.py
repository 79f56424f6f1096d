"""Lays out states that stand in columns, one for each time, so that the flows between them cross little."""

from collections.abc import Mapping

import numpy as np

from lrot_sc._utils.arrays import Array
from lrot_sc.io.groups import Pair

# The columns are swept forwards and backwards this many times.
_N_SWEEPS = 6


def ranks_in_columns(flows: Mapping[Pair, Array]) -> dict[int, Array]:
    """Return each state's rank in its column, by the barycentre method of Sugiyama et al. (1981)."""
    counts = {column: count for pair, flow in flows.items() for column, count in zip(pair, flow.shape, strict=True)}
    ranks = {column: np.arange(counts[column]) for column in sorted(counts)}
    candidates = [dict(ranks)]
    for sweep in range(2 * _N_SWEEPS):
        side = sweep % 2
        for column in sorted(counts, reverse=bool(side)):
            centres = _mean_of_partners(flows, ranks, column, side)
            ranks[column] = np.argsort(np.lexsort((ranks[column], centres)))
        candidates.append(dict(ranks))
    return min(candidates, key=lambda candidate: crossings(flows, candidate))


def heights_in_columns(flows: Mapping[Pair, Array]) -> dict[int, Array]:
    """Return each state's height: near those of its partners, and at least 1 from the others in its column."""
    from sklearn.isotonic import isotonic_regression

    ranks = ranks_in_columns(flows)
    heights = {column: rank - rank.mean() for column, rank in ranks.items()}
    for sweep in range(2 * _N_SWEEPS):
        side = sweep % 2
        for column in sorted(ranks, reverse=bool(side)):
            rank = ranks[column]
            wanted = _mean_of_partners(flows, heights, column, side)
            heights[column] = isotonic_regression((wanted - rank)[np.argsort(rank)])[rank] + rank
    return heights


def crossings(flows: Mapping[Pair, Array], ranks: Mapping[int, Array]) -> float:
    """Return the sum, over all flows that cross each other, of the product of their masses."""
    total = 0.0
    for (source, target), flow in flows.items():
        ordered = flow[np.argsort(ranks[source])][:, np.argsort(ranks[target])]
        from_above_to_below = ordered[:, ::-1].cumsum(1)[:, ::-1].cumsum(0)
        total += float((ordered[1:, :-1] * from_above_to_below[:-1, 1:]).sum())
    return total


def _mean_of_partners(flows: Mapping[Pair, Array], places: Mapping[int, Array], column: int, side: int) -> Array:
    """Return the mean place of each state's sources (side 0) or targets (side 1). One with none keeps its own."""
    sums, masses = np.zeros((2, len(places[column])))
    for pair, flow in flows.items():
        if pair[1 - side] == column:
            to_partners = flow if side else flow.T
            sums += to_partners @ places[pair[side]]
            masses += to_partners.sum(1)
    return np.where(masses > 0, sums / np.where(masses > 0, masses, 1), places[column])
