"""The shares of cell types in the spots of a section, their errors, and each type's part of the counts."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.devices import working_on
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.settings import running_clock
from lrot_sc._utils.validation import warn
from lrot_sc.base.link import CellGroup, at_places_of, transfer_values
from lrot_sc.base.method import device_of
from lrot_sc.io.annotations import annotation
from lrot_sc.io.expression import open_expression, rows_of
from lrot_sc.io.features import locate
from lrot_sc.io.fields import in_memory
from lrot_sc.io.results import Results
from lrot_sc.io.store import Change, commit
from lrot_sc.io.values import Reading, molecules, stated_for
from lrot_sc.mapping.data import MappingArguments, id_order, own_features
from lrot_sc.mapping.deconvolution import Deconvolution, DeconvolutionFit, ReferenceCells, Spots, deconvolve
from lrot_sc.mapping.labels import calibrated, can_calibrate
from lrot_sc.mapping.shared_genes import usable_genes

MappingResults = Results[MappingArguments]

_NO_COUNTS = "Dividing spots among cell types needs counts, but the shared features are an embedding or scaled."
_NAME_COUNTS = "In `prepare`, name the counts in `joint_attr`, or pass use_raw=True if they are in `.raw`."
# In `split`, a type with less than this share of a spot's molecules is taken to be absent. That keeps it sparse.
_MIN_SHARE = 0.01


class _DeconvolutionInput(NamedTuple):
    """Both objects with their rows in the order of their ids, so that a fit does not depend on the present order."""

    cells: ReferenceCells
    spots: Spots
    spot_positions: Array  # the row in `spots` of each of the section's present rows
    var: Any  # of the spots' genes


def proportions(
    results: MappingResults, key: str, mixed: bool | None, method: Deconvolution | None, key_added: str | None
) -> pd.DataFrame:
    """Return each spot's shares of the labels: from its counts, or if not `mixed` from its partners in the plan."""
    if mixed is False and method is not None:
        raise ValueError("mixed=False does not divide the counts, so it cannot use a `method`. Pass only one of them.")
    labels = _labels(results, key)
    data = None if mixed is False else _read_input(results, labels)
    if data is None and (mixed or method is not None):
        raise ValueError(f"{_NO_COUNTS} {_NAME_COUNTS}")
    if data is None and mixed is None:
        warn(f"{_NO_COUNTS} Each spot is taken for one cell, as with mixed=False. {_NAME_COUNTS}")
    changes: list[Change] = []
    if data is None:
        table = _table(results, labels, _shares_of_partners(results, labels))
        table.attrs["mixed"] = False
    else:
        fit, changes = _fit_once(results, key, data, method)
        table = _table(results, labels, fit.proportions[data.spot_positions])
        table.attrs |= {"mixed": True, "smoothing": fit.smoothing.tolist()}
    if key_added is not None:
        section = CellGroup.of(results, 1)
        changes.append(annotation(section.adata, key_added, section.rows, table))
    commit(changes)
    return table


def proportion_errors(results: MappingResults, key: str, method: Deconvolution | None) -> pd.DataFrame:
    """Return the standard errors of the shares."""
    labels, data, fit = _deconvolved(results, key, method)
    return _table(results, labels, fit.errors[data.spot_positions])


def split(results: MappingResults, key: str, method: Deconvolution | None) -> AnnData:
    """Return each type's expected part of each spot's counts, given their sum."""
    labels, data, fit = _deconvolved(results, key, method)
    counts, membership = data.spots.counts, fit.membership
    # A gene's factor is the same for all types, and cancels. A gene that the reference lacks follows all molecules.
    profiles = np.ones((len(membership), counts.shape[1]))
    profiles[:, data.spots.shared_genes] = fit.profiles

    amounts = fit.amounts[data.spot_positions].astype(np.float64)
    type_shares = shares(amounts @ membership, 1)
    is_present = type_shares >= np.minimum(_MIN_SHARE, type_shares.max(1, keepdims=True))
    amounts *= is_present @ membership.T

    parts = []
    for rows in blocks(len(amounts), 16 * profiles.shape[1]):
        ratios = sp.csr_matrix(counts[data.spot_positions[rows]].multiply(1 / (amounts[rows] @ profiles)))
        by_type = [ratios.multiply((amounts[rows] * is_member) @ profiles).tocsr() for is_member in membership.T]
        spots, types = np.nonzero(is_present[rows])
        parts.append(sp.vstack(by_type, format="csr")[types * ratios.shape[0] + spots].astype(np.float32))
    spots, types = np.nonzero(is_present)

    section = CellGroup.of(results, 1)
    obs = in_memory(section.adata.obs.iloc[section.rows[spots]]).copy()
    obs["spot"] = section.names[spots]
    obs[key] = pd.Categorical.from_codes(types, dtype=labels.dtype)
    obs["share"] = shares(amounts @ membership, 1)[spots, types]
    obs.index = np.arange(len(obs)).astype(str)
    spatial = at_places_of(section, sp.csr_matrix((len(section.rows), 0)), pd.DataFrame(index=pd.Index([], dtype=str)))
    obsm = {name: values[spots] for name, values in spatial.obsm.items()}
    return AnnData(sp.vstack(parts, format="csr"), obs, in_memory(data.var).copy(), dict(spatial.uns), obsm=obsm)


def _deconvolved(
    results: MappingResults, key: str, method: Deconvolution | None
) -> tuple[pd.Categorical, _DeconvolutionInput, DeconvolutionFit]:
    labels = _labels(results, key)
    if (data := _read_input(results, labels)) is None:
        raise ValueError(f"{_NO_COUNTS} {_NAME_COUNTS}")
    fit, changes = _fit_once(results, key, data, method)
    commit(changes)
    return labels, data, fit


