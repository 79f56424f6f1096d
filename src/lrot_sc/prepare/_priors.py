"""Reads what is known beforehand of a time course: growth, unlikely transitions and clones."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError, check_number
from lrot_sc._core.random import global_seed_kept
from lrot_sc.prepare._expression import open_expression
from lrot_sc.prepare._fields import field, numbers, refuse_cells, require_finite
from lrot_sc.prepare._genes import find_genes


def gene_scores(
    adata: AnnData, gene_lists: Mapping[str, Iterable[str]], layer: str | None, stated: str | None
) -> dict[str, Array]:
    """Return scanpy's score of each list, on a log-normalised copy if the matrix holds counts."""
    import scanpy as sc

    columns = {name: find_genes(adata, genes, f"{name} genes", layer)[1] for name, genes in gene_lists.items()}
    expression = open_expression(adata, layer, np.zeros(adata.n_obs, dtype=int), stated)
    work = AnnData(expression.logged(np.arange(adata.n_obs)))
    # Otherwise one list's genes would be the other's controls.
    pool = work.var_names.delete(np.concatenate(list(columns.values())))
    for name, own in columns.items():
        genes = list(work.var_names[own])
        # scanpy draws 50 control genes from each bin of expression, and has 25 bins by default.
        bins = int(np.clip(len(pool) // 50, 2, 25))
        with global_seed_kept():
            sc.tl.score_genes(
                work, genes, gene_pool=[*pool, *genes], n_bins=bins, score_name=name, use_raw=False, ctrl_as_ref=False
            )
    return {name: work.obs[name].to_numpy(np.float64) for name in columns}


def read_growth(adata: AnnData, key: str, used: Array) -> Array:
    """Return a column of growth factors, which must be positive; 1 for the cells not `used`."""
    place = f"`adata.obs[{key!r}]`"
    growth = numbers(field(adata, "obs", key), place)
    require_finite(growth, adata, used, place)
    refuse_cells(
        (growth <= 0) & used, adata, f"{place} must hold growth factors, not their logarithms, but is 0 or less"
    )
    return np.where(used, growth, 1.0)


def read_penalties(adata: AnnData, key: str | None, penalties: Any) -> tuple[Array, list[list[Any]]]:
    """Return a code for each cell, and the penalties as a list of source label, target label and penalty.

    A penalty of None forbids. Labels that no penalty names have the code 0.
    """
    if key is None or penalties is None:
        raise ValueError(
            "`penalties` and `penalty_key`, the column of their labels, go together: give both or neither."
        )
    labels = pd.Categorical(field(adata, "obs", key))
    names = [str(label) for label in labels.categories]
    entries = (
        [[*pair, value] if isinstance(pair, tuple) else [] for pair, value in penalties.items()]
        if isinstance(penalties, Mapping)
        else list(penalties)
    )
    if not entries or any(not isinstance(entry, list) or len(entry) != 3 for entry in entries):
        raise ValueError("`penalties` must be a mapping such as {('Neuron', 'Stem'): math.inf, ('A', 'B'): 0.5}.")
    by_label = [
        [str(s), str(t), None if value in (None, math.inf) else check_number("penalties", value, at_least=0)]
        for s, t, value in entries
    ]
    codes = _label_codes(by_label)
    for label in codes:
        if label not in names:
            raise MissingKeyError(label, f"the labels of `adata.obs[{key!r}]`", names)
    return np.array([codes.get(name, 0) for name in names] + [0], np.int32)[labels.codes], by_label


def penalties_by_code(penalties: Any) -> list[list[Any]]:
    """Return what `read_penalties` gave, with codes in place of the labels."""
    codes = _label_codes(penalties)
    return [[codes[source], codes[target], penalty] for source, target, penalty in penalties]


def _label_codes(penalties: Any) -> dict[str, int]:
    named = dict.fromkeys(label for entry in penalties for label in entry[:2])
    return {label: code for code, label in enumerate(named, start=1)}


def read_clones(adata: AnnData, key: str) -> Array:
    """Return each cell's barcodes as numbers, padded with -1, from labels in `obs` or a cell x barcode `obsm`."""
    if key in adata.obs:
        return pd.factorize(field(adata, "obs", key), sort=True)[0].astype(np.int32)[:, None]
    if key not in adata.obsm:
        raise MissingKeyError(key, "`adata.obs` or `adata.obsm`", [*adata.obs, *adata.obsm])
    place = f"`adata.obsm[{key!r}]`"
    given = adata.obsm[key]
    matrix = sp.csr_matrix(given if sp.issparse(given) else numbers(given, place))
    require_finite(matrix, adata, np.ones(adata.n_obs, dtype=bool), place)
    matrix = sp.csr_matrix(matrix > 0)
    counts = np.diff(matrix.indptr)
    barcodes = np.full((adata.n_obs, max(1, counts.max())), -1, np.int32)
    barcodes[np.arange(barcodes.shape[1]) < counts[:, None]] = matrix.indices
    return barcodes
