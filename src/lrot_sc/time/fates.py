"""Fate probabilities, growth, and the export to CellRank."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.sparse.csgraph import connected_components

from lrot_sc._utils.arrays import Array, global_seed_kept, reciprocal, shares, to_host
from lrot_sc._utils.threads import limited_threads
from lrot_sc._utils.validation import check_integer, check_number, require
from lrot_sc.base.link import joined, per_cell
from lrot_sc.datasets._public import growth_genes
from lrot_sc.io.annotations import annotation
from lrot_sc.io.expression import open_expression, with_raw
from lrot_sc.io.fields import read_indicators
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.io.store import Change, check_key, commit
from lrot_sc.io.values import Kind, checked_kinds
from lrot_sc.ot.coupling import Coupling, is_unmatched
from lrot_sc.ot.low_rank_plans import StatePlan
from lrot_sc.ot.plans import Plan, inherited_mass
from lrot_sc.ot.sampling import sample_transition_matrix

# A cell has no fate if a smaller share of its descendants reaches the target. That little comes from the entropy alone.
_LEAST_SURVIVAL = 0.05
# CellRank's own default for the moves within the last time.
_CELLRANK_NEIGHBORS = 30


def fate_probabilities(
    results: Results[Any], key: str, end_states: Iterable[Any] | None, target: Label | None, key_added: str | None
) -> pd.DataFrame:
    """Return the fates of the cells of every group that leads to the target."""
    names, masses = ancestor_masses(results, key, end_states, target)
    parts = []
    for group, mass in masses.items():
        total = mass[:, -1:]
        parts.append((results.rows(group), pd.DataFrame(mass[:, :-1] / np.where(total > 0, total, 1), columns=names)))
    rows, table = joined(results.adata, parts)
    if key_added is not None:
        commit([annotation(results.adata, key_added, rows, table)])
    return table


def last_group(results: Results[Any], target: Label | None) -> int:
    """Return the target's position; by default that of the last time."""
    return max(pair[1] for pair in results.pairs) if target is None else results.groups.find(target)


@limited_threads(small=True)
def ancestor_masses(
    results: Results[Any], key: str, end_states: Iterable[Any] | None, target: Label | None
) -> tuple[list[Any], dict[int, Array]]:
    """Return the end states, and the mass that each group's cells send to each. A last column has the total."""
    last = last_group(results, target)
    table = read_indicators(results.adata, key, end_states, results.rows(last))
    chosen = table.to_numpy(np.float64)
    # In float64, because growth compounds along a chain.
    masses = {last: np.c_[chosen, np.maximum(chosen.sum(1), 1)]}
    # For each cell, the probability that a line of descent from it passes through no unmatched cell.
    survival = {last: np.ones(len(chosen))}
    for group in reversed(range(last)):
        if route := results.routes(group).get(last):
            later = route[1]
            plan = results.plan((group, later))
            passed_on = masses[later] if later == last else masses[later] * _inverse_inherited_mass(plan)
            pulled = plan.pull(np.c_[passed_on, survival[later], np.ones(plan.shape[1])])
            masses[group], surviving, sent = pulled[:, :-2], pulled[:, -2], pulled[:, -1]
            survival[group] = surviving / np.where(is_unmatched(sent, results.weights(group, 0)), np.inf, sent)
    return list(table.columns), {
        group: mass * (survival[group] >= _LEAST_SURVIVAL)[:, None] for group, mass in masses.items()
    }


def _inverse_inherited_mass(plan: Coupling) -> Array:
    """Return, as a column, the factors by which a chain of plans scales what this plan's targets send on."""
    return to_host(reciprocal(inherited_mass(plan.operator)))[:, None]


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
        low, high = _offspring_bounds(plan.operator, offspring, weights, float(weights @ prior**gap))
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


def real_time_kernel(results: Results[Any], n_partners: int, seed: int) -> Any:
    """Return the kernel. CellRank finds the last time by sorting, so it gets numbers in place of the labels."""
    count = check_integer("n_partners", n_partners, at_least=1)
    cellrank = require("cellrank", extra="cellrank")
    adata = results.adata
    labels = results.groups.labels
    rng = np.random.default_rng(seed)
    couplings = {
        (step, step + 1): sample_transition_matrix(results.chain(results.route(*pair)).operator, count, rng)
        for step, pair in enumerate(pairwise(labels))
    }
    codes = results.codes()
    n_last = len(results.features(len(labels) - 1))  # which also checks that the features are those solved on
    if not adata.obs_names.is_unique:
        raise ValueError(
            "CellRank needs unique cell names. Call `adata.obs_names_make_unique()`; the plans stay valid."
        )
    if adata.X is None:
        raise ValueError("CellRank's estimators need `adata.X`. An empty sparse matrix will do.")
    if (codes < 0).any():
        raise ValueError(
            "CellRank needs a time for every cell. Drop the others, and reload the problem with `from_adata`."
        )
    key = f"{results.store.key}_step"
    before = adata.obs.get(key)
    commit([Change(adata, "obs", key, pd.Categorical(codes))])
    try:
        kernel = cellrank.kernels.RealTimeKernel(adata, time_key=key, couplings=couplings)
        # scanpy's default method would first spend a minute compiling UMAP.
        neighbors = {
            "method": "gauss",
            "use_rep": results.key_of("features"),
            "n_neighbors": min(_CELLRANK_NEIGHBORS, n_last),
        }
        with global_seed_kept():
            return kernel.compute_transition_matrix(
                threshold=None, self_transitions="connectivities", conn_kwargs=neighbors
            )
    except BaseException:
        commit([Change(adata, "obs", key, before)])
        raise
