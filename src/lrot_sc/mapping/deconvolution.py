"""Deconvolution: the counts of each spot as a non-negative combination of the reference's cell states.

`Deconvolution` states the model. This file works on arrays; `proportions.py` reads them from the two objects.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal, shares, to_host
from lrot_sc._utils.devices import for_factoring
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.lazy import dense_tensor
from lrot_sc._utils.memory import TILE_BYTES, blocks
from lrot_sc._utils.neighbors import others_near
from lrot_sc._utils.pca import axes_above_noise
from lrot_sc._utils.sizes import MIN_CELLS_PER_STATE, PROBED_CELLS, SAMPLE_SIZE, VARIABLE_GENES
from lrot_sc._utils.threads import in_blocks
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.mapping.matching import N_SPATIAL_NEIGHBORS

# The time grows with the square of the number of states, which this bounds as far as the types allow.
_MAX_TOTAL_STATES = 200
# This share of an average cell is added to each state, so that a gene which its few cells lack does not rule it out.
_PSEUDO_CELL = 1 / 20

# The amounts take this many passes over the counts, each followed by so many multiplicative updates on the states
# alone. More updates mostly move mass between states that are nearly alike.
_N_PASSES = 3
_N_UPDATES = 40
# The multiplicative updates that fit the sum of all spots. Each is cheap, since that is a single row.
_N_BULK_UPDATES = 200
# The variance of a gene's factor between two technologies, relative to its squared mean.
_FACTOR_VARIANCE = 0.03
# The rounds that alternate between amounts and factors. Each takes one pass over a sample of the spots.
_N_FACTOR_ROUNDS = 12

# The neighbours' weights that are tried, and the spots that they are tried on.
_SMOOTHING_GRID = (0.0, 0.1, 0.2, 0.4, 0.6, 0.8)
_N_SMOOTHING_SPOTS = 250
# A gain from smoothing, or a second type in a spot, must exceed this many standard errors to be believed.
_SIGNIFICANCE = 3
# However large its error, a spot is not called pure if the other types have more than this share.
_MAX_IMPURITY = 0.2

# The prior's standard deviation for the log of a type's molecules per cell.
_TYPE_SIZE_ERROR = 0.3
# The relative error in the mean size of a spot's cells: about five of them, whose sizes vary by 40%.
_CELL_SIZE_ERROR = 0.18
# The largest share of a spot's molecules that is put down to ambient RNA.
_MAX_AMBIENT = 0.3
# No quantity between 0 and 1 has a larger standard deviation.
_MAX_ERROR = 0.5


@dataclass(frozen=True, kw_only=True)
class Deconvolution:
    r"""Divides each spot's counts among the reference's cell types, allowing for each gene's capture efficiency.

    Pass it as ``method=`` to ``proportions``, ``proportion_errors`` or ``split`` of a :class:`~lrot_sc.MappingProblem`.
    It is fitted to the counts, and does not use the plan.

    k-means cuts each type into states. Gene :math:`g` has the share :math:`\pi_{kg}` of state :math:`k`'s molecules,
    and a factor :math:`f_g` for the technology. Its count :math:`y_{sg}` in a spot :math:`s` of depth :math:`n_s` has

    .. math::

        \mathrm{E}[y_{sg}] = \mu_{sg} = f_g \sum_k w_{sk} \pi_{kg}, \qquad
        \mathrm{Var}[y_{sg}] \propto \mu_{sg} + n_s t_g,

    where :math:`t_g` is the gene's share in an average spot. That term allows for molecules of other cells, so a gene
    that one type lacks does not rule the type out. The amounts :math:`w \ge 0` are fitted to this quasi-likelihood by a
    fixed number of the multiplicative updates of Chapel et al. (2021). A type's share of the cells is its amount over
    its molecules per cell, which are estimated too. A spot is called pure if all other types are within their error.

    A gene may be low because it is poorly captured, or because its cell type is rare. So the factors' first estimate
    :math:`f^0` takes the composition that leaves the factors most even, as in RCTD (Cable et al. 2022). Then amounts
    and factors are fitted in turn. For given amounts, the quasi-likelihood of :math:`\log f_g` is about normal, with a
    mean :math:`\log \hat f_g` and a precision :math:`I_g`. Its prior is normal around :math:`\log f^0_g`, with the
    precision :math:`I_g \lambda / (1 - \lambda)`. That grows with the data (Zellner's g-prior), because more counts do
    not tell a factor from the composition. The posterior's mode is the mean of the two, weighted by their precisions:

    .. math::

        \log f_g = (1 - \lambda) \log \hat f_g + \lambda \log f^0_g.

    It fails where the technologies differ *and* the section holds few of the reference's types. A type that the
    reference lacks is counted as the most similar one.

    Parameters
    ----------
    max_states
        The most states that a type is cut into. A state needs 20 cells, and all types together get at most 200 states.
        A type whose cells differ only by noise stays whole.
    n_genes
        How many of the shared genes are used: those that differ most between the states.
    factor_shrinkage
        How closely the factors keep to their first estimate, :math:`\lambda`. At 1 they do not move. The
        default is empirical.
    smoothing
        The weight of a spot's six neighbours in its shares. By default it is chosen for each section, by how well half
        of the genes predict the others.
    seed
        For the random numbers.

    Examples
    --------
    >>> unmixed.proportions("cell_type", method=lr.methods.Deconvolution(max_states=1))
    """

    max_states: int = 12
    n_genes: int = VARIABLE_GENES
    factor_shrinkage: float = 0.15
    smoothing: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        checked: dict[str, float] = {
            "max_states": check_integer("max_states", self.max_states, at_least=1),
            "n_genes": check_integer("n_genes", self.n_genes, at_least=1),
            "factor_shrinkage": check_number("factor_shrinkage", self.factor_shrinkage, at_least=0, at_most=1),
            "seed": check_integer("seed", self.seed, at_least=0),
        }
        if self.smoothing is not None:
            checked["smoothing"] = check_number("smoothing", self.smoothing, at_least=0, at_most=1)
        for name, value in checked.items():
            object.__setattr__(self, name, value)


class ReferenceCells(NamedTuple):
    """The dissociated cells, with a row for each."""

    counts: sp.csr_matrix  # of the shared genes
    types: Array  # a code from 0 up, or -1 for a cell that is left out
    weights: Array
    features: Array  # in which a type is cut into states


class Spots(NamedTuple):
    """The spots of all sections, with a row for each."""

    counts: sp.csr_matrix  # of all their genes
    shared_genes: Array  # the columns that are the reference's genes, in its order
    sections: Array  # each spot's section
    coordinates: Array  # with no column if the spots have no place


class DeconvolutionFit(NamedTuple):
    """All that the questions need, on the host. The types end with the last one that has a cell."""

    profiles: Array  # states x shared genes: the genes' shares in each state
    membership: Array  # states x types, with a single 1 in each row
    amounts: Array  # spots x states: molecules, as the reference's technology would have counted them
    proportions: Array  # spots x types: shares of the cells
    errors: Array  # their standard errors
    smoothing: Array  # of each section


def deconvolve(cells: ReferenceCells, spots: Spots, method: Deconvolution, device: torch.device) -> DeconvolutionFit:
    """Fit the model. Each section has its own factors of the genes, smoothing and sizes of the types."""
    is_detected = np.ravel(spots.counts.sum(0))[spots.shared_genes] > 0
    states = _ReferenceStates.fit(cells, is_detected, method, device)
    columns = spots.shared_genes[states.genes]
    depths = np.ravel(spots.counts.sum(1))
    # Totals that agree to a hundredth were normalised, and say nothing of how many cells a spot holds.
    has_depth = bool(np.ptp(depths) > 0.01 * depths.mean())
    rng = np.random.default_rng(method.seed)

    amounts = np.empty((len(depths), len(states.profiles)), np.float32)
    proportions, errors = np.empty((2, len(depths), states.membership.shape[1]))
    smoothing = []
    for section in np.unique(spots.sections):
        rows = np.flatnonzero(spots.sections == section)
        counts = _SectionCounts(spots.counts, rows, columns, device)
        sample = counts.dense(np.sort(rng.permutation(len(rows))[:PROBED_CELLS]))
        model = _CountModel.fit(sample, states.profiles[:, states.genes], states.molecules, method.factor_shrinkage)
        of_states, weight = _smoothed_amounts(model, counts, spots.coordinates[rows], method.smoothing, rng)
        of_types, standard_errors = _proportions_and_errors(model, counts, of_states, states, has_depth)
        amounts[rows] = of_states.cpu().numpy()
        proportions[rows], errors[rows] = shares(to_host(of_types), 1), to_host(standard_errors)
        smoothing.append(weight)
    profiles, membership = states.profiles.cpu().numpy(), to_host(states.membership)
    return DeconvolutionFit(profiles, membership, amounts, proportions, errors, np.array(smoothing))


def gain_over_constant(cells: ReferenceCells, spots: Spots, device: torch.device) -> float:
    """Return how much better the fitted shares predict a section's counts than the same shares in every spot do.

    Each half of the genes gives the amounts that predict the other half. Both predictions are scaled to each spot's
    depth and each gene's total, which makes all constant mixtures predict the same. The result is 1 minus the ratio of
    their chi-squared errors, so it is 0 for a constant mixture.
    """
    method = Deconvolution()
    states = _ReferenceStates.fit(cells, np.ravel(spots.counts.sum(0))[spots.shared_genes] > 0, method, device)
    if len(states.genes) < 2:
        return 0.0
    counts = dense_tensor(spots.counts[:, spots.shared_genes[states.genes]]).to(device)
    profiles = states.profiles[:, states.genes]
    even, odd = slice(0, None, 2), slice(1, None, 2)
    errors = counts.new_zeros(2)
    for training, test in ((even, odd), (odd, even)):
        model = _CountModel.fit(counts[:, training], profiles[:, training], states.molecules, method.factor_shrinkage)
        observed = counts[:, test]
        depths, totals = observed.sum(1, keepdim=True), observed.sum(0)
        fitted = model.amounts(counts[:, training]) @ profiles[:, test]
        fitted = fitted * depths * reciprocal(fitted.sum(1, keepdim=True))
        fitted = fitted * totals * reciprocal(fitted.sum(0))
        constant = depths * totals * reciprocal(totals.sum())
        errors += ((torch.stack([fitted, constant]) - observed).square() * reciprocal(constant)).sum((1, 2))
    return float((errors[1] - errors[0]) * reciprocal(errors[1]))


class _ReferenceStates(NamedTuple):
    """The states of the reference's types. A type's mean fits few of its cells, so each may have several."""

    profiles: Tensor  # states x shared genes: the genes' shares in each state
    molecules: Tensor  # that each state's profile rests on
    membership: Tensor  # states x types, with a single 1 in each row
    cell_sizes: Tensor  # the mean molecules in a cell of each type
    genes: Array  # the columns of `profiles` that tell the states apart best

    @classmethod
    def fit(cls, cells: ReferenceCells, is_detected: Array, method: Deconvolution, device: torch.device) -> Self:
        """Cut each type into states. `is_detected` flags the genes that some spot has."""
        rng = np.random.default_rng(method.seed)
        n_types = int(cells.types.max()) + 1
        state_of_cell = np.full(len(cells.types), -1)
        type_of_state: list[int] = []
        for code in np.unique(cells.types[cells.types >= 0]):
            rows = np.flatnonzero(cells.types == code)
            points = dense_tensor(cells.features[rows] - cells.features[rows].mean(0)).to(device)
            n_states = max(min(len(rows) // MIN_CELLS_PER_STATE, _MAX_TOTAL_STATES // n_types, method.max_states), 1)
            # States that only cut noise would fit noise.
            n_states = n_states if axes_above_noise(points).shape[1] else 1
            labels = cluster(points, points.new_ones(len(rows)), n_states, rng).unique(return_inverse=True)[1].cpu()
            state_of_cell[rows] = len(type_of_state) + labels.numpy()
            type_of_state += [code] * (int(labels.max()) + 1)

        rows = np.flatnonzero(cells.types >= 0)
        entries = cells.weights[rows] / cells.weights[rows].mean(), (state_of_cell[rows], rows)
        members = sp.csr_matrix(entries, (len(type_of_state), len(cells.types)))
        sums, n_cells = dense_tensor(members @ cells.counts).to(device), dense_tensor(members.sum(1))[:, 0].to(device)
        membership = torch.eye(n_types, device=device)[type_of_state]
        mean_cell = sums.sum(0) / n_cells.sum() + 1e-9
        sums = sums + _PSEUDO_CELL * mean_cell
        molecules = sums.sum(1)
        profiles = sums / molecules[:, None]

        chi_squared = (n_cells @ (profiles - mean_cell / mean_cell.sum()).square() / mean_cell).cpu().numpy()
        is_usable = is_detected & (np.ravel(cells.counts[rows].sum(0)) > 0)
        genes = np.flatnonzero(is_usable if is_usable.any() else ~is_usable)
        genes = genes[np.argsort(-chi_squared[genes], kind="stable")[: method.n_genes]]
        cell_sizes = (molecules @ membership + 1e-9) / (n_cells @ membership + 1e-9)
        return cls(profiles, molecules, membership, cell_sizes, genes)


@dataclass(frozen=True)
class _SectionCounts:
    """One section's counts of the model's genes. They are made dense a block at a time."""

    matrix: sp.csr_matrix  # of all spots and genes
    rows: Array
    columns: Array
    device: torch.device

    def dense(self, spots: Array | slice) -> Tensor:
        """Return the counts of some spots, which are numbered within the section."""
        return dense_tensor(self.matrix[self.rows[spots]][:, self.columns]).to(self.device)

    def map_blocks(self, function: Callable[[slice], Tensor]) -> Tensor:
        """Apply a function to blocks of the spots, and join its results."""
        parts = blocks(len(self.rows), 4 * len(self.columns), block_bytes=4 * TILE_BYTES, device=self.device)
        return torch.cat(in_blocks(function, parts, self.device))


class _CountModel(NamedTuple):
    """The states as one section's technology measures them."""

    profiles: Tensor  # states x genes, multiplied by the genes' factors
    mean_spot: Tensor  # the genes' shares in an average spot
    initial_amounts: Tensor  # the states' shares in it

    @classmethod
    def fit(cls, counts: Tensor, profiles: Tensor, molecules: Tensor, shrinkage: float) -> Self:
        """Estimate the genes' factors on a sample of spots. `molecules` are the reference's in each state."""
        bulk = counts.sum(0, keepdim=True) + 1e-6
        amounts = molecules[None] / molecules.sum() * bulk.sum()
        # Over its mean, a gene's variance has a part from the spots' counts, one from the reference's, and one from
        # its factor.
        counting_noise = 1 + bulk.sum() / molecules.sum()
        for _ in range(_N_BULK_UPDATES):
            expected = amounts @ profiles
            weights = 1 / (counting_noise + _FACTOR_VARIANCE * expected)
            amounts = (amounts * ((weights * bulk / expected) @ profiles.T) / (weights @ profiles.T)).clamp(min=1e-12)
        prior_factors = bulk / (amounts @ profiles)
        mean_spot = bulk[0] / bulk.sum()
        # A multiplicative update hardly raises an amount near 0, so half of the start is the reference's composition.
        initial_amounts = (amounts[0] / amounts.sum() + molecules / molecules.sum()) / 2

        factors = prior_factors
        for _ in range(_N_FACTOR_ROUNDS):
            model = cls(profiles * factors, mean_spot, initial_amounts)
            expected = model.amounts(counts, n_passes=1) @ model.profiles
            weights = expected * reciprocal(model.variances(counts, expected))
            # For fixed amounts and weights, these factors solve the quasi-likelihood's equations.
            estimated = factors * ((weights * counts).sum(0) + 1e-6) / ((weights * expected).sum(0) + 1e-6)
            # The mode of the posterior, as derived in `Deconvolution`.
            factors = estimated ** (1 - shrinkage) * prior_factors**shrinkage
        return cls(profiles * factors, mean_spot, initial_amounts)

    def amounts(self, counts: Tensor, n_passes: int = _N_PASSES) -> Tensor:
        """Return the molecules that each state gave to each spot, as the reference would have counted them.

        Each pass takes the quasi-likelihood's gradient, and minimises ``w' H w / 2 - w' h`` over ``w >= 0`` by the
        update ``w *= h / (H w)``. The curvature H of an average spot serves all, so an update does not touch the genes.
        """
        depths = counts.sum(1, keepdim=True)
        observed = counts * reciprocal(depths)
        weighted_profiles = self.profiles / (2 * self.mean_spot)
        curvature = weighted_profiles @ self.profiles.T
        amounts = self.initial_amounts.repeat(len(counts), 1)
        linear_term = observed @ weighted_profiles.T
        for index in range(n_passes):
            if index:
                expected = amounts @ self.profiles
                residuals = (observed - expected).div_(expected.add_(self.mean_spot))
                linear_term = torch.addmm(amounts @ curvature, residuals, self.profiles.T).clamp_(min=0)
            for _ in range(_N_UPDATES):
                # The floor keeps the arithmetic off denormal numbers, which are slow.
                amounts = amounts.div_(amounts @ curvature).mul_(linear_term).clamp_(min=1e-8)
        return torch.where(depths > 0, amounts * depths, 1e-8 * self.initial_amounts)

    def variances(self, counts: Tensor, expected: Tensor | float) -> Tensor:
        """Return the counts' variances, up to a factor for each spot."""
        return expected + counts.sum(1, keepdim=True) * self.mean_spot

    def restricted(self, genes: slice) -> Self:
        """Return the model of some genes."""
        share = self.mean_spot[genes].sum()
        return type(self)(self.profiles[:, genes] / share, self.mean_spot[genes] / share, self.initial_amounts)


def _smoothed_amounts(
    model: _CountModel, counts: _SectionCounts, coordinates: Array, weight: float | None, rng: np.random.Generator
) -> tuple[Tensor, float]:
    """Return a section's amounts, and the weight that a spot's neighbours have in them. None chooses that weight."""
    amounts = counts.map_blocks(lambda spots: model.amounts(counts.dense(spots)))
    if weight == 0 or not coordinates.shape[1] or len(counts.columns) < 2:
        return amounts, 0.0
    neighbors = others_near(coordinates, N_SPATIAL_NEIGHBORS)
    if weight is None:
        tested = torch.from_numpy(rng.permutation(len(coordinates))[:_N_SMOOTHING_SPOTS])
        patches = torch.cat([tested[:, None], neighbors[tested]], dim=1)
        weight = _choose_smoothing(model, counts.dense(patches.flatten().numpy()).unflatten(0, patches.shape))
    if weight:
        of_neighbors = torch.nn.functional.embedding_bag(neighbors.to(counts.device), amounts, mode="sum")
        amounts = _blend(amounts, of_neighbors, weight)
    return amounts, weight


def _choose_smoothing(model: _CountModel, counts: Tensor) -> float:
    """Return the neighbours' weight under which half of the genes predict the others best.

    `counts` has, for some spots, a row for the spot and one for each of its neighbours.
    """
    training, test = model.restricted(slice(0, None, 2)), model.restricted(slice(1, None, 2))
    amounts = training.amounts(counts[..., ::2].flatten(0, 1)).unflatten(0, counts.shape[:2])
    observed = counts[:, 0, 1::2]
    errors = {}
    for weight in _SMOOTHING_GRID:
        expected = _blend(amounts[:, 0], amounts[:, 1:].sum(1), weight) @ test.profiles
        expected = expected * observed.sum(1, keepdim=True) * reciprocal(expected.sum(1, keepdim=True))
        errors[weight] = ((observed - expected).square() * reciprocal(test.variances(observed, 0.0))).sum(1)
    best = min(errors, key=lambda weight: float(errors[weight].sum()))
    gains = errors[0.0] - errors[best]
    # Amounts from all genes have half the variance of these, so they get half the weight.
    return best / 2 if gains.sum() > _SIGNIFICANCE * gains.square().sum().sqrt() else 0.0


def _blend(amounts: Tensor, of_neighbors: Tensor, weight: float) -> Tensor:
    """Return a weighted mean of the spots' amounts and their neighbours', at the spots' totals."""
    totals = amounts.sum(1, keepdim=True)
    return amounts.lerp(of_neighbors * totals * reciprocal(of_neighbors.sum(1, keepdim=True)), weight)


def _proportions_and_errors(
    model: _CountModel, counts: _SectionCounts, amounts: Tensor, states: _ReferenceStates, has_depth: bool
) -> tuple[Tensor, Tensor]:
    """Return the types' shares of each spot's cells, and their standard errors."""
    molecules = amounts @ states.membership
    # Sizes differ between technologies, so on a log scale their prior is halfway from the reference's to equal ones.
    sizes = states.cell_sizes.sqrt()
    if has_depth:
        sizes = _fit_cell_sizes(molecules[:: len(molecules) // SAMPLE_SIZE + 1], sizes)
    cells = molecules / sizes
    proportions = cells / cells.sum(1, keepdim=True)
    counting_errors = _counting_errors(model, counts, amounts, states.membership, sizes)
    errors = (counting_errors.square() + _variances_beyond_counts(proportions)).sqrt().clamp(max=_MAX_ERROR)

    largest, main_type = proportions.max(1, keepdim=True)
    is_pure = 1 - largest < (_SIGNIFICANCE * counting_errors.gather(1, main_type)).clamp(max=_MAX_IMPURITY)
    return torch.where(is_pure, torch.zeros_like(proportions).scatter_(1, main_type, 1), proportions), errors


def _fit_cell_sizes(molecules: Tensor, prior: Tensor) -> Tensor:
    """Return the molecules in one cell of each type, up to a common factor, given those of spots x types.

    Under the right sizes, the spots' numbers of cells vary least. So Gauss-Newton minimises a Huber loss of the logs of
    those numbers, with a log-normal prior on the sizes.
    """
    min_spots = 20  # fewer do not show how much the numbers vary
    max_effective_spots = 50  # spots are not independent, so more of them weigh no more against the prior
    min_spread = 0.05  # keeps the prior in play where all spots have the same number of cells
    huber_threshold = 2  # in standard deviations
    n_steps = 10  # ample, since the loss is nearly quadratic

    molecules = molecules[molecules.sum(1) > 1e-6]
    if len(molecules) < min_spots:
        return prior
    log_ratios = torch.zeros_like(prior)  # of the prior to the sizes
    for _ in range(n_steps):
        cells = molecules / prior * log_ratios.exp()
        log_numbers = cells.sum(1).log()
        spread = log_numbers.std().clamp(min=min_spread)
        residuals = (log_numbers - log_numbers.median()).clamp(-huber_threshold * spread, huber_threshold * spread)
        jacobian = cells / cells.sum(1, keepdim=True)
        jacobian = jacobian - jacobian.mean(0)
        weight = min(1, max_effective_spots / len(molecules)) / spread**2 * _TYPE_SIZE_ERROR**2
        curvature = weight * jacobian.T @ jacobian + torch.ones_like(log_ratios).diag()
        gradient = weight * residuals @ jacobian + log_ratios
        log_ratios = log_ratios - torch.linalg.solve(for_factoring(curvature), for_factoring(gradient)).to(log_ratios)
    return prior / log_ratios.exp()


def _counting_errors(
    model: _CountModel, counts: _SectionCounts, amounts: Tensor, membership: Tensor, sizes: Tensor
) -> Tensor:
    """Return the proportions' errors by the delta method, from a spot's regression on the types' mean profiles."""
    state_weights = membership * model.initial_amounts[:, None]
    profiles = (state_weights * reciprocal(state_weights.sum(0))).T @ model.profiles
    information = (profiles / model.mean_spot) @ profiles.T
    covariance = torch.linalg.pinv(information.cpu(), rtol=1e-6, hermitian=True).to(sizes) / sizes / sizes[:, None]
    degrees_of_freedom = max(len(model.mean_spot) - len(sizes), 1)

    def of_block(spots: slice) -> Tensor:
        observed = counts.dense(spots)
        squares = ((observed - amounts[spots] @ model.profiles).square() / model.mean_spot).sum(1, keepdim=True)
        dispersion = squares / degrees_of_freedom
        cells = amounts[spots] @ membership / sizes
        n_cells = cells.sum(1, keepdim=True)
        proportions = cells / n_cells
        variances = covariance.diag() - 2 * proportions * covariance.sum(1) + proportions.square() * covariance.sum()
        errors = ((variances * dispersion).clamp(min=0).sqrt() / n_cells).clamp(max=_MAX_ERROR)
        return torch.where(observed.any(1, keepdim=True), errors, _MAX_ERROR)

    return counts.map_blocks(of_block) * membership.any(0)


def _variances_beyond_counts(proportions: Tensor) -> Tensor:
    """Return the part of the proportions' variances that deeper sequencing would not remove."""
    # A share of molecules is not quite one of cells. Single cells differ in size, and so do the types.
    of_cells = _CELL_SIZE_ERROR**2 * proportions * (1 - proportions)
    sum_of_squares = proportions.square().sum(1, keepdim=True)
    of_types = (_TYPE_SIZE_ERROR * proportions).square() * (1 - 2 * proportions + sum_of_squares)
    # Ambient RNA draws every spot towards the mean, so it is at most what nine in ten spots have in common.
    ambient = proportions.sort(0).values[len(proportions) // 10].sum().clamp(max=_MAX_AMBIENT)
    return of_cells + of_types + (ambient / (1 - ambient) * (proportions - proportions.mean(0))).square()
