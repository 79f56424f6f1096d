"""Puts prior knowledge into a time course's tasks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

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
from lrot_sc.prepare._priors import read_clones, read_growth, read_penalties
from lrot_sc.problems._inputs import Inputs
from lrot_sc.solvers._scaled import Task
from lrot_sc.storage._record import Pair

_FORBIDDING = 50.0  # in mean costs


def with_priors(inputs: Inputs, adata: AnnData, arguments: Mapping[str, Any]) -> Inputs:
    """Add the priors that the arguments of `prepare` name."""
    if arguments["growth_key"] is not None:
        if inputs.groups.times is None:
            raise ValueError(
                f"Growth needs the gaps between the times, but the labels of {inputs.groups.key!r} give none."
            )
        growth = read_growth(adata, arguments["growth_key"], np.isin(inputs.codes, [pair[0] for pair in inputs.pairs]))
        inputs = inputs.extended({}, {"growth": growth[:, None]}, {})
        widest = max(np.ptp(np.log(inputs.of("growth", pair[0]))) * inputs.groups.gap(pair) for pair in inputs.pairs)
        if widest > np.log(1e6):
            warn(
                f"By `obs[{arguments['growth_key']!r}]` some cells outgrow others a millionfold. It must be a factor "
                f"for one unit of {inputs.groups.key!r}."
            )
    if arguments["penalties"] is not None or arguments["penalty_key"] is not None:
        codes, by_code, by_label = read_penalties(adata, arguments["penalty_key"], arguments["penalties"])
        inputs = inputs.extended({"penalties": by_label}, {"kinds": codes[:, None]}, {"penalties": by_code})
    weight = {"clone_penalty": check_number("clone_penalty", arguments["clone_penalty"], above=0)}
    if arguments["clone_key"] is None:
        return inputs.extended(weight, {}, {})
    return inputs.extended(weight, {"clones": read_clones(adata, arguments["clone_key"])}, weight)


def add_priors(task: Task, inputs: Inputs, pair: Pair) -> Task:
    """Return the task with growth in its weights, and the other priors as a cost."""
    if "growth" in inputs.cell_arrays:
        logs = np.log(inputs.of("growth", pair[0])) * inputs.groups.gap(pair)
        a = np.exp(logs - logs.max()) * (1 if task.a is None else task.a)
        task = replace(task, a=a / a.sum())
    terms: list[Cost] = []
    if "kinds" in inputs.cell_arrays:
        table = _penalty_table(inputs, _FORBIDDING)
        rows, columns = (inputs.of("kinds", group)[:, 0] for group in pair)
        terms.append(
            FactoredCost.from_product(
                torch.from_numpy(np.eye(len(table), dtype=np.float32)[rows]), torch.from_numpy(table.T[columns])
            )
        )
    if "clones" in inputs.cell_arrays:
        count = max(1, inputs.cell_arrays["clones"].max() + 1)
        source, target = (_barcode_matrix(inputs.of("clones", group), count) for group in pair)
        terms.append(clone_mismatch(source, target)._scaled(inputs.cost_model["clone_penalty"]))
    return replace(task, prior=total(terms)) if terms else task


def forbidden_share(plan: Coupling, inputs: Inputs, pair: Pair) -> dict[str, Array]:
    """Return, as a detail to store, how much of the mass takes forbidden transitions."""
    if "kinds" not in inputs.cell_arrays:
        return {}
    forbidden = np.isinf(_penalty_table(inputs, np.inf))
    rows, columns = (inputs.of("kinds", group)[:, 0] for group in pair)
    sent = plan.pull(np.eye(len(forbidden), dtype=np.float32)[columns])
    return {"forbidden": np.array([sent[forbidden[rows]].sum() / sent.sum()])}


def _penalty_table(inputs: Inputs, forbidding: float) -> Array:
    entries = inputs.cost_model["penalties"]
    table = np.zeros((max(max(entry[:2]) for entry in entries) + 1,) * 2, np.float32)
    for source, target, penalty in entries:
        table[source, target] = forbidding if penalty is None else penalty
    return table


def _barcode_matrix(barcodes: Array, count: int) -> sp.csr_matrix:
    rows, places = np.nonzero(barcodes >= 0)
    return sp.csr_matrix((np.ones(len(rows), np.float32), (rows, barcodes[rows, places])), (len(barcodes), count))
