"""Growth: the prior from gene scores, and what the plans imply."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.sparse.csgraph import connected_components

from lrot_sc._utils.arrays import Array, global_seed_kept, shares, to_host
from lrot_sc._utils.validation import check_number
from lrot_sc.base.link import per_cell
from lrot_sc.datasets._public import growth_genes
from lrot_sc.io.expression import open_expression, with_raw
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import pairs_to_next
from lrot_sc.io.results import Results
from lrot_sc.io.store import Change, check_key, commit
from lrot_sc.io.values import Kind, checked_kinds
from lrot_sc.ot.low_rank_plans import StatePlan
from lrot_sc.ot.plans import Plan


def score_growth(
    adata: AnnData,
    proliferation: str | Iterable[str],
    apoptosis: str | Iterable[str] | None,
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
    scores = _gene_scores(with_raw(adata, layer, use_raw), lists, layer, checked_kinds(values, 1))
    growth = np.exp((scores.get("proliferation", 0) - scores.get("apoptosis", 0)) / scaling)
    columns = {key_added: growth} | {f"{key_added}_{kind}": score for kind, score in scores.items()}
    commit([Change(adata, "obs", name, column) for name, column in columns.items()])


def _gene_scores(
    adata: AnnData, gene_lists: Mapping[str, Iterable[str]], layer: str | None, stated: str | None
) -> dict[str, Array]:
    """Return scanpy's score of each list, on a log-normalised copy if the matrix holds counts."""
    import scanpy as sc

    columns = {name: find_genes(adata, genes, f"{name} genes", layer)[1] for name, genes in gene_lists.items()}
    expression = open_expression(adata, layer, np.zeros(adata.n_obs, dtype=int), stated)
    logged = AnnData(expression.logged(np.arange(adata.n_obs)))
    # Otherwise one list's genes would be the other's controls.
    pool = logged.var_names.delete(np.concatenate(list(columns.values())))
    # scanpy draws 50 control genes from each bin of expression, and has 25 bins by default.
    n_bins = int(np.clip(len(pool) // 50, 2, 25))
    for name, positions in columns.items():
        genes = list(logged.var_names[positions])
        with global_seed_kept():
            sc.tl.score_genes(
                logged,
                genes,
                gene_pool=[*pool, *genes],
                n_bins=n_bins,
                score_name=name,
                use_raw=False,
                ctrl_as_ref=False,
            )
    return {name: logged.obs[name].to_numpy(np.float64) for name in columns}


def growth(results: Results[Any], key_added: str | None) -> pd.DataFrame:
    """Return each source cell's growth, from the pair that leads to its nearest later time."""
    groups = results.groups
    parts = []
    for source, target in pairs_to_next(results.pairs):
        rows = results.rows(source)
        weights = shares(results.weights(source, 0), 0)
        gap = 1.0 if groups.times is None else groups.gap((source, target))
        prior = results.cell_array("growth", source)[:, 0] if results.has("growth") else np.ones(len(rows))
        plan = results.plan((source, target))
        sent = shares(plan.marginals[0], 0)
        total = weights @ prior**gap
        offspring = sent / np.where(weights > 0, weights, np.inf) * total
        columns = {
            "prior": prior,
            "posterior": offspring ** (1 / gap),
            "offspring": offspring,
            "extinction": np.exp(-offspring),
        }
        low, high = _offspring_bounds(plan.operator, offspring, weights, float(total))
        columns |= {"posterior_low": low ** (1 / gap), "posterior_high": high ** (1 / gap)}
        parts.append((rows, pd.DataFrame(columns)))
    table = per_cell(results.adata, parts, key_added)
    is_determined = (table["posterior_low"] > table["prior"]) | (table["posterior_high"] < table["prior"])
    table.attrs["unit"] = "factor per step" if groups.times is None else f"factor per unit of {groups.key}"
    table.attrs["determined"] = float(is_determined.mean())
    table.attrs["caveat"] = (
        "A plan cannot tell growth from uneven sampling: cells that were caught more often at the later time look "
        "like cells that divided."
    )
    return table


def _offspring_bounds(plan: Plan, offspring: Array, weights: Array, total: float) -> tuple[Array, Array]:
    """Return the least and the most offspring that the snapshots allow.

    A population is a set of states that the plan links at least half as often as the independent plan would. Where the
    plan lets a part of a population grow, its cells may instead have moved within it. So only the growth of the whole
    population is known, up to the 95% interval of its two cell counts. A plan without such states gives no bounds.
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
