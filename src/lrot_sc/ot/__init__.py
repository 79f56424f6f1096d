"""Optimal transport on tensors: costs, plans and solvers. Nothing here knows of an AnnData."""
