"""How each plan was solved, as a table."""

import html
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc.base.method import Details, Method, decode, summary_columns
from lrot_sc.io.data import Arguments
from lrot_sc.io.groups import Pair
from lrot_sc.io.results import Results
from lrot_sc.ot.solve import is_uninformative

# These columns span orders of magnitude. The others are shown with two decimals.
_FORMATS = {"cost": ".4g", "tau_a": ".2g", "tau_b": ".2g", "tau": ".2g", "epsilon": ".2g", "drift": ".3g"}


def summary(results: Results[Arguments]) -> pd.DataFrame:
    """Return a row for each plan."""
    table = pd.DataFrame([_row(results, pair) for pair in results.pairs])
    table = table.astype({"rank": "Int64", "unmatched": "Int64"})
    if "values" in results.record.arrays:
        table["values"] = " / ".join(dict.fromkeys(results.record.arrays["values"]))
    groups = results.groups
    if not results.record.has_pairs:
        counts = {"n_source": f"n_{groups.labels[0]}", "n_target": f"n_{groups.labels[1]}"}
        return table.drop(columns=["source", "target"]).rename(columns=counts)
    table.attrs = {
        "group_key": groups.key,
        "groups": groups.labels,
        "times": groups.times,
        "directed": results.directed,
    }
    if results.has("coordinates"):
        table.attrs["coordinates_key"] = results.key_of("coordinates")
    return table


def as_text(results: Results[Arguments]) -> str:
    """Return the summary for a terminal."""
    return "\n".join([title(results), *_verdict(results), formatted(results).to_string(index=False)])


def as_html(results: Results[Arguments]) -> str:
    """Return the summary for a notebook."""
    table = formatted(results).to_html(index=False, border=0)
    verdict = "".join(f"<br>{html.escape(line)}" for line in _verdict(results))
    # The classes keep a notebook from typesetting labels that hold a dollar sign.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(title(results))}</b>{verdict}{table}</div>'


def _verdict(results: Results[Arguments]) -> list[str]:
    """Return the outcome of the checks that `solve` ran, and the advice of those that failed."""
    checks = results.record.checks or []
    advice = [text for _, _, _, passed, text, *_ in checks if not passed]
    return [f"Passed {len(checks) - len(advice)} of {len(checks)} quick checks.", *advice] if checks else []


def _row(results: Results[Arguments], pair: Pair) -> dict[str, Any]:
    source, target = (results.groups.labels[group] for group in pair)
    n_source, n_target = (results.record.sizes[group] for group in pair)
    row: dict[str, Any] = {"source": source, "target": target, "n_source": n_source, "n_target": n_target}
    row |= {"rank": None, "cost": np.nan, "unmatched": None, "seconds": np.nan, "state": "not solved"}
    stored = results.record.solved.get(pair)
    if stored is None:
        return row
    n_target = n_target if results.record.has_pairs else stored.arrays["latent"].shape[1]
    found = stored.diagnostics
    if not results.is_intact(pair):
        state = "changed"
    elif not found.converged:
        state = "not converged"
    else:
        state = "uninformative" if is_uninformative(found, (n_source, n_target)) else "converged"
    row |= {"n_target": n_target, "rank": stored.rank if stored.form != "sparse" else None, "cost": found.cost}
    row |= {"unmatched": found.n_unmatched, "seconds": found.seconds, "state": state}
    row |= summary_columns(stored) | job_columns(results.arguments, decode(stored.method), stored.arrays)
    return row | {"algorithm": found.algorithm or found.solver}


@singledispatch
def job_columns(arguments: Arguments, method: Method, details: Details) -> dict[str, Any]:
    """Return what a job adds to the columns of a method that serves several jobs."""
    return {}


def title(results: Results[Arguments]) -> str:
    """Return the problem's class, and what its groups are."""
    has_own_groups = len(results.store.objects) == 1 and results.record.has_pairs
    return f"{results.arguments.problem} over {results.groups.key!r}" if has_own_groups else results.arguments.problem


def formatted(results: Results[Arguments]) -> pd.DataFrame:
    """Return the summary with its numbers as text."""
    table = summary(results)
    shown = table.astype(object)
    for name in table.columns.drop(["source", "target"], errors="ignore"):
        spec = _FORMATS.get(name, ".2f") if pd.api.types.is_float_dtype(table[name]) else ""
        shown[name] = ["" if pd.isna(value) else format(value, spec) for value in table[name]]
    shown.loc[table["rank"].isna() & table["cost"].notna(), "rank"] = "full"
    return shown
