"""A tree as plain lists, and where the cells are in it."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array


@dataclass
class Tree:
    """The nodes in depth-first order. Node 0 is ours: the roots of the trees that were read hang from it."""

    parents: list[int] = field(default_factory=lambda: [-1])
    lengths: list[float] = field(default_factory=lambda: [0.0])
    names: list[str] = field(default_factory=lambda: [""])

    def add(self, parent: int, name: str = "", length: float = 1.0) -> int:
        """Add a node, and return its number."""
        self.parents.append(parent)
        self.lengths.append(length)
        self.names.append(name)
        return len(self.parents) - 1

    def graft(self, other: Tree) -> None:
        """Hang another tree from node 0."""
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


def checked_length(value: Any, place: str) -> float:
    """Return the length of an edge as a number."""
    try:
        length = float(value)
    except (TypeError, ValueError):
        length = math.nan
    if not 0 <= length < math.inf:
        raise ValueError(f"The length of an edge must be a number from 0 up, but is {value!r} {place}.")
    return length
