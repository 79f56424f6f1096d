"""Carries labels across a plan, and says how likely each is to be right."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from lrot_sc._core.arrays import Array, as_tensor, shares
from lrot_sc._core.checks import check_flag
from lrot_sc._core.devices import on_host
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import N_NEIGHBORS, SAMPLE_SIZE
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._calibration import calibrated, can_calibrate
from lrot_sc.analysis._foreign import is_foreign
from lrot_sc.analysis._link import End, Link
from lrot_sc.analysis._transfer import transfer_values
from lrot_sc.couplings import Coupling
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.geometry._section import Section
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.storage._annotations import annotation, label_annotation
from lrot_sc.storage._results import Results
from lrot_sc.storage._slot import ChangedError
from lrot_sc.storage._transaction import commit


def transfer_labels(
    results: Results[Any], link: Link, groups: tuple[int, int], key: str, calibrate: bool, key_added: str | None
) -> pd.DataFrame:
    """Return each target's likeliest label, and how sure it is. `groups` are those at the link's ends."""
    group = groups[0]
    known = link.source.labels(key)
    if check_flag("calibrate", calibrate) and group == 0 and can_calibrate(results, known):
        codes, confidence = _calibrated_vote(link.plan, known, results)
    else:
        codes, confidence = _vote(link.plan, known)
        if calibrate and (points := _likeness(results, group)) is not None:
            confidence = _shares_of(codes, link.plan, _look_alikes(points, known))
    labels = pd.Categorical.from_codes(codes, dtype=known.dtype)
    is_unknown = (codes < 0) | _unknown(results, link, groups, known)
    return label_table(
        link.target, labels, doubted(confidence, is_unknown) if calibrate else confidence, is_unknown, key_added
    )


def doubted(confidence: Array, is_unknown: Array) -> Array:
    """Halve the confidence of cells that may be of a type which has no label."""
    return np.where(is_unknown, confidence / 2, confidence)


def label_table(
    target: End, labels: pd.Categorical, confidence: Array, unknown: Array, key_added: str | None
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


def _unknown(results: Results[Any], link: Link, groups: tuple[int, int], labels: pd.Categorical) -> Array:
    """Flag the targets that the plan leaves without a partner, or that resemble no labelled source."""
    side = int(any(target == groups[1] for _, target in results.pairs))
    flags = np.asarray(is_unmatched(link.plan.marginals[1], results.weights(groups[1], side)))
    if results.has("features"):
        # The plan still answers if the features are gone, or are too large for memory.
        with suppress(ChangedError, MemoryError):
            known, new = (
                results.cell_array("matched", own) if results.has("matched") else results.features(own)
                for own in groups
            )
            flags = flags | is_foreign(known[labels.codes >= 0], new)
    return flags


def _calibrated_vote(plan: Coupling, labels: pd.Categorical, results: Results[Any]) -> tuple[Array, Array]:
    """Return each target's likeliest label and its probability; -1 and 0 if it has no labelled partner."""
    votes = transfer_values(plan, pd.get_dummies(labels).to_numpy(np.float32)).astype(np.float64)
    voted = votes.any(1)
    probabilities = np.zeros_like(votes)
    probabilities[voted] = calibrated(results, labels, shares(votes[voted], 1))
    return np.where(voted, probabilities.argmax(1), -1), probabilities.max(1)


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
        if results.has("coordinates"):
            return _place_and_expression(results, group)
        return results.features(group) if results.has("features") else results.cell_array("own", group)
    except (ChangedError, MemoryError) as error:
        warn(f"The confidences are plain shares of the votes, as with calibrate=False. {error}")
        return None


def _place_and_expression(results: Results[Any], group: int) -> Array:
    """Return a section's coordinates and features, weighed as in the cost between sections."""
    smoothing, reach = results.arguments.smoothing, results.arguments.reach
    features = results.features(group)
    section = Section(results.cell_array("coordinates", group), as_tensor(features - features[0], "features").float())
    mixed = section.features.lerp(section.smooth, smoothing).numpy()
    spread = np.sqrt(mixed.var(0, dtype=np.float64).sum()) or 1.0
    return np.hstack([mixed * (reach / spread), (section.points - section.centre) / section.radius])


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
    own = np.zeros(len(codes))
    total = np.zeros(len(codes))
    for part in _label_blocks(plan, votes.shape[1]):
        received = plan.push(votes[:, part].toarray())
        rows = np.flatnonzero((codes >= part.start) & (codes < part.stop))
        own[rows] = received[rows, codes[rows] - part.start]
        total += received.sum(1, dtype=np.float64)
    return own / np.where(total > 0, total, 1)


def _label_blocks(plan: Coupling, count: int) -> list[slice]:
    return blocks(count, 12 * sum(plan.shape), block_bytes=LARGE_BLOCK_BYTES)
