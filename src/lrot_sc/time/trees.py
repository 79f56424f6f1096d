"""Reads lineage trees from Newick and NEXUS texts and from networkx graphs."""

from __future__ import annotations

import codecs
import gzip
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, groupby, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.validation import warn

Tokens = Iterator[re.Match[str]]
_TOKEN = re.compile(
    r"""(?P<blank> \s+ | \[ (?: [^\[\]] | \[[^\[\]]*\] )*+ \] | \[[^\]]*\] )  # also a comment, which may hold another
      | (?P<quoted> '(?:[^']|'')*' | "(?:[^"]|"")*" )
      | (?P<word> [^\s()\[\]',:;]+ )
      | (?P<symbol> . )""",
    re.DOTALL | re.VERBOSE,
)


@dataclass
class LineageTree:
    """A tree with its nodes in depth-first order. Node 0 is added as the parent of the roots that were read."""

    parents: list[int] = field(default_factory=lambda: [-1])
    lengths: list[float] = field(default_factory=lambda: [0.0])
    names: list[str] = field(default_factory=lambda: [""])

    def add(self, parent: int, name: str = "", length: float = 1.0) -> int:
        """Add a node, and return its number."""
        self.parents.append(parent)
        self.lengths.append(length)
        self.names.append(name)
        return len(self.parents) - 1

    def graft(self, other: LineageTree) -> None:
        """Attach another tree to node 0."""
        offset = len(self.parents) - 1
        self.parents += [parent + offset if parent else 0 for parent in other.parents[1:]]
        self.lengths += other.lengths[1:]
        self.names += other.names[1:]

    def leaf_names(self) -> list[str]:
        """Return the names of the leaves that have one."""
        inner = set(self.parents)
        return [name for node, name in enumerate(self.names) if name and node not in inner]

    def nodes_of(self, cells: pd.Index) -> Array:
        """Return the leaf that has each cell's name, or else the inner node."""
        if not cells.is_unique:
            raise ValueError("A tree finds cells by name, but `obs_names` repeat. Call `obs_names_make_unique()`.")
        inner = set(self.parents)
        named = defaultdict(list)
        for node, name in enumerate(self.names):
            # Newick writes a blank as an underscore. A name that is exactly a cell's belongs to that cell alone.
            named[name if name in cells else name.replace("_", " ")].append(node)
        nodes, missing = [], []
        for cell in cells:
            spaced = cell.replace("_", " ")
            found = named.get(cell) or (spaced not in cells and named.pop(spaced, None)) or []
            found = [node for node in found if node not in inner] or found
            if len(found) > 1:
                raise ValueError(
                    f"The tree has several nodes named {cell!r}. Of several trees of the same cells, pass only one."
                )
            if not found:
                missing.append(cell)
            nodes += found
        if missing:
            leaves = [name for name in self.leaf_names() if name not in cells]
            raise ValueError(
                f"{len(missing):,} of {len(cells):,} cells are not in the tree, first {missing[0]!r}. Leaves that "
                f"match no cell: {leaves[:3]}. Name the leaves as `adata.obs_names`, or drop these cells."
            )
        return np.array(nodes)


def _checked_length(value: Any, place: str) -> float:
    """Return the length of an edge as a number."""
    try:
        length = float(value)
    except (TypeError, ValueError):
        length = math.nan
    if not 0 <= length < math.inf:
        raise ValueError(f"The length of an edge must be a number from 0 up, but is {value!r} {place}.")
    return length


def _tokenize(text: str) -> Tokens:
    """Split a text into names and symbols, without its blanks and comments."""
    return (token for token in _TOKEN.finditer(text) if token.lastgroup != "blank")


def _unquoted(token: re.Match[str]) -> str:
    """Return a token without its quotes."""
    text = token[0]
    return text[1:-1].replace(2 * text[0], text[0]) if token.lastgroup == "quoted" else text


