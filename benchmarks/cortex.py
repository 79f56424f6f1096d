"""Two cortex sections that overlap in part, aligned beside PASTE2 and moscot."""

import contextlib
import io
from functools import partial

import anndata as ad
import numpy as np
import scanpy as sc
import scipy.sparse as sp
from scipy.spatial import KDTree

import lrot_sc as lr
from benchmarks.common import header, row, run_sections, timed
from benchmarks.peers import as_coupling, quiet_moscot
from benchmarks.spatial import ours, turn, votes

PAIR = "151673", "151674"
# The peers' dense plans take too long on all the spots.
N_SPOTS = 1000
# PASTE2 must be told the overlap. It scores higher with this than with 0.9.
OVERLAP = 0.7


def with_moscot(adata: ad.AnnData, **options: float) -> lr.Coupling:
    adata = adata.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    problem = quiet_moscot().problems.AlignmentProblem(adata).prepare(batch_key="section").solve(**options)
    return as_coupling(problem[PAIR].solution.transport_matrix)


def with_paste2(adata: ad.AnnData, alpha: float, spatial_start: bool = False) -> lr.Coupling:
    import ot
    from paste2.PASTE2 import partial_pairwise_align

    first, second = (adata[adata.obs["section"] == name].copy() for name in PAIR)
    start = None
    if spatial_start:
        weights = np.full(N_SPOTS, 1 / N_SPOTS)
        distances = ot.dist(*(side.obsm["spatial"].astype(float) for side in (first, second)))
        start = ot.partial.partial_wasserstein(weights, weights, distances, m=OVERLAP, numItermax=10**7)
    with contextlib.redirect_stdout(io.StringIO()):
        plan = partial_pairwise_align(first, second, OVERLAP, alpha=alpha, dissimilarity="pca", G_init=start)
    return as_coupling(plan)


def nearest_spot(adata: ad.AnnData) -> lr.Coupling:
    first, second = (adata.obsm["spatial"][adata.obs["section"] == name] for name in PAIR)
    nearest = KDTree(first).query(second)[1]
    return as_coupling(sp.coo_matrix((np.ones(N_SPOTS), (nearest, np.arange(N_SPOTS))), (N_SPOTS,) * 2).toarray())


def peers(device: str) -> None:
    """Coverage is the effective share of the second section's spots that get mass. Fewer are easier to get right."""
    adata, rng = lr.datasets.dlpfc(), np.random.default_rng(0)
    rows = [rng.permutation(np.flatnonzero(adata.obs["section"] == name))[:N_SPOTS] for name in PAIR]
    published = adata[np.sort(np.concatenate(rows))].copy()
    turned = published.copy()
    turn(turned, (turned.obs["section"] == PAIR[1]).to_numpy(), 137)
    methods = {
        "lrot-sc": lambda data: ours(data, "section", device)[PAIR],
        "the nearest spot, no alignment": nearest_spot,
        "PASTE2": partial(with_paste2, alpha=0.1),
        "PASTE2, alpha 0.5": partial(with_paste2, alpha=0.5),
        "PASTE2, alpha 0.5, spatial start": partial(with_paste2, alpha=0.5, spatial_start=True),
        "moscot": with_moscot,
        "moscot, tau_a 0.9": partial(with_moscot, tau_a=0.9),
        "moscot, tau_a 0.7": partial(with_moscot, tau_a=0.7),
        # With both marginals relaxed, the default epsilon gives NaN.
        "moscot, taus 0.9, epsilon 0.05": partial(with_moscot, tau_a=0.9, tau_b=0.9, epsilon=0.05),
    }
    ours(published, "section", device)
    header("method", "as published", "turned", "coverage", "seconds")
    for name, method in methods.items():
        scores = []
        for data in (published, turned):
            plan, seconds = timed(method, data)
            received, own = votes(plan, data, "section", PAIR, "layer")
            scores.append(f"{np.vdot(received, own) / received.sum():.3f}")
        shares = received.sum(1)[received.any(1)] / received.sum()
        row(name, *scores, f"{np.exp(-shares @ np.log(shares)) / N_SPOTS:.2f}", f"{seconds:.0f}")


if __name__ == "__main__":
    run_sections(peers)
