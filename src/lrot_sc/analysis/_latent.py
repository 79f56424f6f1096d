"""A low-rank plan as a map of cell states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.sizes import SHOWN_GROUPS
from lrot_sc.couplings import LazyCoupling, LowRankCoupling
from lrot_sc.couplings._plans.states import StatePlan
from lrot_sc.methods._base import field_names
from lrot_sc.methods._rerun import Rerun
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._features import read_embedding
from lrot_sc.solvers import Auto
from lrot_sc.solvers._options import checked_rank
from lrot_sc.storage._results import Results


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

    Examples
    --------
    >>> tp.latent_map(4, 6, "cell_type", n_states=4).source_states
    """

    source_states: pd.DataFrame
    target_states: pd.DataFrame
    flows: pd.DataFrame


def latent_map(
    results: Results[Arguments],
    route: Sequence[int],
    key: str | None,
    basis: str | None,
    n_states: int | tuple[int, int] | None,
) -> LatentMap:
    """Describe the stored plan between a route's ends if it has few states, and else one that is solved for this."""
    adata = results.adata
    ends = route[0], route[-1]
    plan = results.chain(route)
    rows = [results.rows(group) for group in ends]
    labels = None if key is None else [read_labels(adata, key, own) for own in rows]
    if basis is None:
        points = [results.features(group) for group in ends]
    else:
        embedding = read_embedding(adata, basis, np.isin(results.codes(), ends))
        points = [embedding[own] for own in rows]
    has_few_states = isinstance(plan, LowRankCoupling | LazyCoupling) and (
        not isinstance(plan.operator, StatePlan) or plan.rank <= SHOWN_GROUPS
    )
    if n_states is not None or not has_few_states:
        rank = checked_rank(SHOWN_GROUPS if n_states is None else n_states)
        rerun = Rerun.of(results, route, filled=True)
        changes = {"rank": rank, "refine": False, "solver": Auto()}
        plan = rerun.with_fields(
            **{name: changes[name] for name in field_names(rerun.method) if name in changes}
        ).direct(route)
    plan = plan.to_memory() if isinstance(plan, LazyCoupling) else plan
    assert isinstance(plan, LowRankCoupling)
    return _described(plan, points, labels)


def _described(plan: LowRankCoupling, points: list[Array], labels: list[pd.Categorical] | None) -> LatentMap:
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
    sources, targets = tables
    return LatentMap(sources, targets, pd.DataFrame(plan.latent / plan.latent.sum()).loc[sources.index, targets.index])
