"""Reads lineage trees: Newick texts and networkx graphs."""

import codecs
import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array

# Blanks and [comments]; a 'quoted name'; a sign; a plain word; and anything else, which is an error.
_TOKEN = re.compile(r"(\s+|\[[^\]]*\])|('(?:[^']|'')*')|([(),:;])|([^\s()\[\]',:;]+)|(.)", re.DOTALL)


@dataclass
class Tree:
    """The nodes in depth-first order, the root first. An edge with no length given has length 1."""

    parents: list[int] = field(default_factory=lambda: [-1])
    lengths: list[float] = field(default_factory=lambda: [0.0])
    names: list[str] = field(default_factory=lambda: [""])

    def add(self, parent: int, name: str = "", length: float = 1.0) -> int:
        """Add a node, and return its number."""
        self.parents.append(parent)
        self.lengths.append(length)
        self.names.append(name)
        return len(self.parents) - 1

    def nodes_of(self, cells: pd.Index) -> Array:
        """Return the node that has each cell's name."""
        if not cells.is_unique:
            raise ValueError("A tree finds cells by name, but `obs_names` repeat. Call `obs_names_make_unique()`.")
        numbers = {name: node for node, name in enumerate(self.names)}
        counts = Counter(self.names)
        if repeated := [name for name in cells if counts[name] > 1]:
            raise ValueError(f"The tree has several nodes named {repeated[0]!r}.")
        if missing := [name for name in cells if name not in numbers]:
            inner = set(self.parents)
            leaves = [name for node, name in enumerate(self.names) if node not in inner and name not in cells]
            raise ValueError(
                f"{len(missing):,} of {len(cells):,} cells are not in the tree, first {missing[0]!r}. Leaves that "
                f"match no cell: {leaves[:3]}. Name the leaves as `adata.obs_names`, or drop these cells."
            )
        return np.array([numbers[name] for name in cells])


def read_tree(given: Any) -> Tree:
    """Return a tree, or a mapping's trees under one root."""
    if isinstance(given, Mapping) and set(given) == {"parents", "lengths", "names"}:
        return Tree(**given)
    tree = Tree()
    for part in given.values() if isinstance(given, Mapping) else [given]:
        if isinstance(part, PathLike):
            _add_newick(tree, _text_of(Path(part)))
        elif isinstance(part, str):
            _add_newick(tree, part.removeprefix("\ufeff"))
        elif hasattr(part, "nodes") and hasattr(part, "edges"):
            _add_graph(tree, part)
        else:
            raise TypeError(f"`tree` must be a Newick text, a Path or a networkx graph, not a {type(part).__name__}.")
    return tree


def _text_of(path: Path) -> str:
    content = path.read_bytes()
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not Unicode text at byte {error.start + 1}. Save it as UTF-8.") from None


def _add_newick(tree: Tree, text: str) -> None:
    root = node = tree.add(0)
    # What has been read of the present node: "nothing", "children", "name", "colon" or "length"; or the "end".
    state = "nothing"
    for match in _TOKEN.finditer(text):
        blank, quoted, sign, word, _ = match.groups()
        is_whole = state not in ("colon", "end")
        if blank:
            continue
        if sign == "(" and state == "nothing":
            node = tree.add(node)
        elif sign == "," and is_whole and node != root:
            node, state = tree.add(tree.parents[node]), "nothing"
        elif sign == ")" and is_whole and node != root:
            node, state = tree.parents[node], "children"
        elif sign == ";" and is_whole and node == root:
            state = "end"
        elif sign == ":" and state in ("nothing", "children", "name"):
            state = "colon"
        elif (quoted or word) and state in ("nothing", "children"):
            tree.names[node], state = word or quoted[1:-1].replace("''", "'"), "name"
        elif word and state == "colon":
            tree.lengths[node], state = _length(word, f"at character {match.start() + 1}"), "length"
        else:
            around = text[max(match.start() - 20, 0) : match.end() + 20]
            raise ValueError(f"The Newick text cannot have {match[0]!r} at character {match.start() + 1}: {around!r}.")
    if node != root or state == "colon":
        raise ValueError(f"The Newick text ends too early, after {text.rstrip()[-20:]!r}.")
    if len(tree.parents) == root + 1:
        raise ValueError(f"{text[:40]!r} is no Newick tree: it has no brackets. For a file, pass a `pathlib.Path`.")


def _add_graph(tree: Tree, graph: Any) -> None:
    import networkx as nx

    undirected = graph.to_undirected(as_view=True)
    if not len(graph) or not nx.is_connected(undirected):
        raise ValueError(f"The graph is no tree: it has {nx.number_connected_components(undirected)} separate parts.")
    if graph.number_of_edges() >= len(graph):
        raise ValueError(
            f"The graph is no tree: it has a cycle through {nx.find_cycle(graph, orientation='ignore')[0][0]!r}."
        )
    # Distances do not depend on which node is the root.
    root = next(iter(graph))
    numbers = {root: tree.add(0, str(root))}
    for parent, child in nx.dfs_edges(undirected, root):
        edge = undirected[parent][child]
        length = _length(edge.get("length", edge.get("weight", 1)), f"between {parent!r} and {child!r}")
        numbers[child] = tree.add(numbers[parent], str(child), length)


def _length(value: Any, place: str) -> float:
    try:
        length = float(value)
    except (TypeError, ValueError):
        length = math.nan
    if not 0 <= length < math.inf:
        raise ValueError(f"The length of an edge must be a number from 0 up, but is {value!r} {place}.")
    return length
