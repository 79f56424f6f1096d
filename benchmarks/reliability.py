"""Draws predicted fates against what barcoded sisters became, into docs/figures/reliability.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lrot_sc as lr
from benchmarks.quality.fates import sisters_fates, tools


def main() -> None:
    lr.settings.progress = False
    adata = lr.datasets.hematopoiesis()
    truth = sisters_fates(adata)
    figure, ax = plt.subplots(figsize=(5, 4.2), layout="constrained")
    ax.plot([0, 1], [0, 1], color="0.8")
    for name, fates in list(tools(adata).items())[:3]:
        predicted = fates().reindex_like(truth).fillna(0).to_numpy().ravel()
        table = pd.DataFrame({"predicted": predicted, "seen": truth.to_numpy().ravel()})
        bins = table.groupby(np.digitize(predicted, [0.05, 0.15, 0.3, 0.45, 0.6, 0.8]))
        means = bins.mean()[bins.size() >= 10]
        ax.plot(means["predicted"], means["seen"], "o-", label=name)
    ax.set(xlabel="predicted probability of a fate", ylabel="its share among the sisters")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/reliability.png", dpi=90)


if __name__ == "__main__":
    main()
