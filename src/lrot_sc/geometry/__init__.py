"""Tissue sections as points with features: their poses, and the maps between them. Arrays only."""
