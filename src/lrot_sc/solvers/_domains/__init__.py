"""Spatial domains: the part of the features that neighbours share, and a mixture of it."""
