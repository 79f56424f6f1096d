"""The shares of cell types in the spots of a section, their errors, and each type's part of the counts."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from anndata import AnnData
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal, shares, to_host
from lrot_sc._utils.devices import working_on
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.settings import running_clock
from lrot_sc._utils.validation import warn
from lrot_sc.base.link import End, Link, at_places_of, transfer_values
from lrot_sc.base.method import device_of
from lrot_sc.io.annotations import annotation
from lrot_sc.io.fields import in_memory
from lrot_sc.io.store import commit
from lrot_sc.mapping.deconvolution import NO_COUNTS, TYPE_SIZE_ERROR, Mapped, Section, Unmixed, read_counts, unmix
from lrot_sc.mapping.labels import calibrated, can_calibrate

# The relative error in the mean size of a spot's cells: about five of them, whose sizes vary by 40%.
_CELL_SIZE_ERROR = 0.18
_MOST_AMBIENT = 0.3


def proportions(results: Mapped, key: str, mixed: bool | None, key_added: str | None) -> pd.DataFrame:
    """Return each spot's shares of the labels: from its counts, or if not `mixed` from its partners in the plan."""
    spots = End.of(results, 1)
    labels = _labels(results, key)
    unmixed = None if mixed is False else _unmixed(results, labels, is_needed=bool(mixed))
    if unmixed is None:
        values = _by_partners(results, labels)
    else:
        values = np.zeros((len(spots.rows), len(labels.categories)))
        for section in unmixed.sections:
            with working_on(section.amounts.device):
                cells = to_host(_shares(unmixed, section))
            values[section.rows, : cells.shape[1]] = shares(cells, 1)
    table = pd.DataFrame(values, spots.names, list(labels.categories))
    table.attrs["mixed"] = unmixed is not None
    if unmixed is not None:
        table.attrs["smoothing"] = [section.smoothing for section in unmixed.sections]
    if key_added is not None:
        commit([annotation(spots.adata, key_added, spots.rows, table)])
    return table


def proportion_errors(results: Mapped, key: str) -> pd.DataFrame:
    """Return the standard errors of the shares."""
    spots = End.of(results, 1)
    labels = _labels(results, key)
    unmixed = _unmixed(results, labels, is_needed=True)
    assert unmixed is not None
    errors = np.zeros((len(spots.rows), len(labels.categories)))
    with working_on(device_of(results)):
        for section in unmixed.sections:
            variances = _counting_errors(unmixed, section).square() + _variances_beyond_counts(unmixed, section)
            errors[section.rows, : unmixed.reference.types.shape[1]] = to_host(variances.sqrt().clamp(max=0.5))
    return pd.DataFrame(errors, spots.names, list(labels.categories))


def split(results: Mapped, key: str) -> AnnData:
    """Return each type's expected part of each spot's counts, given their sum."""
    spots = End.of(results, 1)
    labels = _labels(results, key)
    unmixed = _unmixed(results, labels, is_needed=True)
    assert unmixed is not None
    reference, counts = unmixed.reference, unmixed.counts
    types = to_host(reference.types)
    # A gene's factor is the same for all types, and cancels. A gene that the reference lacks follows all molecules.
    profiles = np.ones((len(types), counts.spots.shape[1]))
    profiles[:, counts.shared] = to_host(reference.profiles)

    amounts = np.empty((len(spots.rows), len(types)))
    for section in unmixed.sections:
        amounts[section.rows] = to_host(section.amounts)
    # A type with under a hundredth of a spot's molecules is taken to be absent, which keeps the result sparse.
    of_types = shares(amounts @ types, 1)
    is_present = of_types >= np.minimum(0.01, of_types.max(1, keepdims=True))
    amounts *= is_present @ types.T

    parts = []
    for rows in blocks(len(amounts), 16 * profiles.shape[1]):
        ratios = sp.csr_matrix(counts.spots[rows].multiply(1 / (amounts[rows] @ profiles)))
        pieces = [ratios.multiply((amounts[rows] * own) @ profiles).tocsr() for own in types.T]
        places, codes = np.nonzero(is_present[rows])
        parts.append(sp.vstack(pieces, format="csr")[codes * ratios.shape[0] + places].astype(np.float32))
    places, codes = np.nonzero(is_present)

    obs = in_memory(spots.adata.obs.iloc[spots.rows[places]]).copy()
    obs["spot"] = spots.names[places]
    obs[key] = pd.Categorical.from_codes(codes, dtype=labels.dtype)
    obs["share"] = shares(amounts @ types, 1)[places, codes]
    obs.index = np.arange(len(obs)).astype(str)
    drawn = at_places_of(spots, sp.csr_matrix((len(spots.rows), 0)), pd.DataFrame(index=pd.Index([], dtype=str)))
    obsm = {name: values[places] for name, values in drawn.obsm.items()}
    return AnnData(sp.vstack(parts, format="csr"), obs, in_memory(spots.adata.var).copy(), dict(drawn.uns), obsm=obsm)


