"""Reads the columns of `obs` that a test adjusts for."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.prepare._fields import field, refuse_cells

# More labels than this are names of cells or of clones, not a covariate.
_MOST_LEVELS = 100
# A number's effect is a broken line through this many of its quantiles.
_KNOTS = 5


def covariate_names(covariates: str | Iterable[str] | None) -> list[str]:
    """Return the argument `covariates` as a list."""
    if isinstance(covariates, str):
        return [covariates]
    names = [] if covariates is None else list(covariates) if isinstance(covariates, Iterable) else [covariates]
    if not all(isinstance(name, str) for name in names):
        raise TypeError("`covariates` must name columns of `adata.obs`. Put the values there first.")
    return names


def read_covariates(adata: AnnData, names: list[str], rows: Array) -> Array:
    """Return a column for each number, standardised, and one of zeros and ones for each label."""
    columns = [np.zeros((len(rows), 0))]
    for name in names:
        values = field(adata, "obs", name).iloc[rows]
        is_number = pd.api.types.is_numeric_dtype(values)
        is_faulty = np.zeros(adata.n_obs, bool)
        is_faulty[rows] = ~np.isfinite(values.to_numpy(float, na_value=np.nan)) if is_number else values.isna()
        refuse_cells(is_faulty, adata, f"The covariate `adata.obs[{name!r}]` has a missing or infinite value")
        if is_number:
            numbers = values.to_numpy(float)
            columns.append((numbers - numbers.mean()) / (numbers.std() or 1))
            continue
        codes, labels = pd.factorize(values, sort=True)
        if len(labels) > _MOST_LEVELS:
            raise ValueError(
                f"The covariate `adata.obs[{name!r}]` has {len(labels):,} labels, and at most {_MOST_LEVELS} can be "
                "adjusted for. If they are numbers, store them as numbers."
            )
        columns.append(np.eye(len(labels))[codes])
    return np.column_stack(columns)


def varies_within(covariates: Array, samples: Array) -> Array:
    """Flag the columns that differ between the cells of some sample. The sample -1 is none."""
    rows = np.flatnonzero(samples >= 0)
    _, first, own = np.unique(samples[rows], return_index=True, return_inverse=True)
    return (covariates[rows] != covariates[rows[first[own]]]).any(0)


def spline_basis(covariates: Array) -> Array:
    """Return columns whose combinations are the broken lines in each covariate. Few values are fitted exactly."""
    columns = [np.zeros((len(covariates), 0))]
    for values in covariates.T:
        knots = np.unique(values)
        knots = knots if len(knots) <= _KNOTS else np.unique(np.quantile(knots, np.linspace(0, 1, _KNOTS)))
        columns += [np.interp(values, knots, heights) for heights in np.eye(len(knots))[1:]]
    return np.column_stack(columns)
