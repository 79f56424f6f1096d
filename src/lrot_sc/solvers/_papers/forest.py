"""The support of an l2-penalised plan is a forest. On one of its trees, the plan and the duals have a closed form.

Nodes are the sources and then the targets. Every quantity is ``constant + gamma * slope``, with ``gamma = 1 / lam``.
"""

from dataclasses import dataclass

import numpy as np

from lrot_sc._core.arrays import Array


@dataclass(frozen=True)
class Tree:
    """The solution on one tree. Edge k joins ``nodes[k + 1]`` to its parent."""

    nodes: Array
    duals: Array  # constant and slope x nodes
    edges: Array  # as row * m + column
    flows: Array  # constant and slope x edges


class Forest:
    """Edges that can be switched on and off."""

    def __init__(self, weights: tuple[Array, Array], relaxed: tuple[bool, bool]) -> None:
        self.n, self.m = len(weights[0]), len(weights[1])
        self._signs = np.repeat([1.0, -1.0], [self.n, self.m])
        self._supply = self._signs * np.concatenate(weights)
        self._gives = np.repeat(np.array(relaxed, dtype=float), [self.n, self.m])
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

    def trees(self) -> list[Tree]:
        """Solve every tree."""
        found = []
        seen = np.zeros(self.n + self.m, dtype=bool)
        for node in range(len(seen)):
            if not seen[node]:
                found.append(self.tree(node))
                seen[found[-1].nodes] = True
        return found

    def tree(self, root: int) -> Tree:
        """Solve the tree of a node.

        The duals of an edge's ends add up to gamma times its cost, and a relaxed node falls short of its weight by its
        dual. That leaves one unknown, which makes the tree send as much as it receives.
        """
        order = [root]
        parents = [0]
        slopes = [0.0]
        for place, node in enumerate(order):
            above = order[parents[place]]
            slope = slopes[place]
            for neighbor, cost in self._neighbors[node].items():
                if neighbor != above:
                    order.append(neighbor)
                    parents.append(place)
                    slopes.append(cost - slope)
        nodes = np.array(order)
        signs = self._signs[nodes]
        gives = self._gives[nodes]
        supply = self._supply[nodes]
        signed = signs * slopes
        level = supply.sum() / gives.sum()
        signed -= gives @ signed / gives.sum()
        constant = (supply - gives * level).tolist()
        slope_sums = (-gives * signed).tolist()
        for place in range(len(order) - 1, 0, -1):
            constant[parents[place]] += constant[place]
            slope_sums[parents[place]] += slope_sums[place]
        above_nodes = nodes[parents[1:]]
        edges = np.minimum(nodes[1:], above_nodes) * self.m + np.maximum(nodes[1:], above_nodes) - self.n
        flows = signs[1:] * np.array([constant[1:], slope_sums[1:]])
        return Tree(nodes, np.array([signs * level, signs * signed]), edges, flows)
