"""The checks of a partition."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse.csgraph import minimum_spanning_tree

from lrot_sc._utils.arrays import Array, crosstab, sampled_rows
from lrot_sc._utils.neighbors import separations
from lrot_sc._utils.sizes import FITTED_CELLS, MIN_CELLS, PAIRED_CELLS, SAMPLE_SIZE
from lrot_sc.base.checks import Check, SolvedProblem, above, at_most, reseeded, shared_structure
from lrot_sc.base.design import summing
from lrot_sc.base.method import run
from lrot_sc.io.features import read_embedding
from lrot_sc.io.fields import read_batches
from lrot_sc.partition.data import GraphData
from lrot_sc.partition.domains import spatial_factors
from lrot_sc.partition.factors import SIGNIFICANT_Z
from lrot_sc.partition.questions import masses

# The parts into which one Gaussian is cut lie up to 3.5 standard deviations apart. Real clusters lie further.
_MIN_SEPARATION = 3.8
# Domains that explain more than this share of the variance in log counts are likely made by the depth.
_MAX_DEPTH_SHARE = 0.85
# A partition is stable above this adjusted Rand index, and a single cluster above this Jaccard index.
_MIN_ARI = 0.5
_MIN_JACCARD = 0.5
# Neighbours from two overlaid fields share nothing. Within one tissue, their ratio of covariances is above this.
_MIN_SHARED_ACROSS = 0.25
# Groups that lie side by side have fewer of their edges between them than this.
_MIN_ACROSS = 0.2


def partition_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data = case.data.nodes()
    if len(data.codes) < MIN_CELLS:
        return
    if data.features is not None:
        factors = spatial_factors(data, case.device)
        value, null = factors.autocorrelation, SIGNIFICANT_Z * factors.null_error
        advice = "Neighbours are no more alike than shuffled spots, so any domains are noise. Check the coordinates."
        question = "Are neighbours more alike than shuffled spots? The value is Moran's I."
        yield above("signal: spatial pattern", question, value, null, advice)
        if data.arguments.is_spatial:
            yield from _overlay_check(case, data, factors.values.cpu().numpy())
    links = case.results.stored((0, 1)).arrays["links"]
    if len(links) == 1:
        return
    if data.features is None:
        yield _modularity_check(links, np.diff(data.graph.indptr))
        if data.arguments.use_rep is not None:
            yield from _embedding_checks(case, masses(case.results).argmax(1))
    if data.depths is not None and np.ptp(data.depths):
        yield _depth_check(np.log1p(data.depths[:, 0]), masses(case.results).argmax(1))


def _overlay_check(case: SolvedProblem, data: GraphData, factors: Array) -> Iterator[Check]:
    """Look for a column of `obs` whose groups are mixed in space, but each have a pattern that the others lack."""
    adata, edges = case.results.adata, data.graph.tocoo()
    picked = np.flatnonzero(edges.row < edges.col)
    picked = picked[sampled_rows(len(picked), FITTED_CELLS)]
    sources, targets = edges.row[picked], edges.col[picked]
    shared = {}
    for name in adata.obs.columns:
        if not isinstance(name, str) or adata.obs[name].dtype.kind == "f":
            continue
        groups = read_batches(adata, name)[case.data.rows(0)]
        sizes = np.bincount(groups)
        is_across = groups[sources] != groups[targets]
        if len(sizes) * MIN_CELLS > len(groups) or not MIN_CELLS < is_across.sum() < len(sources) - MIN_CELLS:
            continue
        means = summing(groups, 1 / sizes[groups], len(sizes)) @ factors
        products = ((factors[sources] - means[groups[sources]]) * (factors[targets] - means[groups[targets]])).sum(1)
        within, across = products[~is_across], products[is_across]
        error = np.linalg.norm(factors.var(0)) * np.sqrt(1 / len(within) + 1 / len(across))
        if within.mean() > SIGNIFICANT_Z * error and is_across.mean() > _MIN_ACROSS:
            shared[name] = float(across.mean() / within.mean())
    if shared:
        name = min(shared, key=shared.__getitem__)
        advice = (
            f"The groups of `obs[{name!r}]` seem to be fields that lie on top of each other. Name it in `batch_key`."
        )
        question = (
            "Do groups that overlap in space belong to one tissue? The value is the covariance between neighbours of "
            "different groups, divided by that between neighbours of the same group."
        )
        yield above("design: overlaid fields", question, shared[name], _MIN_SHARED_ACROSS, advice)


def _modularity_check(links: Array, degrees: Array) -> Check:
    """Compare the modularity with the best of a random graph of these degrees (Reichardt and Bornholdt 2006)."""
    chance = float(links.sum(1) @ links.sum(1))
    value = float(links.trace()) - chance
    # 0.97 is the paper's constant for many clusters. The last factor lowers the bound for few or unequal ones.
    null = 0.97 * np.sqrt(degrees).mean() / degrees.mean() * min(1.6 * (1 - chance), 1)
    advice = "A random graph would give clusters as good as these. The graph may have no real groups."
    question = "Are the clusters more tightly linked than those of a random graph? The value is the modularity."
    return above("signal: modularity", question, value, null, advice)


def _embedding_checks(case: SolvedProblem, labels: Array) -> Iterator[Check]:
    """Check that a gap divides the clusters in the embedding, and that its features are not noise."""
    rows = sampled_rows(len(labels), SAMPLE_SIZE)
    points = read_embedding(case.results.adata, case.data.arguments.use_rep, case.data.codes == 0)
    points = points[case.data.rows(0)[rows]]
    names, labels = np.unique(labels[rows], return_inverse=True)
    on_device = torch.from_numpy(points - points.mean(0)).to(case.device, torch.float32)
    distances = separations(on_device, torch.from_numpy(labels).to(case.device), len(names)).cpu().numpy()
    value = float(minimum_spanning_tree(np.triu(distances, 1)).max())
    advice = "No gap divides the cells, so the clusters are arbitrary cuts. Treat them as one, or as a gradient."
    question = "Are some clusters separated by a gap? The value is the widest gap, in standard deviations."
    yield above("signal: gaps", question, value, _MIN_SEPARATION, advice)
    if points.shape[1] > 3:
        advice = "The features vary independently of each other, as noise does. Check the embedding."
        sample = on_device[np.random.default_rng(0).permutation(len(rows))[:PAIRED_CELLS]]
        yield from shared_structure([(sample[::2], sample[1::2])], "two random halves of the cells", advice)


def _depth_check(depths: Array, labels: Array) -> Check:
    """Check that the domains do not just follow the sequencing depth."""
    means = np.bincount(labels, depths) / np.maximum(np.bincount(labels), 1)
    value = float(means[labels].var() / depths.var())
    advice = "The domains follow the number of counts. Check whether a part of the section was damaged or badly read."
    question = "Do the domains reflect more than sequencing depth? The value is the share of its variance explained."
    return at_most("design: depth", question, value, _MAX_DEPTH_SHARE, advice)


def partition_stability(case: SolvedProblem) -> Iterator[Check]:
    """Compare the clusters with those of another seed on nine tenths of the nodes."""
    from sklearn.metrics import adjusted_rand_score

    data = case.data.nodes()
    if len(data.codes) < MIN_CELLS:
        return
    rows = np.sort(np.random.default_rng(1).permutation(len(data.codes))[: len(data.codes) * 9 // 10])
    part = data.restricted(rows)
    again = run(reseeded(case), part, (0, 1), case.device).solved.plan.rows(slice(None)).argmax(1).numpy()
    labels = masses(case.results).argmax(1)[rows]
    table = crosstab(labels, again)
    jaccard = (table / np.maximum(np.add.outer(table.sum(1), table.sum(0)) - table, 1)).max(1)
    score = adjusted_rand_score(labels, again)
    unstable = ", ".join(map(str, np.flatnonzero(jaccard < _MIN_JACCARD))) or "none"
    advice = f"A second run found other clusters (not found again: {unstable}). Ask for fewer with `n_clusters`."
    question = "Does a second run on 90% of the cells find the same clusters? The value is the adjusted Rand index."
    yield above("stability: clusters", question, score, _MIN_ARI, advice)
