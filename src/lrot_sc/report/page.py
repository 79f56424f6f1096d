"""Fills the page's template, and writes its paragraph for a paper."""

from __future__ import annotations

import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from lrot_sc.base import references
from lrot_sc.base.method import Description, Method, description_of
from lrot_sc.base.summary import formatted, title
from lrot_sc.io.record import Record
from lrot_sc.io.results import Results
from lrot_sc.report.findings import findings
from lrot_sc.report.view import View

# The summary is cut to this many rows, and an argument's value to this many characters.
_MAX_ROWS = 300
_MAX_CHARACTERS = 300
# This many of its columns fit the page, beside those of the pair.
_MAX_COLUMNS = 8

# What was done to the expression, by what it was read as.
_PREPROCESSING = {
    "counts": "Counts were scaled to a common total for each cell and log-transformed",
    "log_counts": "Logged counts were scaled to a common total for each cell",
    "normalized": "Normalised expression was log-transformed",
    "log_normalized": "The expression was log-normalised already",
    "mixed": "Samples in different forms were brought onto one log-normalised scale",
}

# How to describe and cite each solver, by its name in a plan's diagnostics.
_ALGORITHMS = {
    "auto": Description(
        "annealed alternating transport to latent states", [references.LOW_RANK, references.UNBALANCED]
    ),
    "lot": Description("low-rank Sinkhorn factorisation", [references.LOW_RANK, references.UNBALANCED]),
    "frlc": Description("factor relaxation with latent coupling", [references.LATENT_COUPLING]),
    "sinkhorn": Description("Sinkhorn's algorithm", [references.SINKHORN]),
    "mm": Description("multiplicative updates", [references.REGRESSION]),
    "exact": Description("the network simplex", []),
}


def _preprocessing(record: Record) -> str:
    """Return the sentences that say how the features were made. A graph alone has none."""
    kinds = [kind for kind in dict.fromkeys(record.arrays.get("values", ())) if kind in _PREPROCESSING]
    text = "".join(f"{_PREPROCESSING[kind]}. " for kind in kinds)
    if "pca_loadings" in record.arrays:
        n_genes, n_components = record.arrays["pca_loadings"].shape
        reduced = f"{n_components} principal components of " if n_components < n_genes else ""
        text += f"Cells were compared by {reduced}{n_genes:,} genes. "
    places = [place for name in ("joint_attr", "source_attr", "target_attr") if (place := record.arguments.get(name))]
    embeddings = [place["key"] for place in places if isinstance(place, dict) and place["attr"] == "obsm"]
    return text + (
        f"Cells were compared in the given {' and '.join(dict.fromkeys(embeddings))}. " if embeddings else ""
    )


def _paragraph(method: Method, record: Record, n_checks: int, n_passed: int) -> tuple[str, list[str]]:
    """Return the text and the references. Values that differ between pairs are left to the table."""
    model, cited = description_of(method)
    values = ", ".join(
        f"{field} = {value:.3g}" if isinstance(value, float) else f"{field} = {value}"
        for field, value in vars(method).items()
        if isinstance(value, int | float)
    )
    text = f"We analysed {sum(record.sizes):,} cells or spots with lrot-sc {version('lrot-sc')}. "
    text += f"{_preprocessing(record)}{model} ({type(method).__name__}: {values}). "
    if hasattr(method, "refine"):
        ran = {(pair.diagnostics.algorithm or pair.diagnostics.solver, pair.form) for pair in record.solved.values()}
        for name, form in sorted(ran):
            if algorithm := _ALGORITHMS.get(name):
                kind = "between single cells" if form == "sparse" else "of low rank"
                refined = ", and refined on a sparse support" if method.refine and name != "exact" else ""
                text += f"Plans {kind} were found by {algorithm.sentence}{refined}. "
                cited = [*cited, *algorithm.references]
    return f"{text}The result passed {n_passed} of the package's {n_checks} checks.", list(dict.fromkeys(cited))


def write_report(
    problem: Any, results: Results[Any], path: str | os.PathLike[str], labels: str | None, basis: str | None
) -> Path:
    """Write the page. The file is not touched until the page is complete."""
    view = View.of(results.adata, labels, basis, results.groups.key)
    checks = problem.check()
    method = problem.method
    record = results.record
    text, cited = _paragraph(method, record, len(checks), checks["passed"].sum())
    devices = sorted({stored.diagnostics.device for stored in record.solved.values()})
    packages = {name: version(name) for name in ("lrot-sc", "torch", "numpy", "scipy", "anndata", "scanpy")}
    environment = Environment(loader=PackageLoader("lrot_sc.report", "."), autoescape=True, undefined=StrictUndefined)
    environment.filters["number"] = _number
    page = environment.get_template("page.html").render(
        title=title(results),
        checks=list(checks.itertuples()),
        failed=list(checks[~checks["passed"]].itertuples()),
        findings=findings(problem, results, view),
        summary=_narrow_parts(formatted(results).head(_MAX_ROWS)),
        n_pairs=len(results.pairs),
        reading=_texts(_inputs(results)),
        method=type(method).__name__,
        fields=_texts(vars(method)),
        versions=packages | {"Python": platform.python_version(), "device": ", ".join(devices)},
        paragraph=text,
        references=cited,
    )
    path = Path(path)
    path.write_text(page, encoding="utf-8")
    return path


def _narrow_parts(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Divide a table's columns so that each part fits the page. Every part starts with the pair."""
    pair = [name for name in ("source", "target") if name in table]
    others = list(table.columns.drop(pair))
    return [table[pair + others[start : start + _MAX_COLUMNS]] for start in range(0, len(others), _MAX_COLUMNS)]


def _number(value: Any) -> Any:
    """Return a number to three digits, and anything else as it is."""
    return value if not isinstance(value, float) else "" if pd.isna(value) else f"{value:.3g}"


def _inputs(results: Results[Any]) -> dict[str, Any]:
    """Return the arguments of `prepare` that were used, and what the expression was read as."""
    record = results.record
    cells = dict(zip(record.groups.labels, record.sizes, strict=True)) if record.has_pairs else sum(record.sizes)
    kinds = {"values were read as": ", ".join(record.arrays["values"])} if "values" in record.arrays else {}
    return {"cells": cells} | kinds | {name: value for name, value in record.arguments.items() if value is not None}


def _texts(values: dict[str, Any]) -> dict[str, str]:
    return {name: _truncated(_text(value)) for name, value in values.items()}


def _truncated(text: str) -> str:
    return text if len(text) <= _MAX_CHARACTERS else f"{text[:_MAX_CHARACTERS]}\u2026"


def _text(value: Any) -> str:
    if isinstance(value, dict) and isinstance(value.get("attr"), str):
        return f"{value['attr']}[{value['key']!r}]" if "key" in value else str(value["attr"])
    if isinstance(value, dict):
        return "; ".join(f"{_text(name)}: {_text(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)
