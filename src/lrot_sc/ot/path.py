"""The regularisation path of l2-penalised transport: Chapel et al. (2021), Algorithm 1, on a forest.

The support of an l2-penalised plan is a forest. On one of its trees, the plan and the duals have a closed form.

Nodes are the sources and then the targets. Every quantity is ``constant + gamma * slope``, with ``gamma = 1 / lam``.
"""

import math
import time
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._utils.arrays import Array, ArrayLike
from lrot_sc._utils.memory import require_dense
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.validation import check_choice, check_number
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.coupling import Coupling, Diagnostics, is_unmatched
from lrot_sc.ot.objective import read_weights, require_cost
from lrot_sc.ot.plans import SparsePlan

# Masses and costs below this share of the total mass and of the largest cost are rounding errors.
_ROUNDING = 1e-13
# A path with more steps than this for each pair is cycling.
_MAX_STEPS_PER_PAIR = 100

# Breakpoints closer than this, relative to their size, differ only by the rounding of sums along a tree.
_TIE_TOLERANCE = 1e-11


@dataclass(frozen=True)
class _TreeSolution:
    """The solution on one tree. Edge k joins ``nodes[k + 1]`` to its parent."""

    nodes: Array
    duals: Array  # constant and slope x nodes
    edges: Array  # as row * m + column
    flows: Array  # constant and slope x edges


class _Forest:
    """The support of a plan: a forest between the sources and the targets, whose edges can be added and removed."""

    def __init__(self, weights: tuple[Array, Array], relaxed: tuple[bool, bool]) -> None:
        self.n, self.m = len(weights[0]), len(weights[1])
        self._signs = np.repeat([1.0, -1.0], [self.n, self.m])
        self._supply = self._signs * np.concatenate(weights)
        self._is_relaxed = np.repeat(np.array(relaxed, dtype=float), [self.n, self.m])
        self._neighbors: list[dict[int, float]] = [{} for _ in range(self.n + self.m)]

    def ends(self, edge: int) -> tuple[int, int]:
        """Return an edge's two nodes."""
        return edge // self.m, self.n + edge % self.m

    def toggle(self, edge: int, cost: float) -> bool:
        """Add the edge, or remove it if it is there. Return whether it is there now."""
        source, target = self.ends(edge)
        if target in self._neighbors[source]:
            del self._neighbors[source][target], self._neighbors[target][source]
            return False
        self._neighbors[source][target] = self._neighbors[target][source] = cost
        return True

    def trees(self) -> list[_TreeSolution]:
        """Solve every tree."""
        found = []
        seen = np.zeros(self.n + self.m, dtype=bool)
        for node in range(len(seen)):
            if not seen[node]:
                found.append(self.tree(node))
                seen[found[-1].nodes] = True
        return found

    def tree(self, root: int) -> _TreeSolution:
        """Solve the tree of a node.

        The duals of an edge's ends add up to gamma times its cost, and a relaxed node falls short of its weight by its
        dual. That leaves one unknown, which makes the tree send as much as it receives.
        """
        order = [root]
        parents = [0]
        slopes = [0.0]
        for place, node in enumerate(order):
            parent = order[parents[place]]
            slope = slopes[place]
            for neighbor, cost in self._neighbors[node].items():
                if neighbor != parent:
                    order.append(neighbor)
                    parents.append(place)
                    slopes.append(cost - slope)
        nodes = np.array(order)
        signs = self._signs[nodes]
        is_relaxed = self._is_relaxed[nodes]
        supply = self._supply[nodes]
        signed = signs * slopes
        level = supply.sum() / is_relaxed.sum()
        signed -= is_relaxed @ signed / is_relaxed.sum()
        constant = (supply - is_relaxed * level).tolist()
        slope_sums = (-is_relaxed * signed).tolist()
        for place in range(len(order) - 1, 0, -1):
            constant[parents[place]] += constant[place]
            slope_sums[parents[place]] += slope_sums[place]
        parent_nodes = nodes[parents[1:]]
        edges = np.minimum(nodes[1:], parent_nodes) * self.m + np.maximum(nodes[1:], parent_nodes) - self.n
        flows = signs[1:] * np.array([constant[1:], slope_sums[1:]])
        return _TreeSolution(nodes, np.array([signs * level, signs * signed]), edges, flows)