def _newick_trees(text: str) -> list[LineageTree]:
    """Return every tree of a text."""
    tokens = _tokenize(text)
    return [_next_tree(chain([first], tokens), text) for first in tokens if first[0] != ";"]


def _next_tree(tokens: Tokens, text: str) -> LineageTree:
    """Read one tree, up to its semicolon or the end of the text."""
    tree = LineageTree()
    root = node = tree.add(0)
    # What has been read of the present node: "nothing", "children", "name", "colon" or "length".
    state = "nothing"
    for token in tokens:
        symbol = token["symbol"]
        if symbol == "(" and state == "nothing":
            node = tree.add(node)
        elif symbol == "," and state != "colon" and node != root:
            node, state = tree.add(tree.parents[node]), "nothing"
        elif symbol == ")" and state != "colon" and node != root:
            node, state = tree.parents[node], "children"
        elif symbol == ";" and state != "colon" and node == root:
            break
        elif symbol == ":" and state in ("nothing", "children", "name"):
            state = "colon"
        elif not symbol and state in ("nothing", "children"):
            tree.names[node], state = _unquoted(token), "name"
        elif token["word"] and state == "colon":
            tree.lengths[node], state = _checked_length(token[0], f"at character {token.start() + 1}"), "length"
        else:
            around = text[max(token.start() - 20, 0) : token.end() + 20]
            raise ValueError(f"The Newick text cannot have {token[0]!r} at character {token.start() + 1}: {around!r}.")
    if node != root or state == "colon":
        raise ValueError(f"The Newick text ends too early, after {text.rstrip()[-20:]!r}.")
    if len(tree.parents) == root + 1:
        raise ValueError(f"{tree.names[root][:40]!r} is no Newick tree: it has no brackets.")
    _drop_support_values(tree)
    return tree


def _drop_support_values(tree: LineageTree) -> None:
    """Remove the inner labels if they are support values, so that none is taken for a numbered cell."""
    inner = set(tree.parents[1:])
    labels = [tree.names[node] for node in inner if tree.names[node]]
    if not all(re.fullmatch(r"[\d./]+", label) for label in labels):
        return
    # Numbers that name ancestors are whole, and no other node has the same.
    are_names = all(map(str.isdigit, labels)) and len(set(labels).difference(tree.leaf_names())) == len(labels)
    if not are_names:
        tree.names = ["" if node in inner else name for node, name in enumerate(tree.names)]


def _nexus_trees(text: str) -> tuple[list[LineageTree], LineageTree | None]:
    """Return every tree, and the one that a star marks as the default."""
    tokens = _tokenize(text)
    trees, default = [], None
    block = ""
    taxa: dict[str, str] = {}
    translation: dict[str, str] = {}
    for token in tokens:
        command = token[0].lower()
        if command in ("#nexus", ";"):
            continue
        if block == "trees" and command.rstrip("*") in ("tree", "utree"):
            title, bracket = _tree_title(tokens, token.start())
            tree = _next_tree(chain([bracket], tokens), text)
            # Without a table, a number is a place in the list of taxa.
            tree.names = [(translation or taxa).get(name, name) for name in tree.names]
            trees.append(tree)
            if command.endswith("*") or title.startswith("*"):
                default = tree
            continue
        words = list(takewhile(lambda word: word[0] != ";", tokens))
        if command in ("begin", "end", "endblock"):
            block = "".join(word[0].lower() for word in words)
            translation = {}
        elif command == "taxlabels":
            labels = [_unquoted(word) for word in words]
            taxa = {str(place): label for place, label in enumerate(labels, 1)} | {label: label for label in labels}
        elif block == "trees" and command == "translate":
            translation = _translation_table(words)
    return trees, default


def _tree_title(tokens: Tokens, start: int) -> tuple[str, re.Match[str]]:
    """Return what a TREE command has before its first bracket, and that bracket."""
    title = ""
    for token in takewhile(lambda word: word[0] != ";", tokens):
        if token[0] == "(":
            return title, token
        title += token[0]
    raise ValueError(f"The TREE command at character {start + 1} has no brackets.")


