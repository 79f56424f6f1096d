"""How far apart whole conditions are: the Sinkhorn divergence (Feydy et al. 2019).

A transport cost between two samples of one population is far above 0. The divergence subtracts each sample's cost to
itself, which removes the bias of the entropy and most of that of the sampling.
"""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer
from lrot_sc._core.cluster import Client, computing_on
from lrot_sc._core.cluster import results as outcomes
from lrot_sc._core.devices import on_host
from lrot_sc._core.progress import progress_bar
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.prepare._kinds.conditions import ConditionArguments
from lrot_sc.storage._results import Results

# The entropy weight, as a share of the mean squared distance within a condition. Less would bring the bias back.
_BLUR = 0.1
# Sinkhorn ends when its marginal has this L1 error. The value's error is of second order in it.
_TOLERANCE = 1e-2
_MOST_STEPS = 200


def distances(
    results: Results[ConditionArguments], key: str | None, n_cells: int, seed: int, client: Client | None
) -> pd.DataFrame:
    """Return the root of the divergence between each two conditions, or other groups of cells."""
    names, clouds, epsilon = _clouds(results, key, n_cells, seed)
    pairs = [(one, one) for one in range(len(clouds))] + list(combinations(range(len(clouds)), 2))
    costs = np.zeros((len(clouds),) * 2)
    jobs = (partial(_entropic_cost, clouds[one], clouds[other], epsilon) for one, other in pairs)
    for (one, other), value in zip(pairs, _run(jobs, len(pairs), client), strict=True):
        costs[one, other] = costs[other, one] = value
    divergences = costs - np.add.outer(np.diag(costs), np.diag(costs)) / 2
    return pd.DataFrame(np.sqrt(divergences.clip(min=0)), names, names)


def distance_test(
    results: Results[ConditionArguments], n_cells: int, n_permutations: int, seed: int, client: Client | None
) -> pd.DataFrame:
    """Return each condition's distance to the control, and how often shuffled cells give one as large."""
    count = check_integer("n_permutations", n_permutations, at_least=1)
    names, clouds, epsilon = _clouds(results, None, n_cells, seed)
    jobs = (partial(_permuted, clouds[0], cloud, epsilon, count, seed) for cloud in clouds[1:])
    values = np.array(_run(jobs, len(clouds) - 1, client))
    columns = {"distance": np.sqrt(values[:, 0].clip(min=0)), "pvalue": (values >= values[:, :1]).mean(1)}
    return pd.DataFrame(columns, names[1:])


def _clouds(
    results: Results[ConditionArguments], key: str | None, n_cells: int, seed: int
) -> tuple[pd.Index, list[Array], float]:
    """Return the groups' names, a sample of each one's features, and the entropy weight."""
    n_cells = check_integer("n_cells", n_cells, at_least=2)
    conditions = range(len(results.groups.labels))
    groups = [results.features(group) for group in conditions]
    names = pd.Index(results.groups.labels, name=results.groups.key)
    if key is not None:
        labels = read_labels(results.adata, key, np.concatenate([results.rows(group) for group in conditions]))
        features = np.concatenate(groups)
        groups = [features[labels.codes == code] for code in range(len(labels.categories))]
        names = pd.Index(labels.categories, name=key)
    rng = np.random.default_rng(seed)
    clouds = [group[rng.permutation(len(group))[:n_cells]].astype(np.float64) for group in groups]
    return names, clouds, _BLUR * 2 * float(np.mean([cloud.var(0).sum() for cloud in clouds])) or 1.0


def _run(jobs: Iterator[partial], count: int, client: Client | None) -> list:
    values = []
    with computing_on(client), progress_bar(count, "pair") as bar, closing(outcomes(jobs, client)) as found:
        for value in found:
            values.append(value)
            bar.update()
    return values


def _permuted(x: Array, y: Array, epsilon: float, count: int, seed: int) -> list[float]:
    """Return the divergence as it is, and then under `count` shuffles of the cells."""
    rng = np.random.default_rng(seed)
    both = np.concatenate([x, y])
    splits = [(x, y), *(np.split(rng.permutation(both), [len(x)]) for _ in range(count))]
    cost = partial(_entropic_cost, epsilon=epsilon)
    return [cost(first, second) - (cost(first, first) + cost(second, second)) / 2 for first, second in splits]


def _entropic_cost(x: Array, y: Array, epsilon: float) -> float:
    """Return the value of entropic transport between equal weights."""
    with on_host():
        # Under a squared distance the means' offset only adds a constant, and without it the kernel stays in range.
        first, second = (torch.from_numpy(points - points.mean(0)) for points in (x, y))
        cost = torch.cdist(first, second).square_() / epsilon
        rows = cost.amin(1, keepdim=True)
        columns = cost.sub_(rows).amin(0)
        u, v = _scalings(cost.sub_(columns).clamp_(max=300).neg_().exp_())
        dual = rows.mean() + columns.mean() + u.log().mean() + v.log().mean()
        return epsilon * float(dual) + float(np.square(x.mean(0) - y.mean(0)).sum())


def _scalings(kernel: Tensor) -> tuple[Tensor, Tensor]:
    n, m = kernel.shape
    u = m / kernel.sum(1)
    for _ in range(_MOST_STEPS):
        v = n / (u @ kernel)
        previous, u = u, m / (kernel @ v)
        if float((previous / u - 1).abs().mean()) < _TOLERANCE:
            break
    return u, v
