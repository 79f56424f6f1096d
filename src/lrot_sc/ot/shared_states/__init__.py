"""Unbalanced low-rank transport between any number of samples, which share one set of latent states."""
