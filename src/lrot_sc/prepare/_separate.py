"""Notices groups that each have a PCA of their own, so that distances between them mean nothing."""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import LazyMatrix, dense_block
from lrot_sc._core.memory import blocks
from lrot_sc._core.sizes import PROBED_CELLS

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


def have_opposite_loadings(adata: AnnData, values: Any, codes: Array) -> bool:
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
    return np.stack([(own := columns[codes == group]).T @ own for group in range(n_groups)])


def _loadings(adata: AnnData, rows: Array, scores: Array) -> Array:
    """Return each column's covariance with the genes, scaled to a length of 1."""
    centred = scores - scores.sum(0) / max(len(scores), 1)
    covariances = np.nan_to_num(np.asarray(adata.X[rows].T @ centred), posinf=0, neginf=0)
    return covariances / np.maximum(np.linalg.norm(covariances, axis=0), 1e-300)
