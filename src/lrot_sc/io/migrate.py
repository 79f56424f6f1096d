"""Reads what earlier releases stored. No other file knows their formats.

| Format | What differs from today's |
|---|---|
| 1 | no checksums of the plans or of a borrowed embedding; a translation never scaled its rows, and does not say so |
| 1 and 2 | the arguments of `solve` in place of a method; only the total of the log scale |
| 2 and 3 | plans of default methods that are gone. They are marked "is_retired", and today's default stands in |
| 3 | a check has no question |
| 1 to 3 | a mapping stores more arrays, and its "features" are uncorrected. The questions read them as they are |
"""

import json
from typing import Any

import numpy as np

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc.ot.coupling import Diagnostics
from lrot_sc.ot.low_rank_plans import LatentPlan
from lrot_sc.ot.plans import Plan

# A plan without a checksum is compared with its diagnostics, which are only this accurate.
_DIAGNOSTICS_TOLERANCE = 0.02


def migrated_pair(pair: dict[str, Any], arrays: dict[str, Array], problem: dict[str, Any]) -> dict[str, Any]:
    """Return a pair's JSON part in today's form, given its arrays and the JSON part of its problem."""
    options = pair["options"]
    if options.get("method") == "DriftAndGrowth":
        columns = {name: pair["method"][name] for name in ("tau_a", "tau_b", "epsilon")}
        columns["drift"] = float(np.linalg.norm(arrays["drift"]))
        return pair | _retired({"method": "LatentTransport", "seed": options["seed"]}, columns)
    if "method" in options:
        return pair

    relaxed_targets = options["tau_b"] < 1 or "tau_b" in options.get("chosen", ())
    pair = {"relaxed_targets": relaxed_targets} | pair
    if "chosen" in options:
        method = options["extra"] | {"method": _todays_default(problem), "seed": options["seed"]}
        return pair | _retired(method, _chosen_values(arrays))
    method = options["extra"] | problem["arguments"] | options | {"method": _named_method(problem)}
    return pair | {"options": method, "method": method}


def migrated_details(arrays: dict[str, Array], problem: dict[str, Any]) -> dict[str, Array]:
    """Return a pair's arrays in today's form."""
    return {"normalized": np.array([False])} | arrays if problem["problem"] == "TranslationProblem" else arrays


def migrated_checks(rows: list[list[Any]] | None) -> list[list[Any]] | None:
    """Return the rows of the checks in today's form. Older ones have no question, and do not say which way is good."""
    return rows and [[*row, "", ""][:7] for row in rows]


def migrated_arrays(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return a problem's arrays in today's form."""
    if "pca_target_sum" not in arrays:
        return arrays
    total = float(arrays.pop("pca_target_sum")[0])
    scale = {"reading": {"kind": "counts" if total else "other"}, "total": total, "is_common": True}
    return arrays | {"scale": np.array([json.dumps(scale)], object)}


def agrees_with_diagnostics(plan: Plan, diagnostics: Diagnostics) -> bool:
    """Whether a plan that has no checksum can be the one that was solved."""
    if not isinstance(plan, LatentPlan):
        return abs(plan.dependence() - diagnostics.dependence) <= _DIAGNOSTICS_TOLERANCE * (1 + diagnostics.dependence)
    if isinstance(plan.q, LazyMatrix) or not diagnostics.converged:
        return True
    gap = (plan.q.sum(0) - plan.latent.sum(1)).abs().sum() + (plan.r.sum(0) - plan.latent.sum(0)).abs().sum()
    return bool(gap <= _DIAGNOSTICS_TOLERANCE * plan.latent.sum())


def _retired(method: dict[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
    marked = method | {"is_retired": True, "columns": columns}
    return {"options": marked, "method": marked}


def _todays_default(problem: dict[str, Any]) -> str:
    if problem["problem"] == "GraphPartitionProblem":
        return "Domains" if "features" in problem["cell_arrays"] else "Communities"
    return "Mixture" if problem["problem"] in ("MappingProblem", "TranslationProblem") else "LatentTransport"


def _named_method(problem: dict[str, Any]) -> str:
    if problem["problem"] == "GraphPartitionProblem":
        return "BlockModel"
    if "coordinates" in problem["cell_arrays"]:
        return "Alignment"
    return "GromovWasserstein" if problem["problem"] == "TranslationProblem" else "Transport"


def _chosen_values(arrays: dict[str, Array]) -> dict[str, Any]:
    """Return what the summary showed of a retired default's choices."""
    if "taus" in arrays:
        values = *arrays["taus"], arrays["epsilon"][0], np.linalg.norm(arrays["drift"])
        return dict(zip(("tau_a", "tau_b", "epsilon", "drift"), map(float, values), strict=True))
    of_mappings = "n_partners", "epsilon", "tau_a", "centring", "smoothing", "translated", "held_out_score"
    return {name: arrays[name][0].item() for name in (*of_mappings, "resolution", "stability") if name in arrays}
