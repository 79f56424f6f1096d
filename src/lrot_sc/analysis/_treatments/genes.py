"""Which genes a treatment changes, between matched cells."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lrot_sc._core.checks import check_number
from lrot_sc.analysis._link import End, Matrix
from lrot_sc.analysis._statistics.genes import compare_genes
from lrot_sc.analysis._statistics.sums import sums_of
from lrot_sc.analysis._statistics.tests import weighted_q_values
from lrot_sc.analysis._treatments.effects import Genes
from lrot_sc.analysis._treatments.matching import Treated, matching_of, treated_group
from lrot_sc.analysis._treatments.units import about, design_of, types_of
from lrot_sc.prepare._depth import Measurements, depth_proxy
from lrot_sc.prepare._expression import warn_of_unmeasured
from lrot_sc.prepare._genes import find_genes
from lrot_sc.storage._groups import Label


def differential_genes(
    results: Treated, condition: Label, key: str | None, genes: Genes, matrix: Matrix, level: float
) -> pd.DataFrame:
    """Return each gene's change in each group. All genes are tested, whichever are asked for."""
    level = check_number("level", level, above=0, at_most=1)
    group = treated_group(results, condition)
    end = End.of(results, 0).genes(matrix)
    expression = end.expression(matrix.layer)
    shown = slice(None) if genes is None else find_genes(end.adata, genes, "genes", matrix.layer)[1]
    matching = matching_of(results, group)
    types = types_of(results, group, matching, key)

    # The matrix is read in the order of its rows, and all that describes the cells is put into that order.
    rows = np.r_[results.rows(0), results.rows(group)]
    order = np.argsort(rows)
    cells = Measurements.of(expression, rows[order])
    is_lacking = expression.lacking(rows)
    warn_of_unmeasured(end.adata, is_lacking[None])
    design = design_of(results, group, 0, n_parts=1)
    design = replace(design, units=design.units[order], covariates=design.covariates[order])
    if not cells.are_counts:
        design = design.with_covariates(depth_proxy(cells.detected(), end.adata.n_vars))
    places, populations, codes = (own[order] for own in (matching.places(), matching.populations(), types.likeliest))

    estimates = []
    for code in range(len(types.names)):
        weights = design.balanced((codes == code).astype(float), places, cells.depths)
        sums = sums_of(cells, design, weights, populations)
        sums.observed[:, is_lacking] = 0
        estimates.append(compare_genes(sums, design, design.sizes(weights), cells.are_counts, level))
    found = np.stack(estimates, axis=1)[:, :, shown]
    columns = np.r_[found, weighted_q_values(found[-1])[None]].reshape(5, -1)
    order = np.lexsort(columns[-2:])
    groups, places = np.divmod(order, found.shape[2])
    table = pd.DataFrame({"gene": end.adata.var_names[shown][places], "group": types.names[groups]})
    table[["effect", "low", "high", "p_value", "q_value"]] = columns[:, order].T
    table.attrs = about(results, group, design)
    return table
