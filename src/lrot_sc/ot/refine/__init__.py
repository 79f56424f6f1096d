"""Refinement of a low-rank plan into a sparse one, by column generation.

Each round adds the pairs with the lowest reduced costs to a sparse support (`pricing`), and runs Sinkhorn's iteration
on that support (`duals`) at a lower temperature (`rounds`).
"""