def _translation_table(words: list[re.Match[str]]) -> dict[str, str]:
    table = {}
    entries = (list(entry) for is_comma, entry in groupby(words, lambda word: word[0] == ",") if not is_comma)
    for entry in entries:
        names = [_unquoted(word) for word in entry]
        if len(names) != 2 or names[0] in table:
            raise ValueError(
                "Each entry of a TRANSLATE table must be a new key and one name, followed by a comma. At character "
                f"{entry[0].start() + 1} it has {names[:4]}."
            )
        table[names[0]] = names[1]
    return table


def _graph_tree(graph: Any) -> LineageTree:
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
    lengths = [_edge_length(undirected[parent][child]) for parent, child in edges]
    if any(length is None for length in lengths):
        steps = _depth_differences(graph, edges, is_rooted)
        lengths = [step if length is None else length for length, step in zip(lengths, steps, strict=True)]

    tree = LineageTree()
    numbers = {root: tree.add(0, str(root))}
    for (parent, child), length in zip(edges, lengths, strict=True):
        checked = _checked_length(length, f"between {parent!r} and {child!r}")
        numbers[child] = tree.add(numbers[parent], str(child), checked)
    return tree


def _edge_length(edge: dict[str, Any]) -> Any:
    return next((edge[key] for key in ("length", "branch_length", "weight") if key in edge), None)


def _depth_differences(graph: Any, edges: list[tuple[Any, Any]], is_rooted: bool) -> list[float]:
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


def read_tree(given: Any) -> LineageTree:
    """Return a tree, or several under one root."""
    if isinstance(given, Mapping) and set(given) == {"parents", "lengths", "names"}:
        return LineageTree(**given)
    whole = LineageTree()
    for tree in _trees_in(given):
        whole.graft(tree)
    if len(whole.parents) == 1:
        raise ValueError("`tree` holds no tree.")
    return whole


def _trees_in(given: Any) -> list[LineageTree]:
    if hasattr(given, "obst"):  # a TreeData
        return _trees_in(given.obst)
    if hasattr(given, "get_tree_topology"):  # a CassiopeiaTree, whose graph has its lengths and times
        topology = given.get_tree_topology()
        return [] if topology is None else [_graph_tree(topology)]
    if hasattr(given, "to_undirected"):
        return [_graph_tree(given)]
    if isinstance(given, Mapping):
        return [tree for part in given.values() for tree in _trees_in(part)]
    if not isinstance(given, str | os.PathLike):
        raise TypeError(
            "`tree` must be a Newick or NEXUS text, a path, a networkx graph, a TreeData or a CassiopeiaTree, not a "
            f"{type(given).__name__}."
        )
    if isinstance(given, os.PathLike) or os.path.isfile(os.path.expanduser(given)):
        return _trees_in_text(_read_text(Path(given).expanduser()))
    if "(" not in given and "#nexus" not in given.lower():
        raise ValueError(f"{given[:200]!r} is no file, and no tree either: it has no brackets.")
    return _trees_in_text(given)


def _read_text(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not Unicode text at byte {error.start + 1}. Save it as UTF-8.") from None


def _trees_in_text(text: str) -> list[LineageTree]:
    """Return all trees if no cell is in two of them, as with clones. Otherwise one must be marked as the default."""
    text = text.removeprefix("\ufeff")
    first = next(_tokenize(text), None)
    is_nexus = first is not None and first[0].lower() in ("#nexus", "begin")
    trees, default = _nexus_trees(text) if is_nexus else (_newick_trees(text), None)
    counts = Counter(name for tree in trees for name in dict.fromkeys(tree.leaf_names()))
    shared = [name for name, count in counts.items() if count > 1]
    if not shared:
        return trees
    if default is None:
        raise ValueError(
            f"The text has {len(trees):,} trees, and several hold {shared[0]!r}. Keep only one, such as their "
            "consensus, or in NEXUS mark one with a star: `TREE * name = ...`."
        )
    return [default]
