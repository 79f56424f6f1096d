"""A few cell states in each group, at the level that the data support or at a given number.

Ward's method gives a group a hierarchy of its cells. Each split in it is scored along the line between its two parts,
by the integrated completed likelihood of two Gaussians against that of one (Biernacki et al. 2000). That score pays for
saying which part each cell is in, so cutting a round or an elongated cloud loses, however many cells it has. The states
are the branches whose splits have the highest score in all.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, ward

from lrot_sc._utils.arrays import Array, as_tensor, crosstab, sampled_rows, shares
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.kmeans import nearest_centres_of_cells
from lrot_sc.io.data import corrected_features
from lrot_sc.io.results import Results, stored_data

# A hierarchy is built on at most this many cells. Any other cell joins the state of the nearest of them.
_SAMPLED_CELLS = 3000
# A state has at least this many cells, and at least half the square root of their number. Fewer are outliers.
_FEWEST_CELLS = 5


def states_of(results: Results[Any], n_states: Mapping[int, int | None]) -> dict[int, Array]:
    """Return the state of each cell of some groups, numbered by falling size. `n_states` names those groups."""
    data = stored_data(results, list(n_states))
    ids = results.store.slots[0].cells()[:, 1]
    states = {}
    for group, count in n_states.items():
        features = corrected_features(data, group)
        # The cells' ids decide the sample, so that the order of the rows does not matter.
        by_id = np.argsort(ids[results.rows(group)])[sampled_rows(len(features), _SAMPLED_CELLS)]
        rows, order = np.unique(by_id, return_inverse=True)
        sample = np.asarray(features[rows], np.float64)[order]
        labels = find_states(sample, count)
        with on_host():
            members = as_tensor(sample[labels >= 0], "features")
            found = labels[labels >= 0][nearest_centres_of_cells(features, members).numpy()]
        states[group] = np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]
    return states


def commonest_labels(states: Array, labels: pd.Categorical) -> tuple[Array, Array]:
    """Return each state's commonest label, and that label's share of its cells."""
    counts = crosstab(states, labels.codes, (int(states.max()) + 1, len(labels.categories)))
    return labels.categories.to_numpy()[counts.argmax(1)], shares(counts, 1).max(1)


def find_states(points: Array, n_states: int | None) -> Array:
    """Return each point's state, or -1 for an outlier."""
    if len(points) == 1:
        return np.zeros(1, int)
    linkage = ward(points)
    if n_states is not None:
        heights = np.r_[0, linkage[:, 2]]  # after each number of merges
        return fcluster(linkage, heights[max(len(points) - n_states, 0)], "distance") - 1

    fewest = max(_FEWEST_CELLS, len(points) ** 0.5 / 2)
    # For each node of the hierarchy: its points, their best division into states, and the score of that.
    nodes: dict[int, tuple[Array, list[Array], float]] = {
        row: (np.array([row]), [np.array([row])], 0.0) for row in range(len(points))
    }
    for node, children in enumerate(linkage[:, :2].astype(int).tolist(), len(points)):
        small, large = sorted(map(nodes.pop, children), key=lambda child: len(child[0]))
        rows = np.r_[small[0], large[0]]
        _, states, score = large
        if len(small[0]) >= fewest:
            states = states + small[1]
            score += small[2] + _split_score(points[small[0]], points[large[0]])
        nodes[node] = (rows, states, score) if score > 0 else (rows, [rows], 0.0)

    ((_, states, _),) = nodes.values()
    labels = np.full(len(points), -1)
    for label, rows in enumerate(states):
        labels[rows] = label
    return labels


def _split_score(first: Array, second: Array) -> float:
    """Return the log-likelihood that two states gain over one, less the BIC's price for one more mean and share."""

    def positions(own: Array, other: Array) -> Array:
        # A cell is left out of its own mean. With many features, any two sets of cells would otherwise seem apart.
        to_own = np.square(own - own.mean(0)).sum(1) * (len(own) / (len(own) - 1)) ** 2
        return np.square(own - other.mean(0)).sum(1) - to_own

    sides = positions(first, second), -positions(second, first)
    n = len(first) + len(second)
    weights = np.array([len(first), len(second)]) / n
    within = weights @ [side.var() for side in sides]
    between = weights.prod() * max(sides[0].mean() - sides[1].mean(), 0) ** 2
    gain = np.log1p(between / max(within, 1e-12 * between, 1e-300)) / 2
    return float(n * (gain + weights @ np.log(weights)) - np.log(n))
