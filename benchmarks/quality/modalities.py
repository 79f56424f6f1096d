"""Chromatin onto RNA of the same cells, by shapes alone: the share of cells that lie farther than the true match."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from scipy.stats import rankdata
from sklearn.neighbors import kneighbors_graph
from sklearn.preprocessing import normalize

import lrot_sc as lr
from benchmarks.quality import OURS, Contest


def hops(points: np.ndarray) -> np.ndarray:
    lengths = dijkstra(kneighbors_graph(points, 50, metric="correlation"), directed=False)
    longest = lengths[np.isfinite(lengths)].max()
    return lengths.clip(max=longest) / longest


def contests() -> Iterator[Contest]:
    atac, rna = lr.datasets.snare_seq()
    truth = normalize(rna.obsm["X_features"])
    order = np.random.default_rng(0).permutation(rna.n_obs)

    def ours() -> np.ndarray:
        problem = lr.TranslationProblem(atac.copy(), rna[order].copy()).prepare("X_features", "X_features")
        return problem.solve().coupling.to_dense()

    def entropic() -> np.ndarray:
        import ot

        costs = hops(normalize(atac.obsm["X_features"])), hops(truth[order])
        return ot.gromov.entropic_gromov_wasserstein(*costs, epsilon=1e-3, max_iter=50, tol=1e-6)

    def score(plan: np.ndarray) -> float:
        distances = cdist(normalize(plan, "l1") @ truth[order], truth)
        return 1 - np.mean([np.diag(rankdata(distances, axis=axis)) - 1 for axis in (0, 1)]) / len(truth)

    yield Contest("SNARE-seq", {OURS: ours, "POT's entropic GW, set up as in SCOT": entropic}, score, tuned_on=True)
