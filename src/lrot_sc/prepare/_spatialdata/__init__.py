"""Reads sections from a SpatialData object, and writes their poses back as its transformations."""

from lrot_sc.prepare._spatialdata.scene import Scene, read_scene

__all__ = ["Scene", "read_scene"]
