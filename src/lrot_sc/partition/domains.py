"""Spatial domains: a Gaussian mixture of the part of the features that neighbouring spots share.

The features become spatial factors, which are smoothed on the graph. The mixture is fitted to the smoothed factors, and
Ward's tree of small pieces of the section tells how many domains they support.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, to_host
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.sizes import SAMPLE_SIZE
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.solver import Stop
from lrot_sc.partition.data import GraphData
from lrot_sc.partition.factors import SIGNIFICANT_Z, SpatialFactors
from lrot_sc.partition.mixture import EM, e_step, one_hot
from lrot_sc.partition.tree import levels, merge_tree

# A piece has at least this many spots on average.
_MIN_PIECE_SIZE = 5
# One tree's gains depend on how k-means happened to cut the pieces, so those of several are averaged.
_N_TREES = 4
# Where the domains leave less than this share of the signal, one small domain may be all that is missing.
_MOST_LEFT = 0.2
# It must still explain this share, which a band along a border does not.
_LEAST_LAST_GAIN = 0.015
# The draws of the Bayesian bootstrap that give the spots' shares, and the steps of EM that refit the mixture to each.
_N_BOOTSTRAPS = 4
_REFIT_STEPS = 2


def spatial_factors(data: GraphData, device: torch.device) -> SpatialFactors:
    """Return the factors of the nodes' features, on the device."""
    features = data.features if data.scaled is None else data.scaled
    if features is None:
        raise ValueError("Domains need features: name them in the `joint_attr` of `prepare`.")
    if not data.graph.nnz:
        raise ValueError("The graph has no edge between two different nodes.")
    points = as_tensor(features - features[0], "features").to(device, torch.float32)
    weights = np.ones(len(points))
    if data.depths is not None:
        # Under a tenth of the usual counts, a spot's profile is mostly noise.
        weights = np.minimum(10 * data.depths[:, 0] / (np.median(data.depths) or 1), 1)
    graph = SparseMatrix.from_scipy(data.graph, "graph").to(device, torch.float32)
    if not data.has_types:
        return SpatialFactors.of(graph, points, torch.from_numpy(weights).to(points))
    # A cell of no type has no weight.
    type_shares = as_tensor(features, "features").to(points)
    return replace(SpatialFactors.of(graph, points, type_shares.sum(1)), type_shares=type_shares)


