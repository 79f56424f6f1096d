"""From a field to the plan onto its domains."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc.solvers._domains.field import Field
from lrot_sc.solvers._domains.levels import pieces_of, tree_and_evidence
from lrot_sc.solvers._domains.mixture import Mixture, consensus, fit

# The mixtures are fitted on this many spots, in this many views with a reach of their own.
_SAMPLE = 5000
_VIEWS = 10


def view_steps(reach: int) -> list[int]:
    """Return each view's number of steps."""
    return np.round(np.geomspace(1, reach, _VIEWS)).astype(int).tolist()


def middle_view(field: Field, reach: int, own_share: float) -> Tensor:
    """Return the field at a middling reach."""
    *_, points = field.diffused(field.trust, own_share, round(reach**0.5))
    return points


def supported_count(field: Field, points: Tensor, explained: float, rng: np.random.Generator) -> int:
    """Return the fewest domains that explain this share of what neighbours have in common; 1 if that is nothing."""
    if field.autocorrelation < 4 * field.chance:
        return 1
    whole = torch.zeros(len(points), dtype=torch.long, device=points.device)
    evidence = tree_and_evidence(field, points, *pieces_of(points, whole, rng))[1]
    # Smoothed noise falls into pieces too, and then they seem to explain more than there is.
    return int(np.argmax(evidence >= explained * min(evidence.max() / 0.9, 1))) + 1


def domain_shares(field: Field, count: int, reach: int, own_share: float, rng: np.random.Generator) -> Tensor:
    """Return how often each spot falls into each domain when the spots are resampled and the reach varies."""
    n = len(field.values)
    rows = _usual_spots(field, count, rng)
    steps = view_steps(reach)
    by_step = [means[rows] for means in field.diffused(field.trust, own_share, reach)]
    views = torch.stack([by_step[step - 1] for step in steps])
    origins = views.mean(1, keepdim=True)
    members = consensus(fit(views - origins, count, 4, rng))
    mixtures = [Mixture.of(view, members) for view in views - origins]

    shares = field.values.new_zeros(n, count)
    # The spots as they are, and then under two draws of the Bayesian bootstrap.
    draws = np.c_[np.ones(n), rng.exponential(size=(n, 2))]
    for weights, say in zip(torch.from_numpy(draws).to(shares).T, (2, 1, 1), strict=True):
        for step, means in enumerate(field.diffused(field.trust * weights[:, None], own_share, reach), 1):
            for view in np.flatnonzero(np.equal(steps, step)):
                shares.add_(mixtures[view].shares(means - origins[view]), alpha=say)
    # A spot that says little of itself has its neighbours' domain, and is not sure of it.
    return (shares / shares.sum(1, keepdim=True)).lerp(torch.full_like(shares, 1 / count), 0.9 * (1 - field.trust))


def _usual_spots(field: Field, count: int, rng: np.random.Generator) -> Tensor:
    """Return a sample of the spots that are trusted, so that the others can get no domain of their own."""
    trust: Array = field.trust[:, 0].cpu().numpy()
    rows = np.flatnonzero(trust > 0.5)
    rows = rows if len(rows) >= max(count, len(trust) / 10) else np.arange(len(trust))
    return torch.from_numpy(np.sort(rng.permutation(rows)[:_SAMPLE])).to(field.values.device)
