"""Spots as mixtures of cell states, in counts: unbalanced transport as a regression (Chapel et al. 2021).

The expected counts of a spot are ``m = amounts @ (profiles * factors)``, with a factor for each gene. A count's
variance is taken as m plus what an average spot of that depth has: cells of other types leak into a spot, and a
gene that one type lacks must not rule it out. The amounts solve that quasi-likelihood's equations. None is negative.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.devices import for_factoring

# Each round takes one pass over the counts, and then these many multiplicative updates on the states alone. More
# updates mostly move mass between states that are nearly alike.
_ROUNDS = 3
_UPDATES = 40
# The prior's standard deviation for the log of a type's molecules per cell.
TYPE_SIZE_ERROR = 0.3


class CountModel(NamedTuple):
    """The states as one technology sees them."""

    profiles: Tensor  # states x genes, with the genes' factors in them
    typical: Tensor  # the genes' shares in an average spot
    start: Tensor  # the states' shares in it

    @classmethod
    def fit(cls, counts: Tensor, profiles: Tensor, sizes: Tensor) -> Self:
        """Find the genes' factors on a sample of spots. `sizes` are the reference's numbers of molecules in each state.

        A factor and the spots' mean composition can stand in for each other. So the composition is first the one that
        leaves the factors most even, as in RCTD (Cable et al. 2022). Differences between the spots then correct it.
        """
        total = counts.sum(0, keepdim=True) + 1e-6
        amounts = sizes[None] / sizes.sum() * total.sum()
        # The reference's counts are noisy too, and so is the factor of even the most frequent gene.
        least_variance = 1 + total.sum() / sizes.sum()
        for _ in range(200):
            expected = amounts @ profiles
            weights = 1 / (least_variance + 0.03 * expected)
            amounts = (amounts * ((weights * total / expected) @ profiles.T) / (weights @ profiles.T)).clamp(min=1e-12)
        first = total / (amounts @ profiles)
        typical = total[0] / total.sum()
        start = (amounts[0] / amounts.sum() + sizes / sizes.sum()) / 2

        factors = first
        for _ in range(12):
            model = cls(profiles * factors, typical, start)
            expected = model.amounts(counts, rounds=1) @ model.profiles
            weights = expected * reciprocal(model.variances(counts, expected))
            fitted = factors * ((weights * counts).sum(0) + 1e-6) / ((weights * expected).sum(0) + 1e-6)
            factors = fitted**0.85 * first**0.15
        return cls(profiles * factors, typical, start)

    def amounts(self, counts: Tensor, rounds: int = _ROUNDS) -> Tensor:
        """Return the molecules that each state gave to each spot, as the reference would have counted them."""
        depths = counts.sum(1, keepdim=True)
        shares = counts * reciprocal(depths)
        # The curvature at an average spot serves all of them, so that the updates need not touch the genes.
        weighted = self.profiles / (2 * self.typical)
        curvature = weighted @ self.profiles.T
        amounts = self.start.repeat(len(counts), 1)
        pull = shares @ weighted.T
        for done in range(rounds):
            if done:
                expected = amounts @ self.profiles
                errors = (shares - expected).div_(expected.add_(self.typical))
                pull = torch.addmm(amounts @ curvature, errors, self.profiles.T).clamp_(min=0)
            for _ in range(_UPDATES):
                # The floor keeps the arithmetic off denormal numbers, which are slow.
                amounts = amounts.div_(amounts @ curvature).mul_(pull).clamp_(min=1e-8)
        return torch.where(depths > 0, amounts * depths, 1e-8 * self.start)

    def variances(self, counts: Tensor, expected: Tensor) -> Tensor:
        """Return the counts' variances, up to a factor for each spot."""
        return expected + counts.sum(1, keepdim=True) * self.typical

    def on(self, genes: slice) -> Self:
        """Return the model of some genes."""
        share = self.typical[genes].sum()
        return type(self)(self.profiles[:, genes] / share, self.typical[genes] / share, self.start)


def cell_sizes(amounts: Tensor, sizes: Tensor) -> Tensor:
    """Return the molecules in one cell of each type, given spots x types and the reference's `sizes`.

    Those differ between technologies, so the prior is halfway from them to equal sizes. The spots correct it: under the
    right sizes, their numbers of cells vary least. Spots are alike in ways that this ignores, so at most 50 count.
    """
    amounts = amounts[amounts.sum(1) > 1e-6]
    prior = sizes.sqrt()
    if len(amounts) < 20:
        return prior
    logs = torch.zeros_like(prior)
    for _ in range(10):
        cells = amounts / prior * logs.exp()
        numbers = cells.sum(1).log()
        errors, spread = numbers - numbers.median(), numbers.std().clamp(min=0.05)
        errors = errors.clamp(-2 * spread, 2 * spread)
        slopes = cells / cells.sum(1, keepdim=True)
        slopes = slopes - slopes.mean(0)
        weight = min(1, 50 / len(amounts)) / spread**2 * TYPE_SIZE_ERROR**2
        curvature = weight * slopes.T @ slopes + torch.ones_like(logs).diag()
        gradient = weight * errors @ slopes + logs
        logs = logs - torch.linalg.solve(for_factoring(curvature), for_factoring(gradient)).to(logs)
    return prior / logs.exp()