class RegularizationPath:
    """Every l2-penalised plan, from :func:`regularization_path`. It holds three numbers a step.

    Examples
    --------
    >>> path.lambdas[:5]
    """

    def __init__(
        self, weights: tuple[Array, Array], relaxed: tuple[bool, bool], gammas: Array, edges: Array, costs: Array
    ) -> None:
        self._weights = weights
        self._relaxed = relaxed
        self._gammas = gammas
        self._edges = edges
        self._costs = costs

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""
        return len(self._weights[0]), len(self._weights[1])

    @property
    def lambdas(self) -> Array:
        """The ascending penalties at which a pair enters or leaves. Between them the plan is linear in ``1 / lam``."""
        return np.unique(1 / self._gammas)

    @property
    def entry_lambdas(self) -> tuple[Array, Array]:
        """For each source and each target, the penalty at which it is first paired. Outliers come last."""
        sources, targets = (np.full(size, np.inf) for size in self.shape)
        for first, nodes in zip((sources, targets), np.divmod(self._edges, self.shape[1]), strict=True):
            np.minimum.at(first, nodes, 1 / self._gammas)
        return sources, targets

    def at(self, lam: float) -> Coupling:
        """Return the sparse plan for one penalty.

        Parameters
        ----------
        lam
            A number above 0. At ``math.inf`` the plan is exact transport.

        Returns
        -------
        A :class:`~lrot_sc.Coupling`.

        Examples
        --------
        >>> path.at(1e3).marginals[0].sum()
        """
        start = time.perf_counter()
        gamma = 0.0 if lam == math.inf else 1 / check_number("lam", lam, above=0)
        steps = int((self._gammas >= gamma).sum())
        forest = _Forest(self._weights, self._relaxed)
        costs = dict(zip(self._edges[:steps].tolist(), self._costs[:steps].tolist(), strict=True))
        edges, toggles = np.unique(self._edges[:steps], return_counts=True)
        for edge in edges[toggles % 2 == 1].tolist():
            forest.toggle(edge, costs[edge])
        trees = forest.trees()
        edges = np.concatenate([tree.edges for tree in trees])
        flows = np.concatenate([tree.flows[0] + gamma * tree.flows[1] for tree in trees]).clip(min=0)
        matrix = sp.csr_matrix((flows, np.divmod(edges, self.shape[1])), shape=self.shape)
        plan = Coupling(SparsePlan(SparseMatrix.from_scipy(matrix, "plan")))
        cost = float(flows @ [costs[edge] for edge in edges.tolist()])
        sides = list(zip(plan.marginals, self._weights, strict=True))
        held = [
            np.abs(found - wanted).sum() for (found, wanted), free in zip(sides, self._relaxed, strict=True) if not free
        ]
        penalty = sum(np.square(found - wanted).sum() for found, wanted in sides) / 2
        plan.diagnostics = Diagnostics(
            solver="path",
            device="cpu",
            converged=True,
            stop_reason="the path is exact",
            cost=cost,
            objective=float(cost + (penalty / gamma if gamma else 0)),
            marginal_error=float(max(held, default=0)),
            dependence=plan.operator.dependence(),
            n_unmatched=sum(int(is_unmatched(*side).sum()) for side in sides),
            seconds=time.perf_counter() - start,
            history={},
        )
        return plan

    def __repr__(self) -> str:
        return f"RegularizationPath({self.shape[0]:,} x {self.shape[1]:,}, {len(self.lambdas):,} breakpoints)"


