"""Spatial domains: a Gaussian mixture of the part of the features that neighbours share.

Gaussians with one covariance. Leading dimensions are a batch of fits.

An entropic plan onto the means under the Mahalanobis cost is the E step. Their marginal is relaxed: a penalty as
large as the entropy pulls it towards equal masses, so that no component shrinks onto a small pocket.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal, to_host
from lrot_sc._utils.devices import for_factoring
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.sizes import N_FOLDS, SAMPLE_SIZE
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.scaling import softmax_
from lrot_sc.partition.block_model import levels, merge_tree

# The widest smoothing that is tried on held-out spots, in steps on the graph.
_MOST_STEPS = 12


@dataclass(frozen=True)
class Field:
    """The spatial factors of the features, with those of outlying spots drawn in."""

    graph: SparseMatrix
    degrees: Tensor
    values: Tensor
    trust: Tensor  # a column: 1 for a usual spot, and less for one that lies far out or has hardly any counts
    autocorrelation: float  # the mean Moran's I of the whitened features
    chance: float  # its standard error if the spots were shuffled
    error: float  # the standard error of what the factors share between neighbours, as a share of it

    @classmethod
    def of(cls, graph: SparseMatrix, features: Tensor, trust: Tensor) -> Field:
        """Measure the covariance between neighbours, which a spot's own noise does not enter."""
        centred = features - features.median(0).values
        radii = centred.norm(dim=1, keepdim=True)
        # Beside one large and tight domain all others lie far out, so at most a tenth of the spots count as outlying.
        limit = max(3 * float(radii.median()), float(radii.flatten().kthvalue(len(radii) * 9 // 10 + 1).values))
        shrinking = ((limit or float(radii.max()) or 1.0) / radii).clamp(max=1)
        trust = (trust[:, None] * shrinking.square()).clamp(min=1e-6)
        centred = centred * shrinking
        centred = centred - (centred * trust).sum(0) / trust.sum()
        centred = centred / (float(centred.square().sum(1).mean().sqrt()) or 1)

        degrees = graph @ torch.ones_like(trust)
        weighted = centred * trust
        shared = weighted.T @ (graph @ weighted) / degrees.sum()
        own = weighted.T @ (weighted * degrees) / degrees.sum()
        axes, correlations, loudness = _spatial_axes(shared, own)
        total = float(loudness.sum()) or 1.0
        of_one_axis = float((2 * graph.values.square().sum()).sqrt() / degrees.sum())
        chance = of_one_axis * float(loudness.norm()) / total
        error = of_one_axis / max(float(correlations.clamp(min=0).norm()), 1e-9)
        return cls(graph, degrees, centred @ axes, trust, float(correlations.sum()) / total, chance, error)

    def diffused(self, weights: Tensor, n_steps: int) -> Iterator[Tensor]:
        """Yield the weighted mean around each spot after each step. A spot counts as one of its neighbours."""
        state = torch.cat([self.values * weights, weights], dim=1)
        for _ in range(n_steps):
            state = (self.graph @ state).add_(state).div_(self.degrees + 1)
            yield state[:, :-1] * reciprocal(state[:, -1:])

    def at_two_scales(self, weights: Tensor, reach: int) -> Tensor:
        """Return the field at a quarter of the reach, which sees thin layers, beside that at the whole reach."""
        steps = max(reach // 4, 1), reach
        found = {step: means for step, means in enumerate(self.diffused(weights, reach), 1) if step in steps}
        return torch.cat([found[step] for step in steps], dim=1)

    def reach(self, rng: np.random.Generator) -> int:
        """Return three times the steps that predict held-out spots best, as a weighted mean over the factors.

        Prediction also follows the grain within a domain, so it smooths less than a domain needs.
        """
        folds = torch.from_numpy(rng.permutation(len(self.values)) % N_FOLDS).to(self.values.device)
        explained = self.values.new_zeros(_MOST_STEPS, self.values.shape[1])
        # In a large section, one fold is as good as five.
        for fold in range(1 if len(folds) > 10_000 else N_FOLDS):
            is_held = folds == fold
            truth = (self.values * self.trust)[is_held]
            for step, means in enumerate(self.diffused(self.trust * ~is_held[:, None], _MOST_STEPS)):
                guess = means[is_held]
                products = (guess * truth).sum(0).clamp(min=0)
                explained[step] += products.square() * reciprocal(guess.square().sum(0))
        most, places = explained.max(0)
        weights = most.sqrt() + 1e-30
        return round(3 * float(weights @ (places + 1.0) / weights.sum()))

    def explained(self, members: Tensor, together: Tensor) -> Tensor:
        """Return the share of the neighbours' covariance that goes with the groups' means, for each way to merge.

        `members` is spots x pieces, and `together` is ways x pieces x pieces, with a 1 for those of one group.
        """
        values, members = self.values * self.trust, members * self.trust
        spread = self.graph @ members
        total = float((values * (self.graph @ values)).sum())
        sums, sizes, around, links = members.T @ self.values, members.sum(0), spread.T @ values, members.T @ spread
        means = together @ sums * reciprocal(together @ sizes)[..., None]
        return (means * (2 * around - links @ means)).sum((1, 2)) / max(total, 1e-30)


def _spatial_axes(shared: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the axes of maximum autocorrelation, each scaled so that its variance is its Moran's I.

    So a loud direction that neighbours do not share counts for nothing, and a quiet one that they do share counts.
    Also return all axes' Moran's I, and the variances after whitening, which are below 1 only for faint directions.
    """
    # These matrices are tiny, and not every device can factor them.
    variances, axes = torch.linalg.eigh(own.cpu().double())
    whitening = axes / (variances.clamp(min=0) + 0.01 * variances.mean() + 1e-30).sqrt()
    correlations, turn = torch.linalg.eigh(whitening.T @ shared.cpu().double() @ whitening)
    count = max(int((correlations > 0).sum()), 1)
    spatial = (whitening @ turn * correlations.clamp(min=1e-6).sqrt())[:, -count:]
    return spatial.to(own), correlations, variances * whitening.square().sum(0)


# This share of the total variance is added in every direction, so that no faint direction decides alone.
_RIDGE = 0.005


class Mixture(NamedTuple):
    """A linear score for each component."""

    slopes: Tensor
    offsets: Tensor
    log_volume: Tensor  # of the covariance

    @classmethod
    def of(cls, points: Tensor, shares: Tensor, moments: Tensor | None = None) -> Self:
        """Return the mixture that fits points with these shares. `moments` are theirs from `second_moments`."""
        masses = shares.mean(-2, keepdim=True) + 1e-6
        means = points.mT @ shares / (points.shape[-2] * masses)
        within = (second_moments(points) if moments is None else moments) - (means * masses) @ means.mT
        root = torch.linalg.cholesky_ex(for_factoring(within))[0]
        slopes = torch.cholesky_solve(for_factoring(means), root).to(means)
        log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1).to(means)
        return cls(slopes, masses.log() / 2 - (means * slopes).sum(-2, keepdim=True) / 2, log_volume)

    def shares(self, points: Tensor) -> Tensor:
        """Return each point's shares in the components."""
        return softmax_((points @ self.slopes).add_(self.offsets))


def second_moments(points: Tensor) -> Tensor:
    """Return them with the ridge."""
    moments = points.mT @ points / points.shape[-2]
    return moments + (_RIDGE * moments.trace() + 1e-12) * torch.eye(len(moments), device=points.device)


def fit(points: Tensor, count: int, n_starts: int, rng: np.random.Generator) -> Tensor:
    """Return the points' shares under the likeliest of some starts from k-means."""
    ones = points.new_ones(len(points))
    # Every other start sees all axes at about one scale, so that the faint ones get a chance too.
    spreads = points.var(0, correction=0)
    forms = points, points * reciprocal(spreads + spreads.mean() / 10).sqrt()
    starts = [indicators(cluster(forms[number % 2], ones, count, rng, steps=3), count) for number in range(n_starts)]
    best, loss = _likeliest(points, torch.stack(starts))
    # EM cannot carry a component across the section, so that is tried for as long as it helps.
    for _ in range(count if count > 2 else 0):
        moved, new_loss = _likeliest(points, torch.stack([_moved(points, best, rng) for _ in range(n_starts)]))
        if new_loss > loss - 1e-3:
            break
        best, loss = moved, new_loss
    return best


def _likeliest(points: Tensor, starts: Tensor) -> tuple[Tensor, float]:
    """Return the best fit from some starts, and its loss. Only the best few are taken to the end."""
    shares = improved(points, starts, 8)
    shares = improved(points, shares[_losses(points, shares).argsort()[:3]], 30)
    losses = _losses(points, shares)
    return shares[losses.argmin()], float(losses.min())


def _moved(points: Tensor, shares: Tensor, rng: np.random.Generator) -> Tensor:
    """Give one component's points to the others, and use it to split another in two."""
    freed, split = rng.choice(shares.shape[1], 2, replace=False).tolist()
    shares = shares.clone()
    shares[:, freed] = 0
    shares = shares * reciprocal(shares.sum(1, keepdim=True))
    centred = points - shares[:, split] @ points / (shares[:, split].sum() + 1e-6)
    # One product with the covariance turns a random direction towards the long axes.
    direction = (shares[:, split] * (centred @ torch.from_numpy(rng.normal(size=points.shape[1])).to(points))) @ centred
    shares[:, freed] = shares[:, split] * (centred @ direction > 0)
    shares[:, split] -= shares[:, freed]
    return shares


def improved(points: Tensor, shares: Tensor, n_steps: int) -> Tensor:
    """Return the shares after some steps of EM."""
    moments = second_moments(points)
    for _ in range(n_steps):
        shares = Mixture.of(points, shares, moments).shares(points)
    return shares


def _losses(points: Tensor, shares: Tensor) -> Tensor:
    """Return minus the log-likelihood of each fit, up to a constant."""
    masses = shares.mean(-2)
    information = torch.xlogy(shares, shares).sum(-1).mean(-1) - torch.xlogy(masses, masses).sum(-1)
    return Mixture.of(points, shares).log_volume + information


def indicators(labels: Tensor, count: int) -> Tensor:
    """Return a row with one 1 for each label."""
    return torch.zeros(len(labels), count, device=labels.device).scatter_(1, labels[:, None], 1)


def pieces_of(points: Tensor, labels: Tensor, n_pieces: int, rng: np.random.Generator) -> tuple[Tensor, Array]:
    """Cut each domain by k-means, in proportion to its size. Return each spot's piece, and each piece's domain."""
    pieces = torch.zeros_like(labels)
    owners: list[int] = []
    for label in labels.unique().tolist():
        rows = (labels == label).nonzero()[:, 0]
        count = max(min(round(n_pieces * len(rows) / len(labels)), len(rows) // 5), 1)
        found = cluster(points[rows], points.new_ones(len(rows)), count, rng).unique(return_inverse=True)[1]
        pieces[rows] = len(owners) + found
        owners += [label] * (int(found.max()) + 1)
    return pieces, np.array(owners)


def tree_and_evidence(field: Field, points: Tensor, pieces: Tensor, owners: Array) -> tuple[Array, Array]:
    """Return Ward's tree, in which each domain's pieces merge first, and what 1, 2, ... groups of it explain."""
    members = indicators(pieces, len(owners))
    sums = to_host(members.T @ points)

    def heights(products: Array, sizes: Array) -> Array:
        """As a resolution does, the height falls from the first merge to the last."""
        of_means = products / np.outer(sizes, sizes)
        squares = np.add.outer(of_means.diagonal(), of_means.diagonal()) - 2 * of_means
        return len(points) / np.maximum(squares / np.add.outer(1 / sizes, 1 / sizes), 1e-9)

    tree = merge_tree(sums @ sums.T, to_host(members.sum(0)), owners, heights)
    groups = torch.from_numpy(levels(tree)).to(pieces)
    return tree, to_host(field.explained(members, (groups[:, :, None] == groups[:, None]).to(points)))


def least_gain_of(field: Field) -> float:
    """Return what one more domain must explain: five standard errors of all that there is, within bounds."""
    return min(max(0.02, 5 * field.error), 0.1)


def supported_count(field: Field, points: Tensor, least_gain: float, n_pieces: int, rng: np.random.Generator) -> int:
    """Return the number of domains beyond which one more explains less than `least_gain`."""
    if field.autocorrelation < 4 * field.chance:
        return 1
    whole = torch.zeros(len(points), dtype=torch.long, device=points.device)
    # One tree's gains depend on how k-means happened to cut the pieces.
    curves = [tree_and_evidence(field, points, *pieces_of(points, whole, n_pieces, rng))[1] for _ in range(4)]
    evidence = np.mean([curve[: min(map(len, curves))] for curve in curves], 0)
    return int(np.argmax(evidence / max(evidence.max(), 1e-9) - least_gain * np.arange(len(evidence)))) + 1


def domain_shares(field: Field, points: Tensor, count: int, reach: int, rng: np.random.Generator) -> Tensor:
    """Return how often each spot falls into each domain when the spots are resampled. `points` are the field's."""
    rows = _usual_spots(field, count, rng)
    members = fit(points[rows], count, 32, rng)
    # The spots as they are count as much as all four draws of the Bayesian bootstrap, and so decide the label.
    shares = Mixture.of(points[rows], members).shares(points) / 2
    for _ in range(4):
        weights = torch.from_numpy(rng.exponential(size=(len(points), 1))).to(points)
        drawn = field.at_two_scales(field.trust * weights, reach)
        shares += Mixture.of(drawn[rows], improved(drawn[rows], members, 2)).shares(drawn) / 8
    # A spot that says little of itself has its neighbours' domain, and is not sure of it.
    return shares.lerp(torch.full_like(shares, 1 / count), 0.9 * (1 - field.trust))


def _usual_spots(field: Field, count: int, rng: np.random.Generator) -> Tensor:
    """Return a sample of the spots that are trusted, so that the others can get no domain of their own."""
    trust: Array = field.trust[:, 0].cpu().numpy()
    rows = np.flatnonzero(trust > 0.5)
    rows = rows if len(rows) >= max(count, len(trust) / 10) else np.arange(len(trust))
    return torch.from_numpy(np.sort(rng.permutation(rows)[:SAMPLE_SIZE])).to(field.values.device)
