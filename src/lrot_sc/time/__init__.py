"""Time courses and recorded lineages."""

from lrot_sc.time.trees import read_tree

__all__ = ["read_tree"]
