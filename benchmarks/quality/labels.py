"""Cell types carried from untreated blood to blood under interferon: the mean of the types' F1 scores."""

from collections.abc import Iterator

from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score

import lrot_sc as lr
from benchmarks.quality import OURS, Contest
from benchmarks.quality.mixtures import tacco


def contests() -> Iterator[Contest]:
    blood = lr.datasets.interferon()
    blood = blood[blood.obs["cell_type"].notna()]
    known, new = (blood[blood.obs["condition"] == name].copy() for name in ("ctrl", "stim"))

    def ours() -> object:
        problem = lr.MappingProblem(known.copy(), new.copy()).prepare(spatial_key=None, values="other")
        return problem.solve().transfer_labels("cell_type")["label"].astype(str)

    def logistic() -> object:
        return LogisticRegression(max_iter=1000).fit(known.X, known.obs["cell_type"].astype(str)).predict(new.X)

    def with_tacco() -> object:
        linear = [side.copy() for side in (known, new)]
        for side in linear:
            side.X = side.X.expm1()
        return tacco(*linear, "cell_type").reindex(new.obs_names).fillna(0).idxmax(axis=1).astype(str)

    truth = new.obs["cell_type"].astype(str)
    tools = {OURS: ours, "TACCO": with_tacco, "logistic regression": logistic}
    yield Contest("Kang, 100 genes", tools, lambda found: f1_score(truth, found, average="macro"), tuned_on=True)
