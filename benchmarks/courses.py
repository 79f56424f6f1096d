"""Time courses on real data, beside textbook transport.

It reads the files of `panel/`, beside the folder that LROT_SC_DATA names. They cannot be downloaded by a loader.
"""

from itertools import pairwise

import anndata as ad
import numpy as np
import ot
import pandas as pd
from scipy.spatial.distance import cdist, pdist

import lrot_sc as lr
from benchmarks.common import header, local_file, row, run_sections

# The data, the column of its times, and a label that descendants inherit. Batches stand in for times in the last three,
# which were kept aside while the rules for the blur and the taus were chosen.
LABELLED = [
    ("time_fetal_liver", "time", "label"),
    ("time_worm", "time", "label"),
    ("time_primate_neural", "time", "condition"),
    ("time_kang", "time", "label"),
    ("batch_pancreas", "batch", "label"),
    ("batch_hipc", "batch", "label"),
    ("stack_seqfish_embryos", "section", "label"),
]
EPSILONS = (0.01, 0.05, 0.2)


def course(name: str, time_key: str, label: str | None = None) -> ad.AnnData:
    """Return the cells with numbers for times, and with the features that `prepare` makes of them."""
    adata = ad.read_h5ad(local_file(f"panel/{name}.h5ad"))
    adata = adata if label is None else adata[adata.obs[label].notna()].copy()
    if time_key != "time":
        adata.obs["time"] = adata.obs[time_key].cat.codes
    data = lr.TemporalProblem(adata).prepare("time")._workflow._up_to_date().data
    obs = pd.DataFrame(
        {"time": np.array(data.groups.times or range(len(data.sizes)), float)[data.codes]}, adata.obs_names
    )
    if label is not None:
        obs["label"] = adata.obs[label].astype(str)
    return ad.AnnData(obs=obs, obsm={"X_pca": np.asarray(data.features, "f8")})


def sinkhorn_fates(adata: ad.AnnData, epsilon: float) -> pd.DataFrame:
    """Pull the last labels back through balanced plans, whose epsilon is in mean costs."""
    times = [adata[adata.obs["time"] == time] for time in np.unique(adata.obs["time"])[::-1]]
    tables = [pd.get_dummies(times[0].obs["label"]).astype(float)]
    for later, earlier in pairwise(times):
        cost = cdist(earlier.obsm["X_pca"], later.obsm["X_pca"], "sqeuclidean")
        plan = ot.sinkhorn([], [], (cost / cost.mean() / epsilon).clip(max=300), 1.0, stopThr=1e-6, warn=False)
        fates = plan @ tables[-1].to_numpy() / plan.sum(1, keepdims=True)
        tables.append(pd.DataFrame(fates, earlier.obs_names, tables[0].columns))
    return pd.concat(tables)


def brier_skill(fates: pd.DataFrame, obs: pd.DataFrame) -> str:
    """Score the earlier cells whose label the last time has."""
    labels = obs["label"][(obs["time"] < obs["time"].max()) & obs["label"].isin(fates.columns)]
    truth = labels.to_numpy()[:, None] == fates.columns.to_numpy()
    return f"{1 - np.square(fates.loc[labels.index].to_numpy() - truth).mean() / truth.var(0).mean():.2f}"


def inherited(device: str) -> None:
    header("data", "lrot-sc", *(f"Sinkhorn, {epsilon}" for epsilon in EPSILONS))
    for name, time_key, label in LABELLED:
        adata = course(name, time_key, label)
        ours = lr.TemporalProblem(adata).prepare("time").solve(device=device).fate_probabilities("label")
        tables = [ours, *(sinkhorn_fates(adata, epsilon) for epsilon in EPSILONS)]
        row(name, *(brier_skill(table, adata.obs) for table in tables))


def energy_distance(x: np.ndarray, y: np.ndarray) -> float:
    return 2 * cdist(x, y).mean() - pdist(x).mean() - pdist(y).mean()


def held_out(device: str) -> None:
    """Print the share of the nearer neighbour's energy distance to each inner time that a prediction removes."""
    header("data", "lrot-sc", "exact transport", "both neighbours pooled")
    rng = np.random.default_rng(0)
    for name in ("time_embryoid", "time_tcell_cytof", "time_primitive_endoderm", "time_bargaje"):
        adata = course(name, "time")
        adata = adata[adata.obs.sample(frac=1, random_state=0).groupby("time").head(800).index]
        times, errors = np.unique(adata.obs["time"]).tolist(), []
        for before, time, after in zip(times, times[1:], times[2:], strict=False):
            x, true, y = (adata.obsm["X_pca"][adata.obs["time"] == own] for own in (before, time, after))
            share = (time - before) / (after - before)
            problem = lr.TemporalProblem(adata[adata.obs["time"] != time].copy()).prepare("time").solve(device=device)
            plan = ot.emd([], [], cdist(x, y, "sqeuclidean"), numItermax=10**7)
            sources, targets = np.unravel_index(rng.choice(plan.size, 1500, p=plan.ravel()), plan.shape)
            guesses = (
                problem.interpolate(before, after, time, n_cells=1500).X,
                (1 - share) * x[sources] + share * y[targets],
                np.where(rng.random((1500, 1)) < share, y[targets], x[sources]),
            )
            nearer = min(energy_distance(x, true), energy_distance(y, true))
            errors.append([nearer, *(energy_distance(guess, true) for guess in guesses)])
        nearer, *totals = np.sum(errors, 0)
        row(name, *(f"{1 - total / nearer:.2f}" for total in totals))


if __name__ == "__main__":
    run_sections(inherited, held_out)
