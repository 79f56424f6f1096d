"""Carries expression across a plan, as averages over each target's partners."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import dense_block
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc.analysis._link import End, Link, Matrix
from lrot_sc.analysis._scores import gene_correlations
from lrot_sc.couplings import Coupling
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._expression import columns_of, rows_of
from lrot_sc.prepare._fields import in_memory
from lrot_sc.prepare._genes import find_genes


def transfer_expression(link: Link, genes: str | Iterable[str] | None, matrix: Matrix) -> AnnData:
    """Return the sources' expression at the targets."""
    source, target = link.source.genes(matrix), link.target
    columns = slice(None) if genes is None else find_genes(source.adata, genes, "genes to transfer", matrix.layer)[1]
    expression = source.expression(matrix.layer)
    # Of a matrix on disk, only these columns come into memory.
    values = expression.matrix if isinstance(columns, slice) else columns_of(expression.matrix, columns)
    moved = transfer_values(link.plan, rows_of(values, source.rows))
    moved[:, expression.lacking(source.rows)[columns]] = np.nan
    return at_places_of(target, moved, in_memory(source.adata.var).iloc[columns])


def at_places_of(end: End, values: Array, genes: pd.DataFrame) -> AnnData:
    """Return an AnnData of these cells, with what scanpy and squidpy need to draw it. Images are not copied."""
    adata = end.adata
    obsm = {"spatial": np.asarray(adata.obsm["spatial"])[end.rows]} if "spatial" in adata.obsm else {}
    uns = {"spatial": copy(adata.uns["spatial"])} if "spatial" in adata.uns else {}
    return AnnData(values, obs=in_memory(adata.obs.iloc[end.rows]).copy(), var=genes.copy(), obsm=obsm, uns=uns)


def score_expression(
    link: Link, arguments: Arguments, genes: str | Iterable[str] | None, matrix: Matrix
) -> pd.DataFrame:
    """Return how well transferred genes agree with the targets' own; by default the genes that were held out."""
    genes = arguments.held_out_genes if genes is None else genes
    if genes is None:
        raise ValueError("Name the `genes` to score, or give `held_out_genes` to `prepare`.")
    layer = matrix.layer
    source = link.source.genes(matrix)
    # Of two objects, often only the reference has a `.raw`.
    target = link.target if link.target.adata.raw is None else link.target.genes(matrix)
    source_columns = dict(zip(*find_genes(source.adata, genes, "genes to score", layer), strict=True))
    names, target_columns = find_genes(target.adata, source_columns, "genes to score", layer)
    known, measured = (
        logged_genes(end, layer, columns)
        for end, columns in ((source, [source_columns[name] for name in names]), (target, target_columns))
    )
    return pd.DataFrame(gene_correlations(transfer_values(link.plan, known), measured), names)


def logged_genes(end: End, layer: str | None, columns: Any) -> Array:
    """Return some genes on a log scale, dense. One that some of the cells never measured is NaN."""
    expression = end.expression(layer)
    return np.where(expression.lacking(end.rows)[columns], np.nan, dense_block(expression.logged(end.rows)[:, columns]))


def transfer_values(plan: Coupling, values: Any) -> Array:
    """Return, in float32, each target's mean of a dense or sparse matrix on the sources; 0 if it has no partner."""
    received = plan.push(np.ones(plan.shape[0], np.float32))
    received = np.where(received > 0, received, 1)[:, None]
    values = sp.csc_matrix(values) if sp.issparse(values) else values
    result = np.empty((plan.shape[1], values.shape[1]), np.float32)
    for columns in blocks(values.shape[1], 24 * sum(plan.shape), block_bytes=LARGE_BLOCK_BYTES):
        block = values[:, columns].astype(np.float32)
        result[:, columns] = plan.push(block.toarray(order="C") if sp.issparse(block) else block) / received
    return result
