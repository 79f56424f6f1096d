"""Tests whether the features of several groups can be compared."""

import warnings
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.lazy import LazyMatrix, dense_block, loaded
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.sizes import PAIRED_CELLS, PROBED_CELLS
from lrot_sc._utils.validation import warn
from lrot_sc.io.expression import canonical, open_expression, rows_of
from lrot_sc.io.features import Features, FeatureSpec, read_features
from lrot_sc.io.fields import field, in_memory
from lrot_sc.io.groups import Groups
from lrot_sc.io.values import proven_kind

SEPARATE_FITS = "seems to hold a separate PCA for each group, so its columns mean different things in each."

# The leading components are the best determined, and weigh most in a distance.
_COMPONENTS = 10
# Within a part of a joint PCA, two columns have a cosine of about 1 / sqrt(cells). In a PCA of its own they have
# none but for rounding. This share of the former tells them apart.
_UNCORRELATED = 0.003
# A group whose mean is further from 0 than this, in standard deviations, was not centred on its own.
_CENTRED = 0.25
# A component's loadings are known well enough if two halves of a group agree on them to this cosine.
_RELIABLE = 0.7


def are_separate_pcas(values: Any, codes: Array) -> bool:
    """Whether two or more groups each have exactly uncorrelated columns of falling size, as their own PCA gives."""
    # Copies of the same cells have the same PCA.
    spectra = own_spectra(values, codes)
    return any(not np.allclose(first, second, rtol=1e-5, atol=0) for first, second in combinations(spectra, 2))


def own_spectra(values: Any, codes: Array) -> list[Array]:
    """Return the spread of the first two columns, for each group whose columns are a PCA of exactly its cells."""
    if values.shape[1] < 2:
        return []
    n_groups = int(codes.max()) + 1
    if isinstance(values, LazyMatrix):
        parts = values.each(partial(_products, n_groups), codes)
    else:
        parts = [_products(n_groups, values[rows], codes[rows]) for rows in blocks(len(codes), 16 * _COMPONENTS)]
    spectra = []
    for products in np.sum(parts, axis=0):
        size = products[-1, -1]
        sums = products[-1, :-1]
        gram = products[:-1, :-1]
        # A PCA of few cells has fewer components than that.
        width = int(min(len(gram), size - 1))
        norms = np.sqrt(np.diag(gram)[: max(width, 0)])
        # Indicators of cell types are uncorrelated too. A PCA has at most one column that is not about centred.
        if width < 2 or not norms.all() or (np.diff(norms) > 0).any() or abs(sums[1]) > _CENTRED * norms[1] * size**0.5:
            continue
        cosines = (gram[:width, :width] / np.outer(norms, norms))[np.triu_indices(width, 1)]
        if np.median(np.abs(cosines)) < _UNCORRELATED / np.sqrt(size) + 1e-6:
            spectra.append(norms[:2] / np.sqrt(size))
    return spectra


