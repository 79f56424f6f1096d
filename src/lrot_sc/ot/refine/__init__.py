"""Our own way from a low-rank plan to a sparse one: scaling on a small support, and pricing of the missing pairs."""
