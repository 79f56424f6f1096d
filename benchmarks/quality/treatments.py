"""A new donor's treated cells from its controls: 1 less the energy distance to the real ones over the controls'."""

from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
from scipy.spatial.distance import cdist, pdist

import lrot_sc as lr
from benchmarks.quality import OURS, Contest


def ours(seen: ad.AnnData, new: ad.AnnData) -> np.ndarray:
    problem = lr.PerturbationProblem(seen.copy()).prepare("condition", "ctrl", batch_key="donor", values="other")
    return problem.solve().predict(new, "stim").X


def shifted(seen: ad.AnnData, new: ad.AnnData, key: str) -> np.ndarray:
    means = seen.to_df().groupby([seen.obs["condition"], seen.obs[key]], observed=True).mean()
    return new.X + (means.loc["stim"] - means.loc["ctrl"]).loc[new.obs[key]].to_numpy()


def energy(x: np.ndarray, y: np.ndarray) -> float:
    return 2 * cdist(x, y).mean() - pdist(x).mean() - pdist(y).mean()


def contests() -> Iterator[Contest]:
    blood = lr.datasets.interferon()
    blood = blood[blood.obs["cell_type"].notna()].copy()
    blood.X = blood.X.toarray()
    blood.obs["all"] = "all"
    donor = blood.obs["donor"].cat.categories[0]
    seen, own = blood[blood.obs["donor"] != donor].copy(), blood[blood.obs["donor"] == donor]
    before, after = (own[own.obs["condition"] == name][:1000].copy() for name in ("ctrl", "stim"))
    tools = {
        OURS: partial(ours, seen, before),
        "one shift": partial(shifted, seen, before, "all"),
        "a shift for each true type": partial(shifted, seen, before, "cell_type"),
    }
    untreated = energy(before.X, after.X)
    yield Contest("Kang", tools, lambda found: 1 - energy(found, after.X) / untreated, tuned_on=True)
