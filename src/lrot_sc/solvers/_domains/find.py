"""From a field to the plan onto its domains."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc.numerics.pca import principal_axes
from lrot_sc.solvers._domains.field import Field
from lrot_sc.solvers._domains.levels import pieces_of, tree_and_evidence
from lrot_sc.solvers._domains.mixture import Mixture, consensus, fit

# The mixtures are fitted on this many spots.
_SAMPLE = 5000
# A view sets the field after some numbers of steps side by side, as far as the reach allows, and keeps this many
# principal components. Fine views see thin layers, and wide ones see where rare cell types gather.
_VIEWS = (((1,), 15), ((2,), 15), ((1, 4), 30), ((1, 4, 9), 20), ((1, 4, 9), 30), ((2, 9), 20))


class View(NamedTuple):
    """A linear map from the field after some steps."""

    steps: list[int]
    origin: Tensor
    axes: Tensor  # padded with zeros to the width of the widest view

    @classmethod
    def of(cls, by_step: dict[int, Tensor], steps: list[int], count: int) -> Self:
        """Fit the map. The later features of one step alone are mostly noise, so it keeps the first."""
        points = torch.cat([by_step[step] for step in steps], dim=1)
        origin, axes, _ = principal_axes(points, count)
        if len(steps) == 1:
            axes = torch.eye(points.shape[1], device=points.device)[:, :count]
        return cls(steps, origin, torch.nn.functional.pad(axes, (0, max(own for _, own in _VIEWS) - axes.shape[1])))

    def __call__(self, by_step: dict[int, Tensor]) -> Tensor:
        """Return the spots in this view."""
        return (torch.cat([by_step[step] for step in self.steps], dim=1) - self.origin) @ self.axes


def middle_view(field: Field, reach: int) -> Tensor:
    """Return the field at a middling reach."""
    *_, points = field.diffused(field.trust, round(reach**0.5))
    return points


def least_gain_of(field: Field) -> float:
    """Return what one more domain must explain: five standard errors of all that there is, within bounds."""
    return min(max(0.02, 5 * field.chance / max(field.autocorrelation, 1e-9)), 0.1)


def supported_count(field: Field, points: Tensor, least_gain: float, rng: np.random.Generator) -> int:
    """Return the number of domains beyond which one more explains less than `least_gain`."""
    if field.autocorrelation < 4 * field.chance:
        return 1
    whole = torch.zeros(len(points), dtype=torch.long, device=points.device)
    evidence = tree_and_evidence(field, points, *pieces_of(points, whole, rng))[1]
    return int(np.argmax(evidence / max(evidence.max(), 1e-9) - least_gain * np.arange(len(evidence)))) + 1


def domain_shares(field: Field, count: int, reach: int, rng: np.random.Generator) -> Tensor:
    """Return how often each spot falls into each domain when the spots are resampled and the view varies."""
    n = len(field.values)
    steps = [[min(step, reach) for step in own] for own, _ in _VIEWS]
    needed = set(np.concatenate(steps).tolist())

    def by_step(weights: Tensor) -> dict[int, Tensor]:
        return {step: means for step, means in enumerate(field.diffused(weights, max(needed)), 1) if step in needed}

    rows = _usual_spots(field, count, rng)
    plain = by_step(field.trust)
    sample = {step: means[rows] for step, means in plain.items()}
    views = [View.of(sample, own, width) for own, (_, width) in zip(steps, _VIEWS, strict=True)]
    points = torch.stack([view(sample) for view in views])
    members = consensus(fit(points, count, 16, rng))
    mixtures = [Mixture.of(own, members) for own in points]

    def shares_under(fields: dict[int, Tensor]) -> Tensor:
        return torch.stack([mixture.shares(view(fields)) for mixture, view in zip(mixtures, views, strict=True)]).sum(0)

    # The spots as they are count as much as two draws of the Bayesian bootstrap.
    shares = 2 * shares_under(plain)
    for _ in range(2):
        shares += shares_under(by_step(field.trust * torch.from_numpy(rng.exponential(size=(n, 1))).to(shares)))
    # A spot that says little of itself has its neighbours' domain, and is not sure of it.
    return (shares / shares.sum(1, keepdim=True)).lerp(torch.full_like(shares, 1 / count), 0.9 * (1 - field.trust))


def _usual_spots(field: Field, count: int, rng: np.random.Generator) -> Tensor:
    """Return a sample of the spots that are trusted, so that the others can get no domain of their own."""
    trust: Array = field.trust[:, 0].cpu().numpy()
    rows = np.flatnonzero(trust > 0.5)
    rows = rows if len(rows) >= max(count, len(trust) / 10) else np.arange(len(trust))
    return torch.from_numpy(np.sort(rng.permutation(rows)[:_SAMPLE])).to(field.values.device)
