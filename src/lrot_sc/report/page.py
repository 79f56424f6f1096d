"""Fills the page's template, and writes its paragraph for a paper."""

from __future__ import annotations

import inspect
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
from lrot_sc.io.results import Results
from lrot_sc.mapping.methods import Mixture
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

# What the arguments of `prepare` add to the model, where they are given.
_PRIORS = {
    "tree": "The kinship of cells was read from a lineage tree",
    "barcodes_key": "The kinship of cells was read from their recorded edits",
    "clone_key": "Clone barcodes served as a prior on descent",
    "within": "Cells could descend only from cells with the same value of {}",
    "landmarks": "Landmarks guided the placing of the sections",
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


def _preprocessing(results: Results[Any], method: Method) -> list[str]:
    """Return the sentences that say how the features were made. A graph alone has none."""
    arrays, arguments = results.record.arrays, results.record.arguments
    sentences = [_PREPROCESSING[kind] for kind in dict.fromkeys(arrays.get("values", ())) if kind in _PREPROCESSING]
    joint = arguments.get("joint_attr")
    if "pca_loadings" in arrays:
        n_genes, n_components = arrays["pca_loadings"].shape
        reduced = f"{n_components} principal components of " if n_components < n_genes else ""
        sentences.append(f"Cells were compared by {reduced}{n_genes:,} genes")
    elif isinstance(joint, dict) and joint["attr"] == "obsm":
        sentences.append(f"Cells were compared in the given {joint['key']}")
    elif joint is not None and len(results.store.objects) == 2:
        corrected = ", after a correction for any difference in technology" if isinstance(method, Mixture) else ""
        sentences.append(f"The two data sets were compared by principal components of their shared genes{corrected}")
    if getattr(method, "alpha", 0):
        sentences += [
            f"The {side}'s own features were "
            + (f"the given {place['key']}" if place["attr"] == "obsm" else "principal components of its matrix")
            for side in ("source", "target")
            if isinstance(place := arguments.get(f"{side}_attr"), dict)
        ]
    return sentences + [text.format(arguments[name]) for name, text in _PRIORS.items() if arguments.get(name)]


def _solvers(results: Results[Any], method: Method) -> list[Description]:
    """Return how the plans were found, for a method that leaves that to a solver."""
    if not hasattr(method, "refine"):
        return []
    descriptions = []
    for stored in results.record.solved.values():
        found = stored.diagnostics
        name = found.algorithm if found.algorithm in ("exact", "states") else found.solver
        if algorithm := _ALGORITHMS.get(name):
            kind = "Plans" if stored.form == "sparse" else "Plans of low rank"
            refined = ", and refined to sparse plans between single cells" if method.refine and name != "exact" else ""
            descriptions.append(
                Description(f"{kind} were found by {algorithm.sentence}{refined}", algorithm.references)
            )
    return descriptions


def _paragraph(results: Results[Any], method: Method, passed: pd.Series) -> tuple[str, list[str]]:
    """Return the text and the references. Values that differ between pairs are left to the table."""
    model = description_of(method)
    solvers = _solvers(results, method)
    values = ", ".join(
        f"{field} = {_number(value)}" for field, value in vars(method).items() if isinstance(value, int | float)
    )
    sizes = results.record.sizes if len(results.store.objects) == 2 else [sum(results.record.sizes)]
    sentences = [
        f"We analysed {' and '.join(f'{size:,}' for size in sizes)} cells or spots with lrot-sc {version('lrot-sc')}",
        *_preprocessing(results, method),
        f"{model.sentence} ({type(method).__name__}: {values})",
        *dict.fromkeys(solver.sentence for solver in solvers),
        f"The result passed {passed.sum()} of the package's {len(passed)} checks.",
    ]
    return ". ".join(sentences), list(dict.fromkeys(paper for part in (model, *solvers) for paper in part.references))


def write_report(
    problem: Any, results: Results[Any], path: str | os.PathLike[str], labels: str | None, basis: str | None
) -> Path:
    """Write the page. The file is not touched until the page is complete."""
    view = View.of(results.adata, labels, basis, results.groups.key)
    checks = problem.check()
    method = problem.method
    text, cited = _paragraph(results, method, checks["passed"])
    devices = sorted({stored.diagnostics.device for stored in results.record.solved.values()})
    packages = {name: version(name) for name in ("lrot-sc", "torch", "numpy", "scipy", "anndata", "scanpy")}
    environment = Environment(loader=PackageLoader("lrot_sc.report", "."), autoescape=True, undefined=StrictUndefined)
    environment.filters["number"] = _number
    page = environment.get_template("page.html").render(
        title=title(results),
        checks=list(checks.itertuples()),
        failed=list(checks[~checks["passed"]].itertuples()),
        findings=findings(problem, results, view),
        summary=_narrow_parts(formatted(results).head(_MAX_ROWS).astype(str)),
        n_pairs=len(results.pairs),
        reading=_texts(_inputs(problem, results)),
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


def _inputs(problem: Any, results: Results[Any]) -> dict[str, Any]:
    """Return the arguments of `prepare` that were used, and what the expression was read as."""
    record = results.record
    cells = dict(zip(record.groups.labels, record.sizes, strict=True)) if record.has_pairs else sum(record.sizes)
    kinds = {"values were read as": ", ".join(record.arrays["values"])} if "values" in record.arrays else {}
    public = inspect.signature(problem.prepare).parameters
    given = {name: value for name, value in record.arguments.items() if name in public and value is not None}
    if "tree" in given:
        given["tree"] = f"{len(given['tree']['parents']):,} nodes"
    return {"cells": cells} | kinds | given


def _texts(values: dict[str, Any]) -> dict[str, str]:
    return {name: _truncated(_text(value)) for name, value in values.items()}


def _truncated(text: str) -> str:
    return text if len(text) <= _MAX_CHARACTERS else f"{text[:_MAX_CHARACTERS]}\u2026"


def _text(value: Any) -> str:
    if isinstance(value, dict) and isinstance(value.get("attr"), str):
        return f"{value['attr']}[{value['key']!r}]" if "key" in value else str(value["attr"])
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_text(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
