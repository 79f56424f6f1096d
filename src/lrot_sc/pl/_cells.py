"""Descendants, ancestors and growth on an embedding or in space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice
from lrot_sc.pl._scatter import read_basis, scatter, shown_rows
from lrot_sc.pl._style import axes, panels, plain
from lrot_sc.prepare._groups import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def push(
    problem: Any,
    source: Label,
    target: Label,
    data: Any = None,
    *,
    subset: Any = None,
    basis: str = "umap",
    cmap: str = "viridis",
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw some cells and their descendants, a panel for each time, coloured by mass over the time's mean.

    Parameters
    ----------
    problem
        A solved problem with groups.
    source, target, data, subset
        As in :meth:`lrot_sc.TemporalProblem.push`, for one column of values.
    basis
        A key of ``adata.obsm``, with or without its ``"X_"``. With ``"spatial"`` in its name, a panel shows
        only its own time.
    cmap
        A matplotlib colour map.
    ax
        Axes to draw on, one for each time.
    """
    return _carried(problem, problem._route(source, target), data, subset, True, basis, cmap, ax)


def pull(
    problem: Any,
    source: Label,
    target: Label,
    data: Any = None,
    *,
    subset: Any = None,
    basis: str = "umap",
    cmap: str = "viridis",
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw some cells of `target` and their ancestors. The arguments are those of :func:`push`."""
    return _carried(problem, problem._route(source, target), data, subset, False, basis, cmap, ax)


def growth(problem: Any, *, quantity: str = "posterior", basis: str = "umap", ax: Axes | None = None) -> Axes:
    """Draw a column of :meth:`lrot_sc.TemporalProblem.growth`. Cells of the last time are grey.

    Parameters
    ----------
    problem
        A solved time course.
    quantity
        ``"posterior"``, ``"prior"``, ``"offspring"`` or ``"extinction"``.
    basis
        A key of ``adata.obsm``, with or without its ``"X_"``.
    ax
        The axes to draw on.
    """
    check_choice("quantity", quantity, ["posterior", "prior", "offspring", "extinction"])
    adata, points = problem.adata, read_basis(problem.adata, basis)
    rows = np.sort(np.concatenate([problem._rows(group) for group in {pair[0] for pair in problem._record().pairs}]))
    values = np.zeros(adata.n_obs)
    values[rows] = problem.growth()[quantity]
    style: dict[str, Any] = {"cmap": "magma_r", "vmin": 0, "vmax": 1}
    if quantity != "extinction":
        values = np.log2(np.maximum(values, 1e-3))
        limit = max(float(np.quantile(np.abs(values[rows]), 0.98)), 0.1)
        style = {"cmap": "coolwarm", "vmin": -limit, "vmax": limit}
    ax, rows = axes(ax, (5.5, 4.2)), shown_rows(rows)
    size = _backdrop(ax, adata, points)
    label = {"extinction": "chance of no descendant", "offspring": "log2 offspring"}.get(
        quantity, f"log2 {quantity} growth"
    )
    scatter(ax, points[rows], adata, values, rows, label=label, s=size, **style)
    return ax


def _carried(
    problem: Any,
    route: list[int],
    data: Any,
    subset: Any,
    forward: bool,
    basis: str,
    cmap: str,
    ax: Sequence[Axes] | None,
) -> list[Axes]:
    adata, points = problem.adata, read_basis(problem.adata, basis)
    parts = problem._along(route, data, subset, True, forward=forward)[:: 1 if forward else -1]
    if parts[0][1].ndim != 1:
        raise ValueError("This gives a result for each label. Pick one, or a few together, with `subset`.")
    values = np.zeros(adata.n_obs)
    for rows, part in parts:
        values[rows] = part.to_numpy() * len(rows)
    top = max(float(np.quantile(values[values > 0], 0.98)), 1e-9) if values.any() else 1.0
    found = panels(ax, len(route), (3, 2.9))
    for panel, group, (rows, _) in zip(found, route, parts, strict=True):
        style = {} if "spatial" in basis else {"s": _backdrop(panel, adata, points)}
        rows = shown_rows(rows)
        rows = rows[np.argsort(values[rows], kind="stable")]
        scatter(
            panel,
            points[rows],
            adata,
            values,
            rows,
            legend=group == route[-1],
            label="mass over the mean",
            cmap=cmap,
            vmin=0,
            vmax=top,
            **style,
        )
        panel.set_title(plain(f"{problem._groups.key} {problem._groups.labels[group]}"))
    return found


def _backdrop(ax: Axes, adata: AnnData, points: Array) -> float:
    """Draw all cells in grey, and return the size of their dots."""
    rows = shown_rows(np.arange(adata.n_obs), 50_000)
    size = float(np.clip(30_000 / len(rows), 0.6, 20))
    ax.scatter(points[rows, 0], points[rows, 1], s=size, c="0.88", linewidths=0, rasterized=True)
    return size
