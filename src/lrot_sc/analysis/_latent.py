"""A low-rank plan as a map of cell states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._transitions import shares
from lrot_sc.couplings import LowRankCoupling


@dataclass(frozen=True, eq=False)
class LatentMap:
    """The latent states of a plan, and the flows between them.

    Attributes
    ----------
    source_states, target_states
        A row for each state: its ``"size"`` as a share of the mass, its commonest ``"label"`` and that label's
        ``"purity"`` if labels were given, and its barycentre in the columns ``"x0"``, ``"x1"`` and so on.
    flows
        The share of the mass that goes from each source state to each target state.
    """

    source_states: pd.DataFrame
    target_states: pd.DataFrame
    flows: pd.DataFrame


def latent_map(plan: LowRankCoupling, points: list[Array], labels: list[pd.Categorical] | None) -> LatentMap:
    """Describe the states that have any mass."""
    tables = []
    for side, (factor, centres) in enumerate(zip((plan.q, plan.r), plan.barycenters(*points), strict=True)):
        columns: dict[str, object] = {"size": shares(factor.sum(0), 0)}
        if labels is not None:
            votes = np.stack(
                [np.bincount(labels[side].codes, state, len(labels[side].categories)) for state in factor.T]
            )
            columns |= {"label": labels[side].categories[votes.argmax(1)], "purity": shares(votes, 1).max(1)}
        table = pd.DataFrame(columns | {f"x{axis}": column for axis, column in enumerate(centres.T)})
        tables.append(table[table["size"] > 1e-6])
    return LatentMap(
        tables[0], tables[1], pd.DataFrame(plan.latent / plan.latent.sum()).loc[tables[0].index, tables[1].index]
    )
