"""Counts of a few cell types, and a treatment whose effect is known."""

import anndata as ad
import numpy as np
import pandas as pd

import lrot_sc as lr

N_GENES = 200
PROFILES = np.random.default_rng(7).lognormal(0, 0.8, (4, N_GENES)) * np.random.default_rng(8).gamma(2, size=N_GENES)


def cells(types, depth=1500, seed=0, profiles=PROFILES):
    rng = np.random.default_rng(seed)
    rates = profiles[types] / profiles[types].sum(1, keepdims=True) * depth * rng.lognormal(0, 0.3, (len(types), 1))
    obs = pd.DataFrame({"type": pd.Categorical(types)}, [f"{seed}-{row}" for row in range(len(types))])
    return ad.AnnData(rng.poisson(rates).astype("f4"), obs, pd.DataFrame(index=[f"g{i}" for i in range(N_GENES)]))


def screen(fold=4, n=300, depths=(1500, 1500)):
    """The drug multiplies the first ten genes by `fold`, in type 0 alone."""
    induced = PROFILES.copy()
    induced[0, :10] *= fold
    parts = {"ctrl": cells(np.arange(n) % 3, depths[0], 1), "drug": cells(np.arange(n) % 3, depths[1], 2, induced)}
    return ad.concat(parts, label="condition")


def treated(adata, **arguments):
    return lr.PerturbationProblem(adata).prepare("condition", "ctrl", **arguments).solve()


def normalised(counts, total=1e4):
    return (counts * (total / np.maximum(counts.sum(1, keepdims=True), 1e-9))).astype("f4")


def logged(counts, total=1e4):
    return np.log1p(normalised(counts, total))
