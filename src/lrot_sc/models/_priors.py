"""Puts prior knowledge into a time course's tasks."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_number
from lrot_sc._core.warnings import warn
from lrot_sc.costs import Cost
from lrot_sc.costs._clones import clone_mismatch
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sum import total
from lrot_sc.couplings import Coupling
from lrot_sc.models._base import Details
from lrot_sc.models._inputs import Inputs
from lrot_sc.prepare._priors import penalties_by_code, read_clones, read_growth, read_penalties
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

if TYPE_CHECKING:
    from lrot_sc.models._time import TimeCourseModel

# What a forbidden transition costs, in mean costs: far above any real cost, and still well resolved in float32.
_FORBIDDING = 50.0


def read_priors(model: TimeCourseModel, inputs: Inputs, adata: AnnData) -> Inputs:
    """Add the priors that the model names."""
    groups = inputs.groups
    if model.growth_key is not None:
        if groups.times is None:
            raise ValueError(f"Growth needs the gaps between the times, but the labels of {groups.key!r} give none.")
        growth = read_growth(adata, model.growth_key, np.isin(inputs.codes, [pair[0] for pair in inputs.pairs]))
        inputs = inputs.extended({"growth": growth[:, None]}, {})
        widest = max(np.ptp(np.log(inputs.of("growth", pair[0]))) * groups.gap(pair) for pair in inputs.pairs)
        if widest > np.log(1e6):
            warn(
                f"By `obs[{model.growth_key!r}]` some cells outgrow others a millionfold. It must be a factor for one "
                f"unit of {groups.key!r}."
            )
    if model.penalties is not None or model.penalty_key is not None:
        codes, penalties = read_penalties(adata, model.penalty_key, model.penalties)
        cost_model = {"penalties": penalties_by_code(penalties)}
        inputs = inputs.extended({"kinds": codes[:, None]}, cost_model, penalties=penalties)
    weight = check_number("clone_penalty", model.clone_penalty, above=0)
    if model.clone_key is None:
        return inputs.extended({}, {}, clone_penalty=weight)
    clones = read_clones(adata, model.clone_key)
    return inputs.extended({"clones": clones}, {"clone_penalty": weight}, clone_penalty=weight)


def add_priors(model: TimeCourseModel, task: Task, inputs: Inputs, pair: Pair) -> Task:
    """Return the task with growth in its weights, and the other priors as a cost."""
    if inputs.has("growth"):
        logs = np.log(inputs.of("growth", pair[0])) * inputs.groups.gap(pair)
        a = np.exp(logs - logs.max()) * (1 if task.a is None else task.a)
        task = replace(task, a=a / a.sum())
    terms: list[Cost] = []
    if inputs.has("kinds"):
        table = _penalty_table(model, _FORBIDDING)
        rows, columns = (inputs.of("kinds", group)[:, 0].astype(int) for group in pair)
        indicators = np.eye(len(table), dtype=np.float32)[rows]
        terms.append(FactoredCost.from_product(torch.from_numpy(indicators), torch.from_numpy(table.T[columns])))
    if inputs.has("clones"):
        barcodes = [inputs.of("clones", group).astype(int) for group in pair]
        count = max(1, *(own.max() + 1 for own in barcodes))
        source, target = (_barcode_matrix(own, count) for own in barcodes)
        terms.append(clone_mismatch(source, target).scaled(model.clone_penalty))
    return replace(task, prior=total(terms)) if terms else task


def forbidden_share(model: TimeCourseModel, plan: Coupling, inputs: Inputs, pair: Pair) -> Details:
    """Return how much of the mass takes forbidden transitions."""
    if not inputs.has("kinds"):
        return {}
    forbidden = np.isinf(_penalty_table(model, np.inf))
    rows, columns = (inputs.of("kinds", group)[:, 0].astype(int) for group in pair)
    sent = plan.pull(np.eye(len(forbidden), dtype=np.float32)[columns])
    return {"forbidden": np.array([sent[forbidden[rows]].sum() / sent.sum()])}


def _penalty_table(model: TimeCourseModel, forbidding: float) -> Array:
    entries = penalties_by_code(model.penalties)
    n_codes = 1 + max(max(source, target) for source, target, _ in entries)
    table = np.zeros((n_codes, n_codes), np.float32)
    for source, target, penalty in entries:
        table[source, target] = forbidding if penalty is None else penalty
    return table


def _barcode_matrix(barcodes: Array, count: int) -> sp.csr_matrix:
    rows, places = np.nonzero(barcodes >= 0)
    return sp.csr_matrix((np.ones(len(rows), np.float32), (rows, barcodes[rows, places])), (len(barcodes), count))
