"""A screen of many conditions."""

import anndata as ad
import numpy as np
from scipy.stats import spearmanr

import lrot_sc as lr
from benchmarks.common import header, mixture, peak_gigabytes, row, run_sections, timed


def screen(device: str) -> None:
    """Compare 100 conditions of 1,000 cells. Each moves one of the features by its dose."""
    import ot

    conditions = np.repeat(range(100), 1000)
    features = mixture(len(conditions), 1)[0]
    features[np.arange(len(features)), conditions % 30] += conditions / 15
    adata = ad.AnnData(obs={"condition": conditions}, obsm={"X_pca": features})
    problem = lr.PerturbationProblem(adata).prepare("condition", 0)
    _, solving = timed(problem.solve, device=device)
    table, comparing = timed(problem.distances)
    pairs = np.random.default_rng(0).permutation(100).reshape(-1, 2)
    costs = (ot.dist(*(features[conditions == side] for side in pair)).astype("f8") for pair in pairs)
    exact, per_pair = timed(lambda: [ot.emd2([], [], cost, numItermax=10**8) for cost in costs])
    agreement = spearmanr(exact, table.to_numpy()[pairs[:, 0], pairs[:, 1]])[0]
    header("`solve`, seconds", "`distances`", "POT, estimated from 50 pairs", "Spearman with POT", "peak GB")
    row(f"{solving:.0f}", f"{comparing:.0f}", f"{per_pair * 99:.0f}", f"{agreement:.3f}", f"{peak_gigabytes():.1f}")


if __name__ == "__main__":
    run_sections(screen)
