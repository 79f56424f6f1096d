"""Sharpens a low-rank plan into a sparse one: scaling on few pairs, and a search for the pairs that are missing."""
