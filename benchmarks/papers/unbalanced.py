"""Scetbon, Klein, Palla and Cuturi (2023), "Unbalanced low-rank optimal transport solvers"."""

import warnings
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.stats import pearsonr
from sklearn.decomposition import PCA
from sklearn.metrics import f1_score

import lrot_sc as lr
from benchmarks.common import header, local_file, row, two_times
from lrot_sc.solvers import LOT

# The paper's Table 1: mass, the correlations of the validation and the test genes, and macro, micro and weighted F1.
PAPERS_TABLE = {
    "LOT": (1.000, 0.282, 0.386, 0.210, 0.411, 0.360),
    "ULOT": (0.889, 0.301, 0.409, 0.200, 0.425, 0.363),
    "LGW": (1.000, 0.227, 0.288, 0.487, 0.716, 0.692),
    "ULGW": (1.001, 0.222, 0.287, 0.463, 0.701, 0.665),
    "LFGW": (1.000, 0.365, 0.443, 0.576, 0.720, 0.714),
    "ULFGW": (0.443, 0.379, 0.463, 0.582, 0.733, 0.724),
}
N_HELD_OUT = 20


def read_sections() -> list[ad.AnnData]:
    """Return two MERFISH sections 50 um apart. `X` has the held-out genes, and `X_pca` 30 components of the others."""
    adata = ad.read_h5ad(local_file("panel/stack_hypothalamus.h5ad"))
    adata = adata[adata.obs["section"].isin(["-0.14", "-0.19"])]
    counts = sp.csr_matrix(adata.X).toarray()
    totals = counts.sum(1, keepdims=True)
    values = np.log1p(counts / totals * np.median(totals)).astype("f4")
    # The markers are the genes of which the regions explain the most variance.
    explained = pd.DataFrame(values).groupby(adata.obs["label"].to_numpy()).transform("mean").var() / values.var(0)
    markers, others = np.split(np.argsort(-explained.to_numpy()), [N_HELD_OUT])
    obsm = {"X_pca": PCA(30, random_state=0).fit_transform(values[:, others]), "spatial": adata.obsm["spatial"]}
    both = ad.AnnData(values[:, markers], obs=adata.obs, obsm={key: np.array(x, "f4") for key, x in obsm.items()})
    return [both[both.obs["section"] == name].copy() for name in both.obs["section"].unique()]


def scores(plan: lr.Coupling, source: ad.AnnData, target: ad.AnnData) -> list[float]:
    """Return the columns of the paper's table. Every other held-out gene is for validation."""
    sent = plan.marginals[0]
    correlations = pearsonr(plan.pull(target.X) / sent[:, None], source.X).statistic
    regions = pd.get_dummies(target.obs["label"], dtype="f4")
    predicted = regions.columns[plan.pull(regions.to_numpy()).argmax(1)]
    f1 = [f1_score(source.obs["label"], predicted, average=kind) for kind in ("macro", "micro", "weighted")]
    return [sent.sum(), correlations[::2].mean(), correlations[1::2].mean(), *f1]


def sections(
    device: str,
    ranks: tuple[int, ...] = (10, 50, 100),
    penalties: tuple[float, ...] = (0.1, 1, 100),
    max_iter: int = 100,
) -> None:
    """Repeat Table 1 on other sections. The paper's grid also has entropy, and two penalties that differ."""
    source, target = read_sections()
    costs = {
        "cost": lr.costs.sqeuclidean(source.obsm["X_pca"], target.obsm["X_pca"]),
        "quadratic": tuple(lr.costs.sqeuclidean(side.obsm["spatial"]) for side in (source, target)),
        "solver": LOT(max_iter=max_iter),
        "device": device,
    }
    header("solver", "rank", "penalty", "mass", "validation genes", "test genes", "F1 macro", "micro", "weighted")
    for (name, paper), alpha in zip(PAPERS_TABLE.items(), (0, 0, 1, 1, 0.5, 0.5), strict=True):
        found = {}
        for rank, penalty in product(ranks, penalties if name.startswith("U") else [np.inf]):
            tau = 1 / (1 + 1 / penalty)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", lr.ConvergenceWarning)
                plan = lr.solve(**costs, alpha=alpha, rank=rank, tau_a=tau, tau_b=tau)
            found[rank, penalty] = scores(plan, source, target)
        (rank, penalty), ours = max(found.items(), key=lambda item: item[1][1])
        cells = (f"{value:.2f} ({theirs:.2f})" for value, theirs in zip(ours, paper, strict=True))
        row(name, rank, f"{penalty:g}".replace("inf", ""), *cells)


def translation(device: str) -> None:
    """Count the inner iterations with and without the translation of the duals, as experiment 1 times them."""
    cost = lr.costs.sqeuclidean(*two_times(lr.datasets.emt(), "time", "X_latent", 1, 2))
    header("tau", "inner loop", "inner iterations", "objective")
    for tau in (0.5, 0.95):
        for name, flag in {"translation-invariant": True, "plain": False}.items():
            solver = LOT(translation_invariant=flag, max_inner_iter=5000)
            found = lr.solve(cost, rank=20, tau_a=tau, tau_b=tau, solver=solver, device=device).diagnostics
            row(tau, name, int(found.history["inner_iterations"].sum()), found.objective)