def split_into_pieces(points: Tensor, labels: Tensor, n_pieces: int, rng: np.random.Generator) -> tuple[Tensor, Array]:
    """Cut each domain by k-means, in proportion to its size. Return each spot's piece, and each piece's domain."""
    pieces = torch.zeros_like(labels)
    piece_domains: list[int] = []
    for label in labels.unique().tolist():
        rows = (labels == label).nonzero()[:, 0]
        k = max(min(round(n_pieces * len(rows) / len(labels)), len(rows) // _MIN_PIECE_SIZE), 1)
        found = cluster(points[rows], points.new_ones(len(rows)), k, rng).unique(return_inverse=True)[1]
        pieces[rows] = len(piece_domains) + found
        piece_domains += [label] * (int(found.max()) + 1)
    return pieces, np.array(piece_domains)


def tree_and_evidence(
    factors: SpatialFactors, points: Tensor, pieces: Tensor, piece_domains: Array
) -> tuple[Array, Array]:
    """Return Ward's tree, in which each domain's pieces merge first, and what 1, 2, ... groups of it explain."""
    members = one_hot(pieces, len(piece_domains))
    sums = to_host(members.T @ points)

    def heights(products: Array, sizes: Array) -> Array:
        """One over the variance that a merge adds. Like a resolution, it falls from the first merge to the last."""
        mean_products = products / np.outer(sizes, sizes)
        squared_distances = np.add.outer(mean_products.diagonal(), mean_products.diagonal()) - 2 * mean_products
        return len(points) / np.maximum(squared_distances / np.add.outer(1 / sizes, 1 / sizes), 1e-9)

    tree = merge_tree(sums @ sums.T, to_host(members.sum(0)), piece_domains, heights)
    groups = torch.from_numpy(levels(tree)).to(pieces)
    return tree, to_host(factors.explained(members, (groups[:, :, None] == groups[:, None]).to(points)))


def choose_n_domains(
    factors: SpatialFactors, points: Tensor, least_gain: float, n_pieces: int, rng: np.random.Generator
) -> int:
    """Return the number of domains beyond which one more explains less than `least_gain`."""
    if factors.autocorrelation < SIGNIFICANT_Z * factors.null_error:
        return 1
    one_domain = torch.zeros(len(points), dtype=torch.long, device=points.device)
    curves = [
        tree_and_evidence(factors, points, *split_into_pieces(points, one_domain, n_pieces, rng))[1]
        for _ in range(_N_TREES)
    ]
    evidence = np.mean([curve[: min(map(len, curves))] for curve in curves], 0)
    n_domains = int(np.argmax(evidence / max(evidence.max(), 1e-9) - least_gain * np.arange(len(evidence)))) + 1

    # A small domain explains little, however distinct it is. It counts if it explains most of what the others leave.
    left = 1 - evidence[n_domains - 1]
    if left < _MOST_LEFT:
        left = 1 - _explained_by_mixture(factors, points, n_domains, rng)
    while _LEAST_LAST_GAIN < left < _MOST_LEFT and n_domains < len(evidence):
        then_left = 1 - _explained_by_mixture(factors, points, n_domains + 1, rng)
        if left - then_left < max(left / 2, _LEAST_LAST_GAIN):
            break
        n_domains, left = n_domains + 1, then_left
    return n_domains


def _explained_by_mixture(factors: SpatialFactors, points: Tensor, n_domains: int, rng: np.random.Generator) -> float:
    em = _em_on(factors, points[_training_spots(factors, n_domains, rng)])
    labels = e_step(points, em.m_step(em.fit(n_domains, rng)[0])).argmax(1)
    return float(factors.explained(one_hot(labels, n_domains), torch.eye(n_domains, device=points.device)[None]))


def _em_on(factors: SpatialFactors, points: Tensor) -> EM:
    # The roots of the types' shares all have the same noise, so there is no covariance to learn.
    return EM(points, is_spherical=factors.type_shares is not None)


def fit_domains(
    factors: SpatialFactors, points: Tensor, n_domains: int, reach: int, rng: np.random.Generator
) -> tuple[Tensor, Stop]:
    """Return how often each spot falls into each domain when the spots are resampled, and whether EM converged.

    `points` are the factors, smoothed with this `reach`.
    """
    rows = _training_spots(factors, n_domains, rng)
    em = _em_on(factors, points[rows])
    fitted, stop = em.fit(n_domains, rng)
    # The fit to the data counts as much as all draws of the bootstrap together, and so decides the label.
    shares = e_step(points, em.m_step(fitted)) / 2
    for _ in range(_N_BOOTSTRAPS):
        weights = torch.from_numpy(rng.exponential(size=(len(points), 1))).to(points)
        drawn = factors.smoothed(factors.weights * weights, reach)
        em = _em_on(factors, drawn[rows])
        refitted = em.m_step(em.steps(fitted, _REFIT_STEPS))
        shares += e_step(drawn, refitted) / (2 * _N_BOOTSTRAPS)
    # A spot of little weight has its neighbours' domain, so its shares go up to nine tenths of the way to equal ones.
    return shares.lerp(torch.full_like(shares, 1 / n_domains), 0.9 * (1 - factors.weights)), stop


def _training_spots(factors: SpatialFactors, n_domains: int, rng: np.random.Generator) -> Tensor:
    """Return a sample of the spots of high weight, so that outliers and empty spots get no domain to themselves."""
    weights: Array = factors.weights[:, 0].cpu().numpy()
    rows = np.flatnonzero(weights > 0.5)
    if len(rows) < max(n_domains, len(weights) / 10):
        rows = np.arange(len(weights))
    return torch.from_numpy(np.sort(rng.permutation(rows)[:SAMPLE_SIZE])).to(factors.values.device)
