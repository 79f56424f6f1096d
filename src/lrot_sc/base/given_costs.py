"""Costs that the user gives: a matrix, an `lr.costs.Cost` or a graph. They are stored, so the plans can be checked."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from anndata import AnnData

from lrot_sc._utils.arrays import Array, ArrayLike
from lrot_sc._utils.validation import MissingKeyError
from lrot_sc.io.data import Data, in_obsm, in_uns
from lrot_sc.io.fields import field
from lrot_sc.io.groups import Label, Pair
from lrot_sc.ot.cost import Cost, dense
from lrot_sc.ot.factored_costs import FactoredCost, factored
from lrot_sc.ot.graph_costs import read_adjacency
from lrot_sc.ot.metric_costs import COST_NAMES, path_cost

CostSpec = str | Cost | ArrayLike | Mapping[tuple[Label, Label], Cost | ArrayLike]

_MOSCOT_NAMES = {"sq_euclidean": "sqeuclidean"}


@dataclass(frozen=True, kw_only=True, eq=False)
class DataWithCosts(Data):
    """Cells in groups, with any costs that were given between two groups or within one."""

    positions: Array | None = in_obsm()  # each cell's row or column in its group's costs
    # A row for each cost: its two groups, their sizes, and the width of its factors, or 0 for a plain matrix.
    cost_layout: Array | None = in_uns()
    cost_values: Array | None = in_uns()  # the matrices and factors, flattened and joined in that order

    def cost_parameters(self) -> dict[str, Any]:
        """Return the values that change the plans, with a checksum of the given costs."""
        if self.cost_layout is None or self.cost_values is None:
            return super().cost_parameters()
        digest = hashlib.sha256(self.cost_layout.tobytes() + self.cost_values.tobytes()).hexdigest()
        return super().cost_parameters() | {"given": digest}

    def given_cost(self, pair: Pair) -> Cost | None:
        """Return the cost that was given between two groups, or within one, for the cells that the data hold now."""
        if self.cost_layout is None or self.cost_values is None or self.positions is None:
            return None
        start = 0
        for source, target, n, m, width in self.cost_layout.tolist():
            values = self.cost_values[start : start + ((n + m) * width or n * m)]
            start += len(values)
            if (source, target) == pair:
                rows, columns = self.sides(self.positions[:, 0].astype(int), pair)
                if not width:
                    return dense(values.reshape(n, m)[np.ix_(rows, columns)])
                factors = values.reshape(n + m, width)
                return factored(factors[rows], factors[n + columns])
        if pair[0] != pair[1] and self.has_given_costs:
            raise ValueError(f"This needs a cost for {self.groups.pair_name(pair)}, and none was given.")
        return None

    @property
    def has_given_costs(self) -> bool:
        """Whether the costs between the groups were given."""
        return self.cost_layout is not None and bool((self.cost_layout[:, 0] != self.cost_layout[:, 1]).any())


D = TypeVar("D", bound=DataWithCosts)


def plain_name(cost: CostSpec | None) -> str | None:
    """Return what a record keeps of the argument `cost`: a name, a key of `obsp`, or None for the values themselves."""
    return _MOSCOT_NAMES.get(cost, cost) if isinstance(cost, str) else None


def read_costs(
    adata: AnnData, data: Data, given: CostSpec | None, pairs: Sequence[Pair], name: str
) -> dict[Pair, Cost]:
    """Return the cost of each pair, unless `given` names a distance between the features."""
    if given is None:
        raise ValueError(f"`{name}` is missing. If it was a matrix or a Cost, pass it to `prepare` again.")
    if isinstance(given, str):
        if plain_name(given) in COST_NAMES:
            return {}
        if given not in adata.obsp:
            raise MissingKeyError(
                given, f"the names of costs or `adata.obsp`, for `{name}`", [*COST_NAMES, *adata.obsp]
            )
        graph = read_adjacency(field(adata, "obsp", given), f"`adata.obsp[{given!r}]`", adata.obs_names)
        return {pair: _hops(graph + graph.T, data.rows(pair[0]), data.rows(pair[1])) for pair in pairs}

    if isinstance(given, Mapping):
        if not all(isinstance(key, tuple) and len(key) == 2 for key in given):
            raise TypeError(f"The keys of `{name}` must be (source, target) pairs.")
        costs = {(data.groups.find(first), data.groups.find(second)): cost for (first, second), cost in given.items()}
        if missing := [data.labels(pair) for pair in pairs if pair not in costs]:
            raise ValueError(f"`{name}` has no entry for {missing}.")
        return {pair: _checked(costs[pair], data, pair, name) for pair in pairs}
    whole = _as_cost(given, name)
    if whole.shape == (adata.n_obs, adata.n_obs):
        return {pair: whole.take(*(torch.from_numpy(data.rows(group)) for group in pair)) for pair in pairs}
    if len(pairs) > 1:
        raise ValueError(
            f"For several pairs, `{name}` must be between all {adata.n_obs:,} cells, or map each (source, target) "
            f"to its cost. It has shape {whole.shape}."
        )
    return {pairs[0]: _checked(whole, data, pairs[0], name)}


def _as_cost(given: Cost | ArrayLike, name: str) -> Cost:
    if sp.issparse(given):
        raise TypeError(
            f"`{name}` is sparse, so most matches would cost nothing. If it is a graph, pass its key in `adata.obsp`."
        )
    return given.loaded() if isinstance(given, Cost) else dense(given)


def _checked(given: Cost | ArrayLike, data: Data, pair: Pair, name: str) -> Cost:
    cost, shape = _as_cost(given, name), (data.sizes[pair[0]], data.sizes[pair[1]])
    if cost.shape != shape:
        raise ValueError(f"`{name}` for {data.labels(pair)} has shape {cost.shape}, but the groups have {shape} cells.")
    return cost


def _hops(graph: sp.csr_matrix, sources: Array, targets: Array) -> Cost:
    """Return the numbers of edges on the shortest paths. Weights are ignored: they may be lengths or similarities."""
    order = np.r_[sources, np.setdiff1d(np.arange(graph.shape[0]), sources)]
    edges = sp.csr_matrix(graph[order][:, order] > 0, dtype=np.float32)
    return path_cost(edges, len(sources), np.argsort(order)[targets])


def with_costs(data: D, costs: Mapping[Pair, Cost]) -> D:
    """Return the data with these costs in the form that is stored."""
    if not costs:
        return data
    layout, values = [], []
    for pair, cost in costs.items():
        is_factored = isinstance(cost, FactoredCost)
        matrix = torch.cat(cost.plain_factors()).cpu().numpy() if isinstance(cost, FactoredCost) else cost.to_dense()
        layout.append([*pair, *cost.shape, matrix.shape[1] if is_factored else 0])
        values.append(matrix.ravel())
    positions = np.zeros((len(data.codes), 1), np.int32)
    for group, size in enumerate(data.sizes):
        positions[data.rows(group), 0] = np.arange(size)
    # The features are stored too. A reloaded problem then needs to read nothing again, which it could not do for a
    # cost.
    stored: dict[str, Any] = {
        "positions": positions,
        "cost_layout": np.array(layout),
        "cost_values": np.concatenate(values),
    }
    return replace(data, borrows_features=False, **stored)
