"""Gene trends, tuning curves, a solver's history and the regularisation path."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lrot_sc._utils.validation import MissingKeyError, check_choice
from lrot_sc.io.groups import Label
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.path import RegularizationPath
from lrot_sc.pl._style import (
    axes,
    default_palette,
    label_colors,
    label_legend,
    open_frame,
    panels,
    plain,
    plot,
    results_of,
    side_legend,
    tick_names,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_AXIS_LETTERS = 30  # about as many as fit along a panel's time axis


@plot
def gene_trends(
    problem: Any,
    genes: str | Iterable[str],
    key: str,
    end_states: Iterable[Any] | None = None,
    *,
    target: Label | None = None,
    layer: str | None = None,
    use_raw: bool | None = False,
    ax: Sequence[Axes] | Axes | None = None,
) -> list[Axes]:
    """Draw each gene's mean among the ancestors of each end state, with a band of two standard errors.

    Parameters
    ----------
    problem
        A solved time course.
    genes
        One gene or several.
    target
        The time of the end states; by default the last.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.gene_trends(tp, ["A_driver_0", "B_driver_0"], "cell_type")
    """
    table = problem.gene_trends(genes, key, end_states, target=target, layer=layer, use_raw=use_raw)
    groups = results_of(problem).groups
    names, states, times = (list(table[column].unique()) for column in ("gene", "end_state", "time"))
    places = [groups.find(time) if groups.times is None else groups.times[groups.find(time)] for time in times]
    found = panels(ax, len(names), (3.4, 2.8), columns=4)
    colors = label_colors(problem.adata, key, states)
    for panel, gene in zip(found, names, strict=True):
        for state, color in zip(states, colors, strict=True):
            trend = table[(table["gene"] == gene) & (table["end_state"] == state)]
            mean = trend["mean"].to_numpy()
            band = 2 * trend["standard_error"].to_numpy()
            panel.plot(places, mean, color=color, marker="o", markersize=3)
            panel.fill_between(places, mean - band, mean + band, color=color, alpha=0.2, linewidth=0)
        _label_times(panel, places, times)
        panel.set(title=plain(gene), xlabel=plain(groups.key))
        open_frame(panel)
    found[0].set_ylabel("mean expression in ancestors")
    label_legend(found[min(len(found), 4) - 1], states, colors, "end state")
    return found


def _label_times(ax: Axes, places: Sequence[float], times: Sequence[Label]) -> None:
    """Name the times along a panel, and turn the names if they would run into each other."""
    names = [plain(time) for time in times]
    ax.set_xticks(places, names)
    if len(names) * (max(map(len, names)) + 1) > _MAX_AXIS_LETTERS:
        ax.tick_params("x", labelrotation=90)


@plot
def tuning(table: pd.DataFrame, *, x: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the scores that ``tune`` returned, a line for each setting of the other arguments. A star marks the best.

    Parameters
    ----------
    table
        The result of a problem's ``tune``.
    x
        The argument along the axis; by default the first.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.tuning(scores)
    """
    if "score" not in table:
        raise MissingKeyError("score", "the table, which must come from `tune`", table.columns)
    arguments = list(table.columns[: table.columns.get_loc("score")])
    x = arguments[0] if x is None else x
    if x not in arguments:
        raise MissingKeyError(x, "the tuned arguments", arguments)
    ax = axes(ax, (5.5, 3.4))
    others = [name for name in arguments if name != x]
    places, values = pd.factorize(table[x].map(plain))
    scores = table.assign(place=places)
    for setting, rows in scores.groupby(others, sort=False, dropna=False) if others else [((), scores)]:
        label = ", ".join(f"{name} = {plain(value)}" for name, value in zip(others, setting, strict=True))
        ax.plot(rows["place"], rows["score"], marker="o", label=label)
    best = scores[scores["best"]]
    ax.scatter(best["place"], best["score"], marker="*", s=200, color="black", zorder=3, label="best")
    ax.set_xticks(range(len(values)), values)
    ax.set(xlabel=x, ylabel="held-out score (higher is better)")
    side_legend(ax)
    open_frame(ax)
    return ax


