"""Our default solver: annealed alternating transport between the cells and a few latent states.

docs/method.md derives it.
"""
