"""Carries labels across a plan, and says how likely each is to be right.

A vote is as blurred as the plan that it came through, and it favours frequent labels. Cells whose label is known show
by how much. This is temperature scaling (Guo et al. 2017), with a second number for the labels' frequencies:

    p(label) is proportional to (vote + a little) ** power * frequency ** tilt.
"""

from contextlib import suppress
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import N_NEIGHBORS, SAMPLE_SIZE
from lrot_sc._utils.validation import check_flag, warn
from lrot_sc.base.link import CellGroup, CoupledGroups
from lrot_sc.io.annotations import annotation, label_annotation
from lrot_sc.io.data import Arguments
from lrot_sc.io.results import Results
from lrot_sc.io.store import ChangedError, commit
from lrot_sc.ot.coupling import Coupling, is_unmatched

# Labels that never mix would drive the power to infinity.
_MOST_POWER = 6.0


class Calibration(NamedTuple):
    """The two numbers, and the labels' frequencies among the cells that voted."""

    power: float
    tilt: float
    frequencies: Tensor

    def __call__(self, votes: Tensor) -> Tensor:
        """Return each row's probabilities. A label of frequency 0 gets none."""
        logs = _log_terms(votes, self.frequencies)
        logits = self.power * logs[0] + self.tilt * logs[1]
        return logits.masked_fill(self.frequencies == 0, -torch.inf).softmax(1)


def fit_calibration(votes: Tensor, truth: Tensor, frequencies: Tensor) -> Calibration:
    """Return the calibration under which the `truth` is likeliest. It has a code for each row of `votes`.

    A cell must not have voted for itself. The likelihood is concave, so a grid finds its top, without a wait for the
    device at each step.
    """
    by_votes, by_frequency = _log_terms(votes, frequencies)
    powers = _MOST_POWER ** torch.linspace(-1, 1, 25, dtype=votes.dtype, device=votes.device)
    tilts = torch.linspace(-1, 0.5, 7, dtype=votes.dtype, device=votes.device)
    # One pretended mistake, and a pull towards no tilt, keep a few faultless cells from claiming certainty.
    targets = (
        torch.zeros_like(votes).scatter_(1, truth[:, None], 1).lerp(frequencies.expand_as(votes), 1 / (len(votes) + 1))
    )
    scores = torch.stack(
        [
            ((power * (by_votes + tilts[:, None, None] * by_frequency)).log_softmax(2) * targets).sum((1, 2))
            for power in powers
        ]
    )
    row, column = divmod(int((scores - 4 * tilts.square()).argmax()), len(tilts))
    return Calibration(float(powers[row]), float(powers[row] * tilts[column]), frequencies)


