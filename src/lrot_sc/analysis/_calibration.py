"""Turns a soft plan's votes for labels into probabilities.

A vote is a share of partners, so it is as blurred as the plan, and it favours labels that are frequent among the
sources. The sources themselves show by how much: each is labelled from the others, and the truth is known.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import log_softmax, softmax

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.devices import on_host
from lrot_sc._core.random import sampled_rows
from lrot_sc.solvers._soft.shares import Setting, averages, partner_shares, shortened
from lrot_sc.solvers._soft.support import NearestSources
from lrot_sc.storage._results import Results

# Two numbers are fitted, on at most this many sources and at least this many.
_SAMPLE = 2000
_LEAST_LABELLED = 50
# With more labels than this, the table of all votes would be too large.
_MOST_LABELS = 500
# No vote counts as less than this, since a label with no vote is unlikely but not impossible.
_LEAST_VOTE = 2e-3
# Labels that never mix would drive the power to infinity.
_MOST_POWER = 4.0
# With more steps towards the targets' own proportions, a rare label that resembles a frequent one would take over.
_PRIOR_STEPS = 2


def can_calibrate(results: Results[Any], labels: pd.Categorical) -> bool:
    """Whether the plan between two objects is a soft one, and the sources' labels suit."""
    is_soft = len(results.store.objects) == 2 and "n_partners" in results.details((0, 1))
    return is_soft and len(labels.categories) <= _MOST_LABELS and labels.notna().sum() >= _LEAST_LABELLED


def calibrated(results: Results[Any], labels: pd.Categorical, votes: Array) -> Array:
    """Return each target's probability of each label, from its shares of the votes."""
    from scipy.optimize import minimize

    frequencies = shares(np.bincount(labels.codes[labels.codes >= 0], minlength=votes.shape[1]) + 1e-9, 0)
    own_votes, truth = _leave_one_out(results, labels)

    def logits(parameters: Array, votes: Array) -> Array:
        power, correction = parameters
        return power * np.log(votes + _LEAST_VOTE) + correction * np.log(frequencies)

    def loss(parameters: Array) -> float:
        return -log_softmax(logits(parameters, own_votes), axis=1)[np.arange(len(truth)), truth].mean()

    fitted = minimize(loss, [1.0, 0.0], bounds=[(1 / _MOST_POWER, _MOST_POWER), (-_MOST_POWER, 1)]).x
    probabilities = shares(softmax(logits(fitted, votes), axis=1) * (frequencies > 1e-8 / len(labels)), 1)
    # The targets may hold the labels in other proportions than the sources do. This is the EM of Saerens et al. 2002.
    adjusted = probabilities
    for _ in range(_PRIOR_STEPS):
        adjusted = shares(probabilities * (adjusted.mean(0) / frequencies), 1)
    return adjusted


def _leave_one_out(results: Results[Any], labels: pd.Categorical) -> tuple[Array, Array]:
    """Return the votes that some sources get from the others under the plan's setting, and their true labels."""
    details = results.details((0, 1))
    setting = Setting(int(details["n_partners"][0]), float(details["length_power"][0]), float(details["centring"][0]))
    labelled = np.flatnonzero(labels.codes >= 0)
    rows = labelled[sampled_rows(len(labelled), _SAMPLE)]
    with on_host():
        x = torch.from_numpy(np.array(results.cell_array("matched", 0), np.float32))
        points = shortened(x, setting.length_power)
        found = NearestSources(points, np.random.default_rng(0))(points[rows], setting.n_partners + 1)
        costs, partners = (part[:, 1:] for part in found)
        weights = partner_shares(costs, partners, x, x[rows], x.new_ones(len(x)), setting)
        votes = averages(weights, partners, torch.from_numpy(pd.get_dummies(labels).to_numpy(np.float32, copy=True)))
    return shares(votes.double().numpy() + 1e-20, 1), labels.codes[rows]
