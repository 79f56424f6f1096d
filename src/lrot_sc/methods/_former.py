"""Which of today's methods a stored one stands for. Formats 1 and 2 kept the options of `solve` in place of one."""

from typing import Any

import numpy as np

from lrot_sc.methods._base import METHODS, Details, Method, field_names
from lrot_sc.storage._record import Record


def is_retired(options: dict[str, Any]) -> bool:
    """Whether a plan comes from a default that chose its own options, by rules that are gone."""
    return "chosen" in options or options.get("method") == "DriftAndGrowth"


def former_method(options: dict[str, Any], record: Record) -> Method:
    """Return the method that these options meant. A retired default is taken for today's."""
    if options.get("method") == "DriftAndGrowth":
        return METHODS["LatentTransport"](seed=options["seed"])
    if record.problem == "GraphPartitionProblem":
        default = "Domains" if "features" in record.cell_arrays else "Communities"
        name = default if is_retired(options) else "BlockModel"
    elif is_retired(options):
        name = "Mixture" if record.problem in ("MappingProblem", "TranslationProblem") else "LatentTransport"
    elif "coordinates" in record.cell_arrays:
        name = "Alignment"
    else:
        name = "GromovWasserstein" if record.problem == "TranslationProblem" else "Transport"

    kind = METHODS[name]
    values = options["extra"] | ({"seed": options["seed"]} if is_retired(options) else record.arguments | options)
    return kind(**{name: values[name] for name in field_names(kind()) if name in values})


def columns_of_retired(details: Details, method: dict[str, Any] | None) -> dict[str, Any]:
    """Return what the summary showed of a retired default's choices."""
    if method is not None:
        columns = {name: method[name] for name in ("tau_a", "tau_b", "epsilon")}
        return columns | {"drift": np.linalg.norm(details["drift"])}
    if "taus" in details:
        tau_a, tau_b = details["taus"]
        drift = np.linalg.norm(details["drift"])
        return {"tau_a": tau_a, "tau_b": tau_b, "epsilon": details["epsilon"][0], "drift": drift}
    of_mappings = "n_partners", "epsilon", "tau_a", "centring", "smoothing", "translated", "held_out_score"
    return {name: details[name][0] for name in (*of_mappings, "resolution", "stability") if name in details}