@plot
def regularization_path(
    path: RegularizationPath, *, side: str = "target", labels: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw each cell's transported mass, relative to its weight, as the penalty on the marginals grows.

    At a low penalty, cells without a close partner are left out. At a high one, every cell transports its whole weight.

    Parameters
    ----------
    path
        From :func:`lrot_sc.solvers.regularization_path`.
    side
        ``"source"`` or ``"target"``.
    labels
        A label for each cell of that side, to draw one line for each label. By default each cell has a line.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.regularization_path(path)
    """
    check_choice("side", side, ["source", "target"])
    index = int(side == "target")
    knots = path.lambdas[path.lambdas > 0]
    low, high = (knots[0] / 1.5, 10 * knots[-1]) if len(knots) else (1, 10)
    lambdas = np.geomspace(low, high, 80)
    weights = path.at(np.inf).marginals[index]
    masses = np.array([path.at(lam).marginals[index] for lam in lambdas])
    groups = pd.Categorical([] if labels is None else labels)
    if labels is not None and len(groups) != len(weights):
        raise ValueError(f"`labels` must have one entry for each of the {len(weights)} {side} cells.")
    ax = axes(ax, (5.5, 3.4))
    if labels is None:
        ax.plot(lambdas, masses[:, weights > 0] / weights[weights > 0], color="tab:blue", alpha=0.25, linewidth=0.7)
    else:
        names = groups.remove_unused_categories().categories
        colors = default_palette(len(names))
        for name, color in zip(names, colors, strict=True):
            ax.plot(lambdas, masses[:, groups == name].sum(1) / (weights[groups == name].sum() or 1), color=color)
        label_legend(ax, names, colors)
    ax.set(xscale="log", xlabel="penalty on the marginals, \u03bb", ylabel=f"transported mass / {side} weight")
    open_frame(ax)
    return ax


@plot
def convergence(problem: Any, *, quantity: str = "objective", ax: Axes | None = None) -> Axes:
    """Draw the solver's history, a line for each pair. A line ends in a dot if it converged, and in a cross if not.

    Parameters
    ----------
    problem
        A solved problem, or a plan from :func:`lrot_sc.solve`.
    quantity
        A key of the history, such as ``"objective"`` or ``"marginal_error"``.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.convergence(tp)
    """
    if isinstance(problem, Coupling):
        runs, key = {} if problem.diagnostics is None else {"plan": problem.diagnostics}, None
    else:
        record = results_of(problem).record
        key = record.groups.key if record.has_pairs else None
        labels = {pair: record.groups.pair_name(pair) if record.has_pairs else "fit" for pair in record.pairs}
        runs = {name: record.solved[pair].diagnostics for pair, name in labels.items() if pair in record.solved}
    if not runs:
        raise ValueError("There is no history to draw: solve the problem first. A chain of plans has none of its own.")
    for run in runs.values():
        if quantity not in run.history:
            raise MissingKeyError(quantity, "the solver's history", run.history)
    ax = axes(ax, (6, 3.4))
    lines = []
    for run in runs.values():
        values = run.history[quantity]
        values = values[~np.isnan(values)]
        lines += ax.plot(np.arange(1, len(values) + 1), values, marker="o" if run.converged else "X", markevery=[-1])
    ax.set(xlabel="iteration", ylabel=quantity.replace("_", " "))
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if quantity != "objective" and any((run.history[quantity] > 0).any() for run in runs.values()):
        ax.set_yscale("log", nonpositive="mask")
    names = tick_names(name + ("" if run.converged else " (not converged)") for name, run in runs.items())
    side_legend(ax, lines, names, title=key)
    open_frame(ax)
    return ax
