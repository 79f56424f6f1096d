"""Refinement of a low-rank plan into a sparse one, by column generation.

Each round adds the pairs with the lowest reduced costs to a sparse support (`pricing`), and runs Sinkhorn's iteration
on that support (`duals`) at a lower temperature (`rounds`). A large problem is priced in blocks (`layout`). A
smaller one that is balanced and linear ends with the network simplex on its support (`exact`).
"""
