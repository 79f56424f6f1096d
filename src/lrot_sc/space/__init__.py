"""Tissue sections, of one specimen or of several stages."""

from lrot_sc.space.spatialdata import Scene, read_scene

__all__ = ["Scene", "read_scene"]
