"""Features that two AnnData objects have in common."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._comparable import SEPARATE_FITS, are_separate_pcas
from lrot_sc.prepare._expression import columns_of, each_block, log_counts, log_normalised, open_expression, sample_of
from lrot_sc.prepare._features import FeatureSpec, Location, locate, read_embedding
from lrot_sc.prepare._genes import match_genes, shared_genes
from lrot_sc.prepare._pca import principal_components, projected


@dataclass(frozen=True)
class Shared:
    """What two objects both measured: genes on a log scale, or an embedding."""

    values: tuple[Any, Any]  # genes that are too many for memory stay on disk, as a `LazyMatrix`
    location: Location
    held_out: list[str] | None  # the held-out genes that were found
    columns: Array | None = None  # of the genes in the first object; None for an embedding
    unshared: Any = None  # the genes that only the first object has, if any

    def joint_features(self, n_comps: int) -> Array:
        """Return features for the cells of both.

        An embedding is taken as it is. Expression gets one PCA; then each side is centred and scaled on its own,
        because two technologies differ in both.
        """
        if self.columns is None:
            return np.concatenate(self.values)
        samples = [sample_of(side) for side in self.values]
        if any(map(sp.issparse, samples)):
            joined = sp.vstack([sp.csr_matrix(sample) for sample in samples], "csr")
        else:
            joined = np.vstack(samples)
        places = np.arange(len(self.columns))
        features, projection = principal_components(joined, places, None, check_integer("n_comps", n_comps, at_least=1))
        if any(isinstance(side, LazyMatrix) for side in self.values):
            project = partial(projected, projection, places)
            features = np.concatenate(
                [np.asarray(each_block(side, project, features.shape[1])) for side in self.values]
            )
        for part in np.split(features, [self.values[0].shape[0]]):
            part -= part.mean(0)
            part /= np.sqrt(part.var(0).sum()) or 1
        return features


def read_shared(sides: Sequence[AnnData], spec: FeatureSpec, held_out: Iterable[str] | None) -> Shared:
    """Read the embedding that `spec` names, or the genes that both objects have and that are not held out."""
    where = locate(sides[0], spec)
    used = [np.ones(adata.n_obs, dtype=bool) for adata in sides]
    if where.attr == "obsm":
        if held_out is not None:
            raise ValueError(f"Genes cannot be held out of `obsm[{where.key!r}]`. Pass joint_attr='X', or a layer.")
        parts = [read_embedding(adata, where.key, cells) for adata, cells in zip(sides, used, strict=True)]
        if parts[0].shape[1] != parts[1].shape[1]:
            raise ValueError(f"`obsm[{where.key!r}]` has {parts[0].shape[1]} and {parts[1].shape[1]} columns.")
        if are_separate_pcas(np.concatenate(parts), np.repeat([0, 1], [len(part) for part in parts])):
            warn(f"`obsm[{where.key!r}]` of the two objects {SEPARATE_FITS} Pass joint_attr='X' for a joint PCA.")
        return Shared((parts[0], parts[1]), where, None)
    matrices = [open_expression(adata, where.layer, cells) for adata, cells in zip(sides, used, strict=True)]
    columns, names = visible_genes(sides, where.layer, held_out)
    first, target_sum = _on_log_scale(columns_of(matrices[0], columns[0]), None)
    second, _ = _on_log_scale(columns_of(matrices[1], columns[1]), target_sum)
    others = np.setdiff1d(np.arange(sides[0].n_vars), columns[0])
    if names is not None:
        others = np.setdiff1d(others, np.concatenate(list(match_genes(sides[0], names, "held-out genes").values())))
    unshared = _on_log_scale(columns_of(matrices[0], others), None)[0] if len(others) else None
    return Shared((first, second), where, names, columns[0], unshared)


def _on_log_scale(matrix: Any, target_sum: float | None) -> tuple[Any, float]:
    """Return what `log_normalised` does. For a matrix on disk, a sample says whether it holds counts."""
    logged, target_sum = log_normalised(sample_of(matrix), target_sum)
    if not isinstance(matrix, LazyMatrix):
        return logged, target_sum
    return each_block(matrix, partial(_logged, target_sum), matrix.width) if target_sum else matrix, target_sum


def _logged(target_sum: float, block: Any) -> sp.csr_matrix:
    return log_counts(block, target_sum)[0]


def visible_genes(
    sides: Sequence[AnnData], layer: str | None, held_out: Iterable[str] | None
) -> tuple[tuple[Array, Array], list[str] | None]:
    """Return each object's columns of the shared genes that are not held out, and the held-out genes found."""
    columns = shared_genes(sides[0], sides[1], layer)
    if held_out is None:
        return columns, None
    hidden = match_genes(sides[0], held_out, "held-out genes")
    kept = ~np.isin(columns[0], np.concatenate(list(hidden.values())))
    if not kept.any():
        raise ValueError("All shared genes are held out.")
    return (columns[0][kept], columns[1][kept]), list(hidden)