def _have_opposite_loadings(adata: AnnData, values: Any, codes: Array) -> bool:
    """Whether a column rises with some genes in one group, and falls with them in another.

    This still shows separate PCAs after cells were filtered, which spoils the exact sign of `are_separate_pcas`.
    """
    if (
        isinstance(values, LazyMatrix)
        or adata.isbacked
        or not (sp.issparse(adata.X) or isinstance(adata.X, np.ndarray))
    ):
        return False
    samples = []
    for group in np.unique(codes[codes >= 0]):
        rows = np.flatnonzero(codes == group)
        rows = rows[:: len(rows) // PROBED_CELLS + 1]
        scores = values[rows, :_COMPONENTS].astype(np.float64)
        if (np.abs(scores.mean(0)) > _CENTRED * scores.std(0)).any():
            return False
        samples.append((rows, scores))
    loadings = []
    for rows, scores in samples:
        first, second = (_loadings(adata, rows[half::2], scores[half::2]) for half in (0, 1))
        loadings.append((first + second) * ((first * second).sum(0) > _RELIABLE))
    return any(((first * second).sum(0) < 0).any() for first, second in combinations(loadings, 2))


def _products(n_groups: int, block: Any, codes: Array) -> Array:
    """Return each group's inner products of the leading columns and a column of ones."""
    leading = dense_block(block[:, :_COMPONENTS])
    columns = np.c_[leading.astype(np.float64), np.ones(len(leading))]
    return np.stack([(members := columns[codes == group]).T @ members for group in range(n_groups)])


def _loadings(adata: AnnData, rows: Array, scores: Array) -> Array:
    """Return each column's covariance with the genes, scaled to a length of 1."""
    centred = scores - scores.sum(0) / max(len(scores), 1)
    covariances = np.nan_to_num(np.asarray(adata.X[rows].T @ centred), posinf=0, neginf=0)
    return covariances / np.maximum(np.linalg.norm(covariances, axis=0), 1e-300)


def read_comparable_features(
    adata: AnnData,
    spec: FeatureSpec,
    groups: Groups,
    codes: Array,
    samples: Array,
    **options: Any,
) -> Features:
    """Return `read_features` for the cells that have a group. A default embedding with a fault gives way to genes."""
    features = read_features(adata, spec, samples, **options)
    if features.projection is not None:
        if features.kind in ("mixed", "other") and options.get("stated") is None:
            _warn_of_mixed_kinds(adata, features, groups, codes)
        return features
    place = f"`adata.obsm[{features.location.key!r}]`"
    is_pca_in_memory = features.location.key == "X_pca" and not isinstance(features.values, LazyMatrix)
    if are_separate_pcas(features.values, codes) or _have_opposite_loadings(adata, features.values, codes):
        fault, advice = SEPARATE_FITS, "Compute one PCA of all the cells together"
    elif is_pca_in_memory and _has_unmeasured_genes(adata, samples, options.get("stated")):
        fault = "was computed from genes that some groups never measured, as after an outer join."
        advice = "Compute it on the genes that all groups share"
    else:
        return features
    if spec is None and adata.X is not None and adata.n_vars:
        warn(f"{place} {fault} A joint PCA of `adata.X` is used instead. To keep it, name it in `joint_attr`.")
        return read_comparable_features(adata, "X", groups, codes, samples, **options)
    warn(f"{place} {fault} {advice}, or pass joint_attr='X'.")
    return features


def some_cells(adata: AnnData, rows: Array, layer: str | None = None) -> AnnData | None:
    """Return `.X` or a layer of some ascending rows in memory, or None if there is none or it is on disk in columns."""
    matrix = adata.X if layer is None else field(adata, "layers", layer)
    if matrix is None or not adata.n_vars or (getattr(matrix, "format", "") == "csc" and adata.isbacked):
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")  # the user was told when the object was made
        return AnnData(canonical(loaded(matrix[rows])), var=in_memory(adata.var))


def _has_unmeasured_genes(adata: AnnData, samples: Array, stated: str | None) -> bool:
    """Whether some samples lack genes of `.X` that others have."""
    rows = np.flatnonzero(samples >= 0)
    rows = rows[sampled_rows(len(rows), PAIRED_CELLS)]
    # The user did not ask for `.X`, so what is wrong with it is no reason to stop, or to warn.
    with suppress(ValueError, TypeError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (cells := some_cells(adata, rows)) is not None:
            return bool(open_expression(cells, None, samples[rows], stated).unmeasured.any())
    return False


def _warn_of_mixed_kinds(adata: AnnData, features: Features, groups: Groups, codes: Array) -> None:
    """Warn if the groups' values are of several kinds."""
    layer = features.location.layer
    matrix = adata.X if layer is None else field(adata, "layers", layer)
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)):
        return
    matrix = canonical(matrix)
    labels: dict[str, list[Any]] = {}
    for group in np.unique(codes[codes >= 0]):
        cells = rows_of(matrix, np.flatnonzero(codes == group)[:PAIRED_CELLS])
        # A few cells may have no value above 1, whatever their kind.
        if cells.max() > 1 and (reading := proven_kind(cells)) is not None:
            labels.setdefault(reading.kind, []).append(groups.labels[group])
    if len(labels) > 1:
        kinds = ", and that of ".join(
            f"{names} is {'raw counts' if kind == 'counts' else kind}" for kind, names in sorted(labels.items())
        )
        outcome = "they were brought onto one scale" if features.kind == "mixed" else "they cannot be compared"
        warn(f"The expression of {kinds}, so {outcome}. It is safer to give all of them in the same form.")
