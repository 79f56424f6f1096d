"""Which genes a treatment changes, between matched cells."""

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_number
from lrot_sc.analysis._link import Matrix
from lrot_sc.analysis._treatments.design import Design
from lrot_sc.analysis._treatments.effects import Comparison, Genes
from lrot_sc.analysis._treatments.matching import Treated, matching_of, treated_group
from lrot_sc.analysis._treatments.responses import about, residuals_of, types_of
from lrot_sc.analysis._treatments.tests import moderated, q_values, t_test
from lrot_sc.storage._groups import Label

# A gene is tested in a group if this many of its cells on the smaller side would show it, at the rate of both.
_LEAST_CELLS = 3


def differential_genes(
    results: Treated, condition: Label, key: str | None, genes: Genes, matrix: Matrix, level: float
) -> pd.DataFrame:
    """Return each gene's change in each group."""
    level = check_number("level", level, above=0, at_most=1)
    group = treated_group(results, condition)
    compared, matching = Comparison.of(results, group, genes, matrix), matching_of(results, group)
    names, _, types = types_of(results, matching, key)
    design = Design.of(results, group, 0)

    # For each group: the units' means, the variance between cells, the share of them that show a gene, and its mean.
    n_genes = len(compared.genes)
    means = np.empty((len(names), len(design.donors), n_genes))
    scatters, rates, abundances = np.empty((3, len(names), n_genes))
    for part, before, after in compared.blocks():
        residuals = residuals_of(matching, before, after)
        squares, is_shown = np.square(residuals), np.r_[before != 0, after != 0]
        for place, weights in enumerate(types.T):
            sizes, own = design.means(weights, residuals)
            means[place, :, part] = own
            scatters[place, part] = (weights @ squares - sizes @ np.square(own)) / max(sizes.sum() - len(sizes), 1)
            abundances[place, part] = weights[: len(before)] @ before + weights[len(before) :] @ after
            rates[place, part] = weights @ is_shown / max(sizes.sum(), 1e-12)

    tables = []
    for place, name in enumerate(names):
        columns = _tested(
            design, types[:, place], means[place], scatters[place], rates[place], abundances[place], level
        )
        columns[:, ~compared.is_measured] = np.nan
        table = pd.DataFrame(columns.T, columns=["effect", "low", "high", "p_value"])
        tables.append(pd.concat([pd.DataFrame({"gene": compared.genes.index, "group": name}), table], axis=1))
    table = pd.concat(tables, ignore_index=True)
    table["q_value"] = q_values(table["p_value"].to_numpy())
    table = table.sort_values("p_value", kind="stable", ignore_index=True)
    table.attrs = about(results, group, design)
    return table


def _tested(
    design: Design, weights: Array, means: Array, scatters: Array, rates: Array, abundances: Array, level: float
) -> Array:
    """Return the effects, the ends of their intervals and their p-values, as rows."""
    sizes = design.members @ weights
    columns = np.full((4, means.shape[1]), np.nan)
    contrast = design.contrast(sizes)
    if contrast is None:
        return columns
    columns[0] = contrast.weights @ means
    is_tested = rates * min(sizes[design.is_treated].sum(), sizes[~design.is_treated].sum()) >= _LEAST_CELLS
    of_cells = scatters.clip(min=0) * (
        np.square(contrast.weights) @ (design.members @ weights**2 / sizes.clip(0.5) ** 2)
    )
    is_tested &= of_cells > 0
    variances = np.square(contrast.residuals @ means[:, is_tested]).sum(0)
    variances, freedom = moderated(variances, of_cells[is_tested], abundances[is_tested], contrast.freedom)
    columns[:, is_tested] = t_test(columns[0, is_tested], variances, freedom, level)
    return columns
