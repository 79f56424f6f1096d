"""How much each cell grows: by its genes before solving, and by the plans after."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.sparse.csgraph import connected_components

from lrot_sc._core.arrays import Array, shares, to_host
from lrot_sc._core.checks import check_number
from lrot_sc.analysis._link import per_cell
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.states import StatePlan
from lrot_sc.datasets import growth_genes
from lrot_sc.prepare._expression import with_raw
from lrot_sc.prepare._priors import gene_scores
from lrot_sc.prepare._values import Kind, checked_kinds
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import Change, check_key, commit

Genes = str | Iterable[str]


def score_growth(
    adata: AnnData,
    proliferation: Genes,
    apoptosis: Genes | None,
    scaling: float,
    layer: str | None,
    use_raw: bool | None,
    values: Kind | None,
    key_added: str,
) -> None:
    """Write the two gene scores, and the growth that they imply."""
    check_key("key_added", key_added)
    scaling = check_number("scaling", scaling, above=0)
    lists = {
        kind: growth_genes(genes)[kind] if isinstance(genes, str) else genes
        for kind, genes in {"proliferation": proliferation, "apoptosis": apoptosis}.items()
        if genes is not None
    }
    scores = gene_scores(with_raw(adata, layer, use_raw), lists, layer, checked_kinds(values, 1))
    growth = np.exp((scores.get("proliferation", 0) - scores.get("apoptosis", 0)) / scaling)
    columns = {key_added: growth} | {f"{key_added}_{kind}": score for kind, score in scores.items()}
    commit([Change(adata, "obs", name, column) for name, column in columns.items()])


def growth(results: Results[Any], key_added: str | None) -> pd.DataFrame:
    """Return each source cell's growth, from the pair that leads to its nearest later time."""
    groups = results.groups
    parts = []
    for source, target in dict(sorted(results.pairs, reverse=True)).items():
        rows = results.rows(source)
        weights = shares(results.weights(source, 0), 0)
        gap = 1.0 if groups.times is None else groups.gap((source, target))
        prior = results.cell_array("growth", source)[:, 0] if results.has("growth") else np.ones(len(rows))
        plan = results.plan((source, target))
        sent = shares(plan.marginals[0], 0)
        offspring = sent / np.where(weights > 0, weights, np.inf) * (weights @ prior**gap)
        columns = {
            "prior": prior,
            "posterior": offspring ** (1 / gap),
            "offspring": offspring,
            "extinction": np.exp(-offspring),
        }
        low, high = _bounds(plan.operator, offspring, weights, float(weights @ prior**gap))
        columns |= {"posterior_low": low ** (1 / gap), "posterior_high": high ** (1 / gap)}
        parts.append((rows, pd.DataFrame(columns)))
    table = per_cell(results.adata, parts, key_added)
    is_determined = (table["posterior_low"] > table["prior"]) | (table["posterior_high"] < table["prior"])
    table.attrs["determined"] = float(is_determined.mean())
    table.attrs["caveat"] = (
        "A plan cannot tell growth from uneven sampling: cells that were caught more often at the later time look "
        "like cells that divided."
    )
    return table


def _bounds(plan: Plan, offspring: Array, weights: Array, total: float) -> tuple[Array, Array]:
    """Return the least and the most offspring that the snapshots allow.

    A population is a set of states that the plan links more often than chance would. The plan lets a part of one grow.
    Its cells may as well have moved, so that only the whole population grew, and that is known to within the error of
    counting it. A plan without states of that kind excludes no growth.
    """
    if not isinstance(plan, StatePlan):
        return np.zeros_like(offspring), np.full_like(offspring, np.inf)
    latent = to_host(plan.latent)
    links = sp.csr_matrix(latent * latent.sum() > np.outer(latent.sum(1), latent.sum(0)) / 2)
    populations = connected_components(sp.bmat([[None, links], [links.T, None]]))[1][plan.sides[0].states.numpy()]
    before, after = np.bincount(populations, weights), np.bincount(populations, weights * offspring) / total
    # One cell is added to each count, so that a population that is gone has a bound too.
    counts = np.bincount(populations) + 1, after * plan.shape[1] + 1
    error = np.exp(1.96 * np.sqrt(1 / counts[0] + 1 / counts[1]))
    per_weight = total / np.where(before > 0, before, np.inf)
    low, high = after * per_weight / error, counts[1] / plan.shape[1] * per_weight * error
    return np.minimum(offspring, low[populations]), np.maximum(offspring, high[populations])
