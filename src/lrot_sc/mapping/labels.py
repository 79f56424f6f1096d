"""Turns a plan's votes for labels into probabilities.

A vote is a share of partners, so it is as blurred as the plan, and it favours labels that are frequent among the
sources. The sources themselves show by how much: each is labelled from the others, and the truth is known.
Gromov-Wasserstein has another doubt: a quite different matching may fit as well.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch

from lrot_sc._utils.arrays import Array, as_tensor, crosstab, sampled_rows, shares
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import MIN_CELLS, PAIRED_CELLS
from lrot_sc.base.labels import confidence_among_rivals, fit_calibration, label_probabilities
from lrot_sc.base.link import transfer_values
from lrot_sc.base.method import decode
from lrot_sc.io.results import Results
from lrot_sc.mapping.data import MappingArguments, TranslationArguments, id_order, matched_features, own_features
from lrot_sc.mapping.geometry import scaled_rows
from lrot_sc.mapping.matching import MatchingParameters, normalize_lengths, partner_means, partner_shares
from lrot_sc.mapping.methods import Mixture

# With more labels than this, the table of all votes would be too large.
_MAX_LABELS = 500
# An absent label loses its targets over some rounds of cutting its prior. More of them change little.
_N_PRIOR_ROUNDS = 4


def is_mixture(results: Results[Any]) -> bool:
    """Whether the plan between two objects is that of a `Mixture`."""
    return isinstance(decode(results.stored((0, 1)).method), Mixture)


def can_calibrate(results: Results[Any], labels: pd.Categorical) -> bool:
    """Whether the plan is a `Mixture`'s, and there are enough labelled sources and not too many labels."""
    return is_mixture(results) and len(labels.categories) <= _MAX_LABELS and labels.notna().sum() >= MIN_CELLS


@label_probabilities.register(MappingArguments)
@label_probabilities.register(TranslationArguments)
def _probabilities(arguments: Any, results: Results[Any], labels: pd.Categorical) -> Array | None:
    if not can_calibrate(results, labels):
        return None
    votes = transfer_values(results.plan((0, 1)), pd.get_dummies(labels).to_numpy(np.float32)).astype(np.float64)
    voted = votes.any(1)
    votes[voted] = calibrated(results, labels, shares(votes[voted], 1))
    return votes


@confidence_among_rivals.register(TranslationArguments)
def _confidence_among_rivals(
    arguments: Any, results: Results[Any], group: int, labels: pd.Categorical, codes: Array, confidence: Array
) -> Array:
    """Give each label the weight of the best matching that votes for it. The solved plan's label weighs 1.

    A mean over the matchings would depend on how many variants of each the search happened to find.
    """
    details = results.details((0, 1))
    if "rivals" not in details:
        return confidence
    rivals = details["rivals"] if group else details["rivals"].transpose(0, 2, 1)
    sources, targets = (_nearest_cluster(results, side) for side in (group, 1 - group))
    # The last column is for the cells that have no label.
    counts = crosstab(
        sources, labels.codes, (rivals.shape[2], len(labels.categories) + 1), results.weights(group, group)
    )
    votes = rivals @ (counts / np.maximum(counts.sum(1, keepdims=True), 1e-30))[:, :-1]
    votes *= rivals.sum((1, 2), keepdims=True) / np.maximum(votes.sum(2, keepdims=True), 1e-30)
    support = votes.max(0)  # clusters of targets x labels
    return np.minimum(confidence, 1 / (1 + support.sum(1)[targets] - support[targets, codes]))


def _nearest_cluster(results: Results[Any], side: int) -> Array:
    """Return each cell's cluster in the rival matchings."""
    details = results.details((0, 1))
    with on_host():
        points = scaled_rows(as_tensor(own_features(results, side), "features"), bool(details["normalized"][0]))
        origin = points.mean(0)
        centres = torch.tensor(details[f"rival_centres_{side}"]) - origin
        return nearest(centres.float(), (points - origin).float(), 1)[1][:, 0].numpy()


