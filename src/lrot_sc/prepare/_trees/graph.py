"""Reads trees that are networkx graphs, as TreeData and Cassiopeia keep them."""

from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.warnings import warn
from lrot_sc.prepare._trees.tree import Tree, checked_length


def graph_tree(graph: Any) -> Tree:
    """Return a graph as a tree. An edge with no length gets it from the depths of its ends, or else has length 1."""
    import networkx as nx

    undirected = graph.to_undirected(as_view=True)
    if not len(graph) or not nx.is_connected(undirected):
        raise ValueError(f"The graph is no tree: it has {nx.number_connected_components(undirected)} separate parts.")
    if graph.number_of_edges() >= len(graph):
        raise ValueError(
            f"The graph is no tree: it has a cycle through {nx.find_cycle(graph, orientation='ignore')[0][0]!r}."
        )
    # The root matters only for the distances to other trees.
    is_rooted = graph.is_directed() and nx.is_arborescence(graph)
    root = min(graph, key=graph.in_degree) if is_rooted else next(iter(graph))
    edges = list(nx.dfs_edges(undirected, root))
    lengths = [_own_length(undirected[parent][child]) for parent, child in edges]
    if any(length is None for length in lengths):
        steps = _steps_in_depth(graph, edges, is_rooted)
        lengths = [step if length is None else length for length, step in zip(lengths, steps, strict=True)]

    tree = Tree()
    numbers = {root: tree.add(0, str(root))}
    for (parent, child), length in zip(edges, lengths, strict=True):
        checked = checked_length(length, f"between {parent!r} and {child!r}")
        numbers[child] = tree.add(numbers[parent], str(child), checked)
    return tree


def _own_length(edge: dict[str, Any]) -> Any:
    return next((edge[key] for key in ("length", "branch_length", "weight") if key in edge), None)


def _steps_in_depth(graph: Any, edges: list[tuple[Any, Any]], is_rooted: bool) -> list[float]:
    """Return how much deeper each child is than its parent; 1 if the nodes do not say."""
    # Where there are both, "depth" tends to count the edges from the root.
    for key in ("time", "depth"):
        given = pd.Series([value for _, value in graph.nodes(data=key)], dtype=object)
        depths = dict(zip(graph, pd.to_numeric(given, errors="coerce").astype(float), strict=True))
        unknown = [node for node, depth in depths.items() if np.isnan(depth)]
        if not unknown:
            steps = np.array([depths[child] - depths[parent] for parent, child in edges])
            # Times may be counted back from the present, and rounding may put a child just before its parent.
            is_in_order = min(steps.max(), -steps.min()) <= 1e-6 * np.abs(steps).max()
            return list(map(float, np.abs(steps) if is_in_order or not is_rooted else steps))
        if given.notna().any():
            warn(f"The node {unknown[0]!r} has no {key!r} that is a number, so {key!r} gives no lengths of edges.")
    return [1.0] * len(edges)