def _labels(results: Mapped, key: str) -> pd.Categorical:
    results.check((0, 1))
    return End.of(results, 0).labels(key).remove_unused_categories()


def _unmixed(results: Mapped, labels: pd.Categorical, is_needed: bool) -> Unmixed | None:
    counts = read_counts(results)
    if counts is None and is_needed:
        raise ValueError(f"{NO_COUNTS} Name counts in the `joint_attr` of `prepare`.")
    if counts is None:
        warn(f"{NO_COUNTS} Each spot is taken for one cell. Name counts in `joint_attr`, or pass mixed=False.")
        return None
    device = device_of(results)
    with running_clock("unmixing"), working_on(device):
        return unmix(results, counts, labels, device)


def _by_partners(results: Mapped, labels: pd.Categorical) -> Array:
    indicators = pd.get_dummies(labels).to_numpy(np.float32)
    # A spot with no labelled partner gets the labels' overall shares.
    votes = transfer_values(Link.of_two(results).plan, indicators).astype(np.float64) + 1e-20 * indicators.mean(0)
    votes = shares(votes, 1)
    return calibrated(results, labels, votes) if can_calibrate(results, labels) else votes


def _shares(unmixed: Unmixed, section: Section) -> Tensor:
    """Return the shares in cells. A spot is of one type if all others together are small, and within their error."""
    cells = section.amounts @ unmixed.reference.types / unmixed.sizes(section)
    found = cells / cells.sum(1, keepdim=True)
    largest, types = found.max(1, keepdim=True)
    is_pure = 1 - largest < (3 * _counting_errors(unmixed, section).gather(1, types)).clamp(max=0.2)
    return torch.where(is_pure, torch.zeros_like(found).scatter_(1, types, 1), found)


def _variances_beyond_counts(unmixed: Unmixed, section: Section) -> Tensor:
    """Return the part of the shares' variances that deeper sequencing would not remove."""
    cells = section.amounts @ unmixed.reference.types / unmixed.sizes(section)
    found = cells / cells.sum(1, keepdim=True)
    # A share of molecules is not quite one of cells. Single cells differ in size, and so do the types.
    of_cells = _CELL_SIZE_ERROR**2 * found * (1 - found)
    of_types = (TYPE_SIZE_ERROR * found).square() * (1 - 2 * found + found.square().sum(1, keepdim=True))
    # Ambient RNA draws every spot towards the mean, so it is at most what all spots have in common.
    ambient = found.sort(0).values[len(found) // 10].sum().clamp(max=_MOST_AMBIENT)
    return of_cells + of_types + (ambient / (1 - ambient) * (found - found.mean(0))).square()


def _counting_errors(unmixed: Unmixed, section: Section) -> Tensor:
    """Apply the delta method to the weighted regression of a spot on the types' mean profiles."""
    model, types = section.model, unmixed.reference.types
    mixing = types * model.start[:, None]
    profiles = (mixing * reciprocal(mixing.sum(0))).T @ model.profiles
    sizes = unmixed.sizes(section)
    inverse = torch.linalg.pinv(((profiles / model.typical) @ profiles.T).cpu(), rtol=1e-6, hermitian=True).to(sizes)
    covariance = inverse / sizes / sizes[:, None]

    def of_block(part: slice, counts: Tensor) -> Tensor:
        amounts = section.amounts[part]
        squares = ((counts - amounts @ model.profiles).square() / model.typical).sum(1, keepdim=True)
        noise = squares / max(len(model.typical) - len(sizes), 1)
        cells = amounts @ types / sizes
        number = cells.sum(1, keepdim=True)
        own = cells / number
        variances = covariance.diag() - 2 * own * covariance.sum(1) + own.square() * covariance.sum()
        # No share is less sure than a coin, and that of an empty spot is no surer.
        found = ((variances * noise).clamp(min=0).sqrt() / number).clamp(max=0.5)
        return torch.where(counts.any(1, keepdim=True), found, 0.5)

    return unmixed.each_block(section, of_block) * types.any(0)
