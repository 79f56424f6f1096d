"""One section that pools all the aligned ones."""

from collections.abc import Iterable

import numpy as np
from anndata import AnnData

from lrot_sc._core.lazy import dense_block
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc.analysis._alignment import reference_of
from lrot_sc.analysis._link import End, Link, Matrix
from lrot_sc.analysis._transfer import at_places_of, transfer_values
from lrot_sc.analysis._unmatched import match_confidence
from lrot_sc.prepare._fields import in_memory
from lrot_sc.prepare._genes import find_genes
from lrot_sc.prepare._kinds.sections import SectionArguments
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results


def consensus(
    results: Results[SectionArguments], reference: Label | None, genes: str | Iterable[str] | None, matrix: Matrix
) -> AnnData:
    """Return the mean over the sections at each cell of the reference. A section counts where it has partners."""
    centre = reference_of(results, reference)
    home = End.of(results, centre)
    own = home.genes(matrix)
    columns = slice(None) if genes is None else find_genes(own.adata, genes, "genes to pool", matrix.layer)[1]
    expression = own.expression(matrix.layer)
    scale = expression.log_scale(home.rows)
    total = np.array(dense_block(expression.logged(home.rows, scale)[:, columns]), dtype=np.float32)
    # For each section: how much it counts at each cell, and which genes it measured.
    weights = [np.ones(len(total))]
    measured = [~expression.lacking(home.rows)[columns]]
    for route in list(results.routes(centre).values())[1:]:
        link = Link.along(results, route[::-1])
        side = 0 if (centre, route[1]) in results.pairs else 1
        weights.append(match_confidence(link.plan.marginals[1], results.weights(centre, side)))
        measured.append(~expression.lacking(link.source.rows)[columns])
        values = expression.logged(link.source.rows, scale)[:, columns]
        for part in blocks(total.shape[1], 8 * len(total), block_bytes=LARGE_BLOCK_BYTES):
            total[:, part] += transfer_values(link.plan, values[:, part]) * weights[-1][:, None].astype(np.float32)
    for part in blocks(total.shape[1], 8 * len(total)):
        coverage = np.transpose(weights) @ np.array(measured)[:, part]
        total[:, part] /= np.where(coverage > 0, coverage, np.nan)
    pooled = at_places_of(home, total, in_memory(own.adata.var).iloc[columns])
    pooled.obs["n_sections"] = np.sum(weights, axis=0)
    return pooled
