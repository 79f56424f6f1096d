"""Turns a soft plan's votes for labels into probabilities.

A vote is a share of partners, so it is as blurred as the plan, and it favours labels that are frequent among the
sources. The sources themselves show by how much: each is labelled from the others, and the truth is known.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.devices import on_host
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import LEAST_CELLS, PAIRED_CELLS
from lrot_sc.numerics.calibration import fit_calibration
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.solvers._soft.shares import Setting, averages, partner_shares, shortened
from lrot_sc.storage._results import Results

# With more labels than this, the table of all votes would be too large.
_MOST_LABELS = 500


def can_calibrate(results: Results[Any], labels: pd.Categorical) -> bool:
    """Whether the plan between two objects is a soft one, and the sources' labels suit."""
    is_soft = len(results.store.objects) == 2 and "n_partners" in results.details((0, 1))
    return is_soft and len(labels.categories) <= _MOST_LABELS and labels.notna().sum() >= LEAST_CELLS


def calibrated(results: Results[Any], labels: pd.Categorical, votes: Array) -> Array:
    """Return each target's probability of each label, from its shares of the votes."""
    own_votes, truth = _leave_one_out(results, labels)
    frequencies = shares(np.bincount(labels.codes + 1, results.weights(0, 0), len(labels.categories) + 1)[1:], 0)
    with on_host():
        calibrate = fit_calibration(*(torch.from_numpy(own) for own in (own_votes, truth, frequencies)))
        probabilities = calibrate(torch.from_numpy(votes)).numpy()
    # The reference's shares say little of another sample's, so the prior is halfway from them to equal ones.
    frequencies = np.maximum(frequencies, 1e-30)
    prior = shares(frequencies**0.5, 0)
    probabilities = shares(probabilities * prior / frequencies, 1)
    scarcity = _scarcity(probabilities, prior)
    return shares((probabilities / prior) ** _evidence(results)[:, None] * prior * scarcity * (frequencies > 1e-30), 1)


def _evidence(results: Results[Any]) -> Array:
    """Return how much each target's votes count, beside those of the cells that they were calibrated on.

    A signal stands out from the noise of counting by the root of the counts.
    """
    if not results.has("depths"):
        return np.ones(1)
    sources, targets = (results.cell_array("depths", side)[:, 0] for side in (0, 1))
    return np.sqrt(np.minimum(targets / max(min(np.median(sources), np.median(targets)) / 2, 1), 1))


def _scarcity(probabilities: Array, prior: Array) -> Array:
    """Return the factors that cut each label's prior to the share of the targets that it wins, if that is less.

    A section often lacks some of the reference's types. EM on the probabilities (Saerens et al. 2002) would find that
    too, but it trusts them. Across technologies they are too flat, and it then drives out the commonest type.
    """
    factors = np.ones_like(prior)
    # A label that is absent loses most of its last targets in a second round. In more, rare ones would lose theirs.
    for _ in range(2):
        wins = np.bincount((probabilities * factors).argmax(1), minlength=len(prior))
        factors = np.minimum((wins + 1) / (len(probabilities) * prior + 1), 1)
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
