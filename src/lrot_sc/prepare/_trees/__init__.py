"""Reads lineage trees: Newick and NEXUS texts, networkx graphs, and the objects that hold such graphs."""

from lrot_sc.prepare._trees.read import read_tree

__all__ = ["read_tree"]
