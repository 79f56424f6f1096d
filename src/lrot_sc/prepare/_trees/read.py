"""Finds out what kind of tree was given, and hands it to its reader."""

import codecs
import gzip
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lrot_sc.prepare._trees.graph import graph_tree
from lrot_sc.prepare._trees.newick import newick_trees, tokens_of
from lrot_sc.prepare._trees.nexus import nexus_trees
from lrot_sc.prepare._trees.tree import Tree


def read_tree(given: Any) -> Tree:
    """Return a tree, or several under one root."""
    if isinstance(given, Mapping) and set(given) == {"parents", "lengths", "names"}:
        return Tree(**given)
    whole = Tree()
    for tree in _trees_in(given):
        whole.graft(tree)
    if len(whole.parents) == 1:
        raise ValueError("`tree` holds no tree.")
    return whole


def _trees_in(given: Any) -> list[Tree]:
    if hasattr(given, "obst"):  # a TreeData
        return _trees_in(given.obst)
    if hasattr(given, "get_tree_topology"):  # a CassiopeiaTree, whose graph has its lengths and times
        topology = given.get_tree_topology()
        return [] if topology is None else [graph_tree(topology)]
    if hasattr(given, "to_undirected"):
        return [graph_tree(given)]
    if isinstance(given, Mapping):
        return [tree for part in given.values() for tree in _trees_in(part)]
    if not isinstance(given, str | os.PathLike):
        raise TypeError(
            "`tree` must be a Newick or NEXUS text, a path, a networkx graph, a TreeData or a CassiopeiaTree, not a "
            f"{type(given).__name__}."
        )
    if isinstance(given, os.PathLike) or os.path.isfile(os.path.expanduser(given)):
        return _trees_in_text(_text_of(Path(given).expanduser()))
    if "(" not in given and "#nexus" not in given.lower():
        raise ValueError(f"{given[:200]!r} is no file, and no tree either: it has no brackets.")
    return _trees_in_text(given)


def _text_of(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not Unicode text at byte {error.start + 1}. Save it as UTF-8.") from None


def _trees_in_text(text: str) -> list[Tree]:
    """Return all trees if each has its own cells, as those of clones do. Rival trees need a marked default."""
    text = text.removeprefix("\ufeff")
    first = next(tokens_of(text), None)
    is_nexus = first is not None and first[0].lower() in ("#nexus", "begin")
    trees, default = nexus_trees(text) if is_nexus else (newick_trees(text), None)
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