def calibrated(results: Results[Any], labels: pd.Categorical, votes: Array) -> Array:
    """Return each target's probability of each label, from its shares of the votes."""
    source_votes, truth = _leave_one_out(results, labels)
    frequencies = shares(np.bincount(labels.codes + 1, results.weights(0, 0), len(labels.categories) + 1)[1:], 0)
    with on_host():
        calibrate = fit_calibration(*map(torch.from_numpy, (source_votes, truth, frequencies)))
        sides = [calibrate(torch.from_numpy(side)).numpy() for side in (source_votes, votes)]
    # The reference's shares say little of another sample's, so the prior is halfway from them to equal ones.
    frequencies = np.maximum(frequencies, 1e-30)
    prior = shares(frequencies**0.5, 0)
    of_sources, of_targets = (shares(side * prior / frequencies, 1) for side in sides)
    factors = _prior_factors(of_targets, of_sources, truth, prior)
    return shares((of_targets / prior) ** _vote_weights(results)[:, None] * prior * factors * (frequencies > 1e-30), 1)


def _vote_weights(results: Results[Any]) -> Array:
    """Return the exponent of each target's likelihood: 1 from half of the median depth up, and less below that.

    The calibration holds for cells of a usual depth, and the ratio of signal to noise goes with the root of the counts.
    """
    if not results.has("depths"):
        return np.ones(1)
    sources, targets = (results.cell_array("depths", side)[:, 0] for side in (0, 1))
    return np.sqrt(np.minimum(targets / max(min(np.median(sources), np.median(targets)) / 2, 1), 1))


def _prior_factors(of_targets: Array, of_sources: Array, truth: Array, prior: Array) -> Array:
    """Return the factors that cut the prior of each label that wins fewer targets than it should.

    A section often lacks some of the reference's types. EM on the probabilities (Saerens et al. 2002) would find that
    too, but it trusts them. Across technologies they are too flat, and it then drives out the commonest type.

    A label should win its prior's share. One that is hard to tell apart wins less although it is there, and the
    probabilities of sources with a known `truth` show how much less.
    """
    # With these weights, the sources' labels have the prior's shares.
    weights = shares(prior[truth] / np.bincount(truth)[truth], 0)
    factors = np.ones_like(prior)
    for _ in range(_N_PRIOR_ROUNDS):
        wins = np.bincount((of_targets * factors).argmax(1), minlength=len(prior))
        among_sources = np.bincount((of_sources * factors).argmax(1), weights, len(prior))
        expected = len(of_targets) * np.minimum(prior, among_sources)
        factors = np.minimum((wins + 1) / (expected + 1), 1)
    return factors


def _leave_one_out(results: Results[Any], labels: pd.Categorical) -> tuple[Array, Array]:
    """Return the votes that some sources get from the others under the plan's parameters, and their true labels."""
    details = results.details((0, 1))
    parameters = MatchingParameters(
        int(details["n_partners"][0]), float(details["length_power"][0]), float(details["centring"][0])
    )
    # In the order of their ids, the same sources are sampled however the rows are ordered now.
    order = id_order(results, 0)
    labels = labels[order]
    labelled = np.flatnonzero(labels.codes >= 0)
    rows = labelled[sampled_rows(len(labelled), PAIRED_CELLS)]
    with on_host():
        x = torch.from_numpy(matched_features(results, 0)[order])
        points = normalize_lengths(x, parameters.length_power)
        distances, partners = (part[:, 1:] for part in nearest(points, points[rows], parameters.n_partners + 1))
        weights = partner_shares(distances.square(), partners, x, x[rows], x.new_ones(len(x)), parameters).shares
        indicators = torch.from_numpy(pd.get_dummies(labels).to_numpy(np.float32, copy=True))
        votes = partner_means(weights, partners, indicators)
    return shares(votes.double().numpy() + 1e-20, 1), labels.codes[rows].astype(np.int64)
