"""A few states in each of two groups, and the flows between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._utils.arrays import Array, shares
from lrot_sc.base.design import summing
from lrot_sc.base.states import commonest_labels, states_of
from lrot_sc.io.features import read_embedding
from lrot_sc.io.fields import basis_key, read_labels
from lrot_sc.io.results import Results
from lrot_sc.ot.options import checked_rank


@dataclass(frozen=True, eq=False)
class LatentMap:
    """The states of two groups, and the flows between them.

    Attributes
    ----------
    source_states, target_states
        A row for each state: its ``"size"`` as a share of the cells, its commonest ``"label"`` and that label's
        ``"purity"`` if labels were given, and its centre in the columns ``"x0"``, ``"x1"`` and so on.
    flows
        The share of the mass that goes from each source state to each target state.

    Examples
    --------
    >>> tp.latent_map(4, 6, "cell_type", n_states=4).source_states
    """

    source_states: pd.DataFrame
    target_states: pd.DataFrame
    flows: pd.DataFrame


def latent_map(
    results: Results[Any],
    route: Sequence[int],
    key: str | None,
    basis: str | None,
    n_states: int | tuple[int, int] | None,
) -> LatentMap:
    """Describe the states of a route's ends, and the mass that the stored plan moves between them."""
    adata = results.adata
    ends = route[0], route[-1]
    plan = results.chain(route)
    if basis is None:
        points = [results.features(group) for group in ends]
    else:
        embedding = read_embedding(adata, basis_key(adata, basis), np.isin(results.codes(), ends))
        points = [embedding[results.rows(group)] for group in ends]
    labels = [None if key is None else read_labels(adata, key, results.rows(group)) for group in ends]
    counts = [None, None] if n_states is None else np.broadcast_to(checked_rank(n_states), 2).tolist()
    first, second = states_of(results, dict(zip(ends, counts, strict=True))).values()
    sources, targets = map(_described, (first, second), points, labels)
    flows = plan.operator.between_labels((first, second), (len(sources), len(targets)))
    return LatentMap(sources, targets, pd.DataFrame(flows / flows.sum()))


def _described(states: Array, points: Array, labels: pd.Categorical | None) -> pd.DataFrame:
    sizes = np.bincount(states)
    columns: dict[str, object] = {"size": shares(sizes, 0)}
    if labels is not None:
        columns["label"], columns["purity"] = commonest_labels(states, labels)
    centres = summing(states, 1 / sizes[states], len(sizes)) @ points
    return pd.DataFrame(columns | {f"x{axis}": column for axis, column in enumerate(centres.T)})
