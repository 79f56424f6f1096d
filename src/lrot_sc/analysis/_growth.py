"""How much each cell grows: by its genes before solving, and by the plans after."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.checks import check_number
from lrot_sc.analysis._fates import fate_plan
from lrot_sc.analysis._link import per_cell
from lrot_sc.couplings._plans.states import StatePlan
from lrot_sc.datasets import growth_genes
from lrot_sc.prepare._expression import with_raw
from lrot_sc.prepare._priors import gene_scores
from lrot_sc.prepare._values import Kind, checked_kinds
from lrot_sc.storage._groups import Pair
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
        sent = shares(results.plan((source, target)).marginals[0], 0)
        offspring = sent / np.where(weights > 0, weights, np.inf) * (weights @ prior**gap)
        columns = {
            "prior": prior,
            "posterior": offspring ** (1 / gap),
            "offspring": offspring,
            "extinction": np.exp(-offspring),
        }
        low, high = _bounds(results, (source, target), offspring, weights, float(weights @ prior**gap))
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


def _bounds(results: Results[Any], pair: Pair, offspring: Array, weights: Array, total: float) -> tuple[Array, Array]:
    """Return the least and the most offspring that the snapshots allow.

    The plan lets a part of a population grow. Its cells may as well have moved, so that only the whole population grew,
    and that is known to within the error of counting it. A method without populations excludes no growth.
    """
    if "fates" not in results.details(pair):
        return np.zeros_like(offspring), np.full_like(offspring, np.inf)
    held = fate_plan(results, pair)
    assert isinstance(held.operator, StatePlan)
    sent = shares(held.marginals[0], 0)
    of_population = sent / np.where(weights > 0, weights, np.inf) * total
    populations = results.details(pair)["populations"][held.operator.sides[0].states.numpy()]
    counts = np.bincount(populations), np.bincount(populations, sent) * held.shape[1]
    error = np.exp(1.96 * np.sqrt(sum(1 / (count + 1) for count in counts)))[populations]
    return np.minimum(offspring, of_population / error), np.maximum(offspring, of_population * error)
