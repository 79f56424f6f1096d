"""From a field to the plan onto its domains."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.sizes import SAMPLE_SIZE
from lrot_sc.solvers._domains.field import Field
from lrot_sc.solvers._domains.levels import pieces_of, tree_and_evidence
from lrot_sc.solvers._domains.mixture import Mixture, fit, improved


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
