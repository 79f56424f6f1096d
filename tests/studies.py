"""Counts of a few cell types, and a treatment whose effect is known."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy.special import expit, logit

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


def embryos(seed, share=0.5, *, n_cells=(200, 200), n_embryos=4, apart=8, progenitors=(0.6, 0.6), design="caught"):
    """Return two days of a wild type and a mutant. Progenitors P become A or B, and the types S and T stay.

    `share` is that of A in the mutant, beside 0.5 in the wild type. Each embryo has its own shift, and its own shares.
    By the `design`, an embryo is "caught" on one day, "followed" through both, or the start is "shared" by the
    genotypes.
    """
    rng = np.random.default_rng(seed)
    centres = np.eye(20)[:5] * apart / 2**0.5
    centres[1:3] += centres[0]
    features, tables = [], []
    for genotype, name in enumerate(["wild", "mutant"]):
        for embryo, day in np.ndindex(n_embryos, 2):
            if design != "followed" or day == 0:
                shift = rng.normal(size=20) * 0.3
                of_p, of_a = expit(logit([progenitors[genotype], (0.5, share)[genotype]]) + rng.normal(size=2) * 0.25)
            shares = np.r_[of_p * np.array([0, of_a, 1 - of_a] if day else [1, 0, 0]), [(1 - of_p) / 2] * 2]
            kinds = rng.choice(5, n_cells[genotype], p=shares)
            features.append(centres[kinds] + shift + rng.normal(size=(len(kinds), 20)))
            columns = {
                "day": day,
                "genotype": None if design == "shared" and day == 0 else name,
                "embryo": f"{name} {embryo} {day * (design != 'followed')}",
                "type": np.array(list("PABST"))[kinds],
            }
            tables.append(pd.DataFrame(columns))
    obs = pd.concat(tables, ignore_index=True).rename(index=str)
    return ad.AnnData(obs=obs, obsm={"X_pca": np.concatenate(features).astype(np.float32)})