def regularization_path(
    cost: Cost,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    relaxed: Literal["both", "source", "target"] = "both",
) -> RegularizationPath:
    """Minimise ``<C, P> + lam / 2 * (|P 1 - a|^2 + |P.T 1 - b|^2)`` for every ``lam`` at once.

    The cost is used in its own units. The path is sequential, so it runs on the CPU, in float64.

    Parameters
    ----------
    cost
        The cost, which is built as a dense matrix. If both marginals are relaxed it must not be negative.
    a, b
        The weights; by default uniform with sum 1.
    relaxed
        Which marginals are penalised. The other one is held.

    Returns
    -------
    A :class:`RegularizationPath`.

    References
    ----------
    Chapel, Flamary, Wu, Févotte and Gasso (2021), "Unbalanced optimal transport through non-negative penalized linear
    regression".

    Examples
    --------
    >>> path = lr.solvers.regularization_path(lr.costs.sqeuclidean(x[:30], y[:30]))
    """
    check_choice("relaxed", relaxed, ["both", "source", "target"])
    n, m = require_cost(cost).shape
    weights = read_weights(a, n, "a").numpy().copy(), read_weights(b, m, "b").numpy().copy()
    require_dense(
        (n, m), 48, what="The path", way_out="Use `solve` with `tau_a` and `tau_b`, or a sample of the cells."
    )
    matrix = cost.to(torch.device("cpu"), torch.float64).dense()
    if relaxed == "both":
        if matrix.min() < -1e-5 * matrix.max():
            raise ValueError("With both marginals relaxed, a negative cost makes the mass grow without bound.")
        matrix = matrix.clamp(min=0)
    sides = relaxed != "target", relaxed != "source"
    gammas, edges = _Tracer(matrix.numpy(), weights, sides).trace()
    return RegularizationPath(weights, sides, gammas, edges, matrix.numpy()[np.divmod(edges, m)])


class _Tracer:
    """Follows the path from one breakpoint to the next.

    It keeps, for every pair, the gamma at which the pair would enter or leave the support, so a step recomputes only
    one or two trees. The steps are many and small, which numpy does faster than torch.
    """

    def __init__(self, cost: Array, weights: tuple[Array, Array], relaxed: tuple[bool, bool]) -> None:
        self._cost = cost
        self._forest = _Forest(weights, relaxed)
        (n, m) = cost.shape
        self._mass_noise = _ROUNDING * (weights[0].sum() + weights[1].sum())
        self._cost_noise = _ROUNDING * np.abs(cost).max()
        self._duals = np.zeros((2, n + m))
        self._events = np.zeros((n, m))
        # As lam goes to 0, each node that is held takes its cheapest partner.
        self._edges: list[int] = []
        if not relaxed[0]:
            self._edges = (np.arange(n) * m + cost.argmin(1)).tolist()
        elif not relaxed[1]:
            self._edges = (cost.argmin(0) * m + np.arange(m)).tolist()
        for edge in self._edges:
            self._forest.toggle(edge, float(cost.flat[edge]))

    def trace(self) -> tuple[Array, Array]:
        """Return the gammas, descending, and the edge that is switched at each."""
        gamma = math.inf
        gammas = [math.inf] * len(self._edges)
        self._update_events(self._forest.trees())
        while (latest := float(self._events.max())) > 0:
            if latest < gamma * (1 - _TIE_TOLERANCE):
                gamma = latest
            # Under ties, always taking the first edge cannot cycle (the least-index rule).
            edge = int((self._events >= gamma * (1 - _TIE_TOLERANCE)).argmax())
            gammas.append(gamma)
            self._edges.append(edge)
            joined = self._forest.toggle(edge, float(self._cost.flat[edge]))
            self._update_events([self._forest.tree(node) for node in self._forest.ends(edge)[: 1 if joined else 2]])
            if len(gammas) > _MAX_STEPS_PER_PAIR * (self._events.size + 10):
                raise FloatingPointError("The path cycles among nearly tied costs. Round them, or add a little noise.")
        return np.array(gammas), np.array(self._edges, dtype=np.int64)

    def _update_events(self, trees: list[_TreeSolution]) -> None:
        n = self._forest.n
        nodes = np.concatenate([tree.nodes for tree in trees])
        self._duals[:, nodes] = np.concatenate([tree.duals for tree in trees], axis=1)
        u = self._duals[:, :n]
        v = self._duals[:, n:]
        rows = nodes[nodes < n]
        columns = nodes[nodes >= n] - n
        self._events[rows] = self._crossing(u[0, rows, None] + v[0], self._cost[rows] - u[1, rows, None] - v[1])
        others = np.delete(np.arange(n), rows)[:, None]
        slopes = self._cost[others, columns] - u[1, others] - v[1, columns]
        self._events[others, columns] = self._crossing(u[0, others] + v[0, columns], slopes)
        for tree in trees:
            self._events.flat[tree.edges] = self._crossing(-tree.flows[0], tree.flows[1])

    def _crossing(self, deficit: Array, slope: Array) -> Array:
        """Return the gamma below which ``gamma * slope - deficit`` is negative, or 0 if there is none."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(deficit > self._mass_noise, deficit / np.abs(slope * (slope > self._cost_noise)), 0)
