"""How well transferred labels and expression agree with measured ones."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from lrot_sc._core.arrays import Array, ArrayLike
from lrot_sc._core.memory import blocks


def score_labels(predicted: ArrayLike, true: ArrayLike) -> pd.Series:
    """Compare two labellings of the same cells, in the same order.

    Cells with no true label are left out. A missing prediction counts as wrong.

    Parameters
    ----------
    predicted, true
        A label for each cell.

    Returns
    -------
    ``accuracy``, ``f1_macro``, ``f1_weighted``, ``ari`` and ``ami``.

    Examples
    --------
    >>> lr.analysis.score_labels(["a", "b", "b"], ["a", "b", "a"])
    """
    from sklearn import metrics

    first, second = (pd.Series(np.asarray(labels, dtype=object)) for labels in (predicted, true))
    if len(first) != len(second) or second.isna().all():
        raise ValueError(
            f"Expected as many predicted labels ({len(first)}) as true ones ({len(second)}), not all missing."
        )
    codes = pd.factorize(pd.concat([first, second]))[0].reshape(2, -1)[:, second.notna()]
    found, known = codes
    return pd.Series(
        {
            "accuracy": np.mean(found == known),
            "f1_macro": metrics.f1_score(known, found, labels=np.unique(known), average="macro", zero_division=0),
            "f1_weighted": metrics.f1_score(known, found, average="weighted", zero_division=0),
            "ari": metrics.adjusted_rand_score(known, found),
            "ami": metrics.adjusted_mutual_info_score(known, found),
        }
    )


def gene_correlations(predicted: Array, true: Array) -> dict[str, Array]:
    """Return each column's Pearson and Spearman correlation; 0 where a column is constant."""
    from scipy.stats import rankdata

    parts = blocks(true.shape[1], 64 * len(true), block_bytes=2**27)
    return {
        name: np.concatenate([_pearson(scale(predicted[:, part]), scale(true[:, part])) for part in parts])
        for name, scale in {"pearson": np.float64, "spearman": lambda block: rankdata(block, axis=0)}.items()
    }


def _pearson(first: Array, second: Array) -> Array:
    first, second = first - first.mean(0), second - second.mean(0)
    norms = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return (first * second).sum(0) / np.where(norms == 0, np.inf, norms)


def foscttm(moved: Array, fixed: Array) -> float:
    """Return the mean share of cells that are closer to a cell than its true match, both ways. Ties count half.

    Row i of both is the same cell. Beyond 5,000 cells, an evenly spaced sample is used.
    """
    step = len(moved) // 5001 + 1
    moved, fixed = moved[::step], fixed[::step]
    true = np.concatenate([np.diag(cdist(moved[p], fixed[p])) for p in blocks(len(moved), 8 * len(moved))])
    closer = 0.0
    for part in blocks(len(moved), 32 * len(moved)):
        distances = cdist(moved[part], fixed)
        closer += sum(np.sum(distances < own) + np.sum(distances == own) / 2 for own in (true[part, None], true))
    return float(closer - len(moved)) / (2 * len(moved) * (len(moved) - 1))