def _log_terms(votes: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """Split a tenth of a vote by the frequencies: a label with no vote is unlikely, but not impossible."""
    frequencies = frequencies.clamp(min=1e-30)
    shares = votes / votes.sum(1, keepdim=True).clamp(min=1e-30)
    return (shares + frequencies / 10).log(), frequencies.log()


def is_novel(known: Array, new: Array) -> Array:
    """Flag the `new` cells that lie far from all `known` ones, in features that both share.

    A cell's distance to its nearest known cells is measured twice: in those cells' distances to theirs, and in its own
    to other new cells. A stray cell stands out in the first, and a new population in the second. All new cells may be
    somewhat off, by time or by batch, so both are taken relative to the typical new cell.
    """
    known = known[sampled_rows(len(known), SAMPLE_SIZE)]
    count = min(N_NEIGHBORS, len(known) // 10 + 1, len(new) // 10 + 1)
    origin = known.mean(0, dtype=np.float64)
    with on_host():
        points, queries = (torch.from_numpy((cells - origin).astype(np.float32)) for cells in (known, new))
        fellows = queries[sampled_rows(len(new), SAMPLE_SIZE)]
        distances, alike = nearest(points, queries, count)
        radii = nearest(points, points, count + 1)[0][:, -1]
        spacings = nearest(fellows, queries, count + 1)[0][:, -1]
        by_known, by_new = (
            distances.mean(1) / unit.clamp(min=float(unit.median()) / 2 or 1e-30)
            for unit in (radii.clamp(min=radii.median())[alike].mean(1), spacings)
        )
        is_stray = by_known > 2 * by_known.median().clamp(min=1)
        is_apart = (by_new > 1.35 * by_new.median().clamp(min=0.9)) & (
            by_known > 1.1 * by_known.median().clamp(min=0.9)
        )
        return (is_stray | is_apart).numpy()


def transfer_labels(
    results: Results[Any],
    link: CoupledGroups,
    groups: tuple[int, int],
    key: str,
    calibrate: bool,
    key_added: str | None,
) -> pd.DataFrame:
    """Return each target's likeliest label, and how sure it is. `groups` are those at the link's ends."""
    group = groups[0]
    known = link.source.labels(key)
    is_forward = check_flag("calibrate", calibrate) and group == 0
    if is_forward and (probabilities := label_probabilities(results.arguments, results, known)) is not None:
        codes, confidence = np.where(probabilities.any(1), probabilities.argmax(1), -1), probabilities.max(1)
    else:
        codes, confidence = _vote(link.plan, known)
        if calibrate and (points := _likeness(results, group)) is not None:
            confidence = _shares_of(codes, link.plan, _look_alikes(points, known))
        if calibrate:
            confidence = confidence_among_rivals(results.arguments, results, group, known, codes, confidence)
    labels = pd.Categorical.from_codes(codes, dtype=known.dtype)
    is_unknown = (codes < 0) | _unknown(results, link, groups, known)
    return label_table(
        link.target,
        labels,
        halved_if_unknown(confidence, is_unknown) if calibrate else confidence,
        is_unknown,
        key_added,
    )


def halved_if_unknown(confidence: Array, is_unknown: Array) -> Array:
    """Halve the confidence of cells that may be of a type which has no label."""
    return np.where(is_unknown, confidence / 2, confidence)


def label_table(
    target: CellGroup, labels: pd.Categorical, confidence: Array, unknown: Array, key_added: str | None
) -> pd.DataFrame:
    """Return what every `transfer_labels` returns, and write it if asked."""
    if key_added is not None:
        commit(
            [
                label_annotation(target.adata, key_added, target.rows, labels),
                annotation(target.adata, f"{key_added}_confidence", target.rows, confidence),
                annotation(target.adata, f"{key_added}_unknown", target.rows, unknown),
            ]
        )
    return pd.DataFrame({"label": labels, "confidence": confidence, "unknown": unknown}, target.names)


def _unknown(results: Results[Any], link: CoupledGroups, groups: tuple[int, int], labels: pd.Categorical) -> Array:
    """Flag the targets that the plan leaves without a partner, or that resemble no labelled source."""
    side = int(any(target == groups[1] for _, target in results.pairs))
    flags = np.asarray(is_unmatched(link.plan.marginals[1], results.weights(groups[1], side)))
    if results.has("features"):
        # The plan still answers if the features are gone, or are too large for memory.
        with suppress(ChangedError, MemoryError):
            known, new = (
                results.cell_array("matched", group) if results.has("matched") else results.features(group)
                for group in groups
            )
            flags = flags | is_novel(known[labels.codes >= 0], new)
    return flags


@singledispatch
def label_probabilities(arguments: Arguments, results: Results[Any], labels: pd.Categorical) -> Array | None:
    """Return each target's probability of each label, if the job has a model of them. No labelled partner gives 0."""
    return None


@singledispatch
def confidence_among_rivals(
    arguments: Arguments, results: Results[Any], group: int, labels: pd.Categorical, codes: Array, confidence: Array
) -> Array:
    """Return the targets' confidence in their `codes`, lowered where another plan that fits alike disagrees."""
    return confidence


def _vote(plan: Coupling, labels: pd.Categorical) -> tuple[Array, Array]:
    """Return each target's likeliest label and that label's share of its mass. Unlabelled sources have no vote."""
    best = np.full(plan.shape[1], -1)
    votes = np.zeros(plan.shape[1])
    total = np.zeros(plan.shape[1])
    codes = np.arange(len(labels.categories))
    for part in _label_blocks(plan, len(codes)):
        received = plan.push((labels.codes[:, None] == codes[part]).astype(np.float32))
        best = np.where(received.max(1) > votes, received.argmax(1) + part.start, best)
        votes = np.maximum(votes, received.max(1))
        total = total + received.sum(1, dtype=np.float64)
    return best, votes / np.where(total > 0, total, 1)


def _likeness(results: Results[Any], group: int) -> Array | None:
    """Return points that lie close for the cells of a group that the plan can hardly tell apart."""
    try:
        return compared_points(results.arguments, results, group)
    except (ValueError, MemoryError) as error:
        warn(f"The confidences are not calibrated, as with calibrate=False. {error}")
        return None


@singledispatch
def compared_points(arguments: Arguments, results: Results[Any], group: int) -> Array:
    """Return what the cost compares of a group's cells."""
    return (
        results.features(group)
        if results.has("features") or not results.has("own")
        else results.cell_array("own", group)
    )


def _look_alikes(points: Array, labels: pd.Categorical) -> sp.csr_matrix:
    """Return, for each labelled cell, the shares of the labels among the cells most like it.

    A sharp plan gives a target one or two partners, so its votes are nearly always unanimous. But it could as well
    have picked any of those partners' look-alikes.
    """
    labelled = np.flatnonzero(labels.codes >= 0)
    candidates = sampled_rows(len(labelled), SAMPLE_SIZE)
    count = min(N_NEIGHBORS, len(labelled) // 10 + 1)
    centred = points[labelled] - points[labelled[candidates]].mean(0, dtype=np.float64).astype(points.dtype)
    with on_host():
        cells = torch.from_numpy(centred / (np.abs(centred).max() or 1)).float()
        alike = nearest(cells[candidates], cells, count)[1].numpy()
    found = labels.codes[labelled[candidates]][alike].ravel()
    entries = np.full(len(found), 1 / count, np.float32), (np.repeat(labelled, count), found)
    return sp.csr_matrix(entries, (len(labels), len(labels.categories)))


def _shares_of(codes: Array, plan: Coupling, votes: sp.csr_matrix) -> Array:
    """Return the share of each target's votes that goes to its label in `codes`."""
    agreeing = np.zeros(len(codes))
    total = np.zeros(len(codes))
    for part in _label_blocks(plan, votes.shape[1]):
        received = plan.push(votes[:, part].toarray())
        rows = np.flatnonzero((codes >= part.start) & (codes < part.stop))
        agreeing[rows] = received[rows, codes[rows] - part.start]
        total += received.sum(1, dtype=np.float64)
    return agreeing / np.where(total > 0, total, 1)


def _label_blocks(plan: Coupling, count: int) -> list[slice]:
    return blocks(count, 12 * sum(plan.shape), block_bytes=LARGE_BLOCK_BYTES)