def _labels(results: MappingResults, key: str) -> pd.Categorical:
    results.check((0, 1))
    return CellGroup.of(results, 0).labels(key).remove_unused_categories()


def _table(results: MappingResults, labels: pd.Categorical, values: Array) -> pd.DataFrame:
    """Return a table of spots by labels. Labels beyond the columns of `values` have no cell with a weight."""
    padded = np.pad(values, ((0, 0), (0, len(labels.categories) - values.shape[1])))
    return pd.DataFrame(padded, CellGroup.of(results, 1).names, list(labels.categories))


def _shares_of_partners(results: MappingResults, labels: pd.Categorical) -> Array:
    indicators = pd.get_dummies(labels).to_numpy(np.float32)
    # A spot with no labelled partner gets the labels' overall shares.
    votes = shares(transfer_values(results.plan((0, 1)), indicators).astype(np.float64) + 1e-20 * indicators.mean(0), 1)
    return calibrated(results, labels, votes) if can_calibrate(results, labels) else votes


def _read_input(results: MappingResults, labels: pd.Categorical) -> _DeconvolutionInput | None:
    """Return what the deconvolution is fitted to, or None if there are no counts."""
    if (counts := read_counts(results, (slice(None), slice(None)))) is None:
        return None
    objects = results.arguments.expression_objects(results.store.objects)
    cell_counts, spot_counts, shared_genes = counts
    weights = results.weights(0, 0)
    types = np.where(weights > 0, labels.codes, -1)
    if types.max() < 0:
        raise ValueError("No cell with a label has any weight.")
    sections = results.cell_array("batches", 1)[:, 0] if results.has("batches") else np.zeros(spot_counts.shape[0])

    cell_order, spot_order = id_order(results, 0), id_order(results, 1)
    cells = ReferenceCells(*_reordered(cell_order, cell_counts, types, weights, results.features(0)))
    spot_counts, sections, coordinates = _reordered(spot_order, spot_counts, sections, own_features(results, 1))
    spots = Spots(spot_counts, shared_genes, sections, coordinates)
    return _DeconvolutionInput(cells, spots, np.argsort(spot_order), objects[1].var)


def read_counts(
    results: MappingResults, rows: Sequence[Array | slice]
) -> tuple[sp.csr_matrix, sp.csr_matrix, Array] | None:
    """Return some cells' counts of the shared genes, some spots' of all genes, and the shared genes' columns in those.

    Normalised values are turned back into counts where that can be done. An embedding or scaled values give None.
    """
    arguments = results.arguments
    objects = arguments.expression_objects(results.store.objects)
    location = locate(objects[0], arguments.joint_attr)
    if location.attr == "obsm":
        return None
    expressions, matrices = [], []
    for side, adata in enumerate(objects):
        end = CellGroup.of(results, side)
        assert end.samples is not None
        expressions.append(open_expression(adata, location.layer, end.samples(), stated_for(arguments.values, side)))
        matrices.append(rows_of(expressions[side].matrix, end.rows[rows[side]]))
    columns = usable_genes(objects, expressions, location.layer, arguments.held_out_genes).columns
    if any(matrix.min() < 0 for matrix in matrices):
        return None
    # Values of no known kind, such as intensities, are taken to add up as they are.
    readings = [Reading("counts") if side.reading.kind == "other" else side.reading for side in expressions]
    cells, spots = map(molecules, readings, matrices)
    return cells[:, columns[0]], spots, columns[1]


def _reordered(order: Array, *arrays: Any) -> list[Any]:
    """Return the arrays with their rows in this order. They are not copied if they have it already."""
    return [array[order] for array in arrays] if (np.diff(order) < 0).any() else list(arrays)


def _fit_once(
    results: MappingResults, key: str, data: _DeconvolutionInput, method: Deconvolution | None
) -> tuple[DeconvolutionFit, list[Change]]:
    """Return the stored fit. If there is none for this input, return a new one and the change that stores it."""
    method = Deconvolution() if method is None else method
    if not isinstance(method, Deconvolution):
        raise TypeError(f"`method` must be a `lrot_sc.methods.Deconvolution`, not {method!r}.")
    slot = results.store.slot(1)
    place = slot.name("deconvolutions")
    fits = slot.adata.uns.get(place, {})
    # The name of a user's column may not be one that a file can keep.
    name = _digest(key.encode())
    about = json.dumps(
        {"key": key, "method": asdict(method), "input": list(map(_checksum, (*data.cells, *data.spots)))}
    )
    stored = fits.get(name, {})
    if str(stored.get("about")) == about and stored.keys() >= set(DeconvolutionFit._fields):
        return DeconvolutionFit(*(np.asarray(stored[field]) for field in DeconvolutionFit._fields)), []
    device = device_of(results)
    with running_clock("unmixing"), working_on(device):
        fit = deconvolve(data.cells, data.spots, method, device)
    if slot.adata.is_view:  # Writing to a view would copy the whole object.
        return fit, []
    return fit, [Change(slot.adata, "uns", place, {**fits, name: {"about": about, **fit._asdict()}})]


def _checksum(array: Any) -> str:
    """Return a checksum that does not depend on the width of a sparse matrix's indices, which files may change."""
    parts = (
        (array.data, array.indices.astype(np.int32, copy=False), array.indptr.astype(np.int64))
        if sp.issparse(array)
        else (array,)
    )
    return f"{array.shape} " + " ".join(_digest(np.ravel(part).data) for part in parts)


def _digest(content: Any) -> str:
    return f"{zlib.crc32(content):08x}"
