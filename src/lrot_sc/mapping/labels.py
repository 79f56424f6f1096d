"""Turns a soft plan's votes for labels into probabilities.

A vote is a share of partners, so it is as blurred as the plan, and it favours labels that are frequent among the
sources. The sources themselves show by how much: each is labelled from the others, and the truth is known.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch

from lrot_sc._utils.arrays import Array, sampled_rows, shares
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import LEAST_CELLS, PAIRED_CELLS
from lrot_sc.base.labels import fit_calibration, is_foreign, label_probabilities
from lrot_sc.base.link import End, transfer_values
from lrot_sc.base.method import decode
from lrot_sc.io.annotations import annotation
from lrot_sc.io.results import Results
from lrot_sc.io.store import commit
from lrot_sc.mapping.data import MappingArguments, TranslationArguments
from lrot_sc.mapping.matching import Setting, averages, partner_shares, shortened
from lrot_sc.mapping.methods import Mixture
from lrot_sc.ot.coupling import is_unmatched

# With more labels than this, the table of all votes would be too large.
_MOST_LABELS = 500


def is_mixture(results: Results[Any]) -> bool:
    """Whether the plan between two objects is that of a `Mixture`."""
    return isinstance(decode(results.stored((0, 1)).method), Mixture)


def can_calibrate(results: Results[Any], labels: pd.Categorical) -> bool:
    """Whether the plan between two objects is a soft one, and the sources' labels suit."""
    return is_mixture(results) and len(labels.categories) <= _MOST_LABELS and labels.notna().sum() >= LEAST_CELLS


@label_probabilities.register(MappingArguments)
@label_probabilities.register(TranslationArguments)
def _probabilities(arguments: Any, results: Results[Any], labels: pd.Categorical) -> Array | None:
    if not can_calibrate(results, labels):
        return None
    votes = transfer_values(results.plan((0, 1)), pd.get_dummies(labels).to_numpy(np.float32)).astype(np.float64)
    voted = votes.any(1)
    votes[voted] = calibrated(results, labels, shares(votes[voted], 1))
    return votes


def calibrated(results: Results[Any], labels: pd.Categorical, votes: Array) -> Array:
    """Return each target's probability of each label, from its shares of the votes."""
    own_votes, truth = _leave_one_out(results, labels)
    frequencies = shares(np.bincount(labels.codes + 1, results.weights(0, 0), len(labels.categories) + 1)[1:], 0)
    with on_host():
        calibrate = fit_calibration(*(torch.from_numpy(own) for own in (own_votes, truth, frequencies)))
        sides = [calibrate(torch.from_numpy(own)).numpy() for own in (own_votes, votes)]
    # The reference's shares say little of another sample's, so the prior is halfway from them to equal ones.
    frequencies = np.maximum(frequencies, 1e-30)
    prior = shares(frequencies**0.5, 0)
    of_sources, of_targets = (shares(own * prior / frequencies, 1) for own in sides)
    scarcity = _scarcity(of_targets, of_sources, truth, prior)
    return shares((of_targets / prior) ** _evidence(results)[:, None] * prior * scarcity * (frequencies > 1e-30), 1)


def _evidence(results: Results[Any]) -> Array:
    """Return how much each target's votes count, beside those of the cells that they were calibrated on.

    A signal stands out from the noise of counting by the root of the counts.
    """
    if not results.has("depths"):
        return np.ones(1)
    sources, targets = (results.cell_array("depths", side)[:, 0] for side in (0, 1))
    return np.sqrt(np.minimum(targets / max(min(np.median(sources), np.median(targets)) / 2, 1), 1))


def _scarcity(of_targets: Array, of_sources: Array, truth: Array, prior: Array) -> Array:
    """Return the factors that cut the prior of each label that wins fewer targets than it should.

    A section often lacks some of the reference's types. EM on the probabilities (Saerens et al. 2002) would find that
    too, but it trusts them. Across technologies they are too flat, and it then drives out the commonest type.

    A label should win its prior's share. One that is hard to tell apart wins less although it is there, and the
    probabilities of sources with a known `truth` show how much less.
    """
    # With these weights, the sources' labels have the prior's shares.
    weights = shares(prior[truth] / np.bincount(truth)[truth], 0)
    factors = np.ones_like(prior)
    # An absent label loses its targets over some rounds. More of them change little.
    for _ in range(4):
        wins = np.bincount((of_targets * factors).argmax(1), minlength=len(prior))
        among_sources = np.bincount((of_sources * factors).argmax(1), weights, len(prior))
        expected = len(of_targets) * np.minimum(prior, among_sources)
        factors = np.minimum((wins + 1) / (expected + 1), 1)
    return factors


def _leave_one_out(results: Results[Any], labels: pd.Categorical) -> tuple[Array, Array]:
    """Return the votes that some sources get from the others under the plan's setting, and their true labels."""
    details = results.details((0, 1))
    setting = Setting(int(details["n_partners"][0]), float(details["length_power"][0]), float(details["centring"][0]))
    labelled = np.flatnonzero(labels.codes >= 0)
    rows = labelled[sampled_rows(len(labelled), PAIRED_CELLS)]
    with on_host():
        x = torch.from_numpy(np.array(results.cell_array("matched", 0), np.float32))
        points = shortened(x, setting.length_power)
        found = nearest(points, points[rows], setting.n_partners + 1)
        costs, partners = (part[:, 1:] for part in found)
        weights = partner_shares(costs.square(), partners, x, x[rows], x.new_ones(len(x)), setting)
        votes = averages(weights, partners, torch.from_numpy(pd.get_dummies(labels).to_numpy(np.float32, copy=True)))
    return shares(votes.double().numpy() + 1e-20, 1), labels.codes[rows].astype(np.int64)


def unmatched_side(results: Results[Any], side: int, key_added: str | None) -> pd.Series:
    """Flag the unmatched cells of one of two objects."""
    flags = is_unmatched(results.plan((0, 1)).marginals[side], results.weights(side, side))
    if side and is_mixture(results):
        # A mixture gives every target its weight, also one that is like no source.
        flags = flags | is_foreign(*(results.cell_array("matched", own) for own in (0, 1)))
    end = End.of(results, side)
    if key_added is not None:
        commit([annotation(end.adata, key_added, end.rows, flags)])
    return pd.Series(flags, end.names, name="unmatched")
