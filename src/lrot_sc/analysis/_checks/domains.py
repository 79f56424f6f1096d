"""The checks of partitions."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree

from lrot_sc._core.arrays import Array
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import LEAST_CELLS
from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.analysis._checks.common import shared_structure
from lrot_sc.numerics.populations import separations
from lrot_sc.prepare._features import read_embedding


def labels_of(case: Case) -> Array:
    """Return each node's cluster."""
    plan = case.results.plan((0, 1))
    return plan.pull(np.eye(plan.shape[1], dtype=np.float32)).argmax(1)


def quick(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    details = case.results.stored((0, 1)).arrays
    data = case.data
    if len(data.codes) < LEAST_CELLS:
        return
    if "autocorrelation" in details:
        value, error = details["autocorrelation"]
        advice = "Neighbours are no more alike than shuffled spots, so any domains are noise. Check the coordinates."
        yield Check("signal: neighbours are alike, with this Moran's I", value, 4 * error, value > 4 * error, advice)
    links = details["links"]
    if len(links) == 1:
        return
    if data.features is None:
        yield _modularity(links, np.diff(data.graph.indptr))
    if data.features is None and data.arguments.use_rep is not None:
        yield from _in_the_embedding(case, labels_of(case))
    if data.depths is not None and np.ptp(data.depths):
        yield _depth(np.log1p(data.depths[:, 0]), labels_of(case))


def _modularity(links: Array, degrees: Array) -> Check:
    """Hold it against the best that a random graph of these degrees allows (Reichardt and Bornholdt 2006)."""
    chance = float(links.sum(1) @ links.sum(1))
    value = float(links.trace()) - chance
    null = 0.97 * np.sqrt(degrees).mean() / degrees.mean() * min(1.6 * (1 - chance), 1)
    advice = "A random graph can be cut as well as this one. It may have no groups."
    return Check("signal: the modularity is above a random graph's", value, null, value > null, advice)


def _in_the_embedding(case: Case, labels: Array) -> Iterator[Check]:
    """Also hold the widest gap between the clusters against the parts of one blob, up to 3.5 deviations apart."""
    rows = sampled_rows(len(labels), 5000)
    points = read_embedding(case.results.adata, case.data.arguments.use_rep, np.ones(len(labels), bool))[rows]
    names, labels = np.unique(labels[rows], return_inverse=True)
    on_device = torch.from_numpy(points - points.mean(0)).to(case.device, torch.float32)
    apart = separations(on_device, torch.from_numpy(labels).to(case.device), len(names)).cpu().numpy()
    value = float(minimum_spanning_tree(np.triu(apart, 1)).max())
    advice = "No gap divides the cells, so the clusters are arbitrary cuts. Treat them as one, or as a gradient."
    yield Check("signal: some clusters are this many deviations apart", value, 3.8, value > 3.8, advice)
    if points.shape[1] > 3:
        advice = "The features vary independently of each other, as noise does. Check the embedding."
        mixed = on_device[np.random.default_rng(0).permutation(len(rows))[:2000]]
        yield from shared_structure([(mixed[::2], mixed[1::2])], "cells", advice)


def _depth(depths: Array, labels: Array) -> Check:
    means = np.bincount(labels, depths) / np.maximum(np.bincount(labels), 1)
    value = float(means[labels].var() / depths.var())
    advice = "The domains follow the number of counts. Check whether a part of the section was damaged or badly read."
    return Check("design: the domains explain only this share of the depth", value, 0.85, value < 0.85, advice)
