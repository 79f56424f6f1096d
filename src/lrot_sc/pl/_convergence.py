"""A solver's history."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.docstrings import documented
from lrot_sc.couplings import Coupling
from lrot_sc.pl._style import axes, open_frame, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(PLOT)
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
        runs = {} if problem.diagnostics is None else {"plan": problem.diagnostics}
    else:
        runs = {}
        for (source, target), state in zip(problem.pairs, problem.summary()["state"], strict=True):
            if state != "not solved":
                plan = problem[source, target] if hasattr(problem, "__getitem__") else problem.coupling
                runs[f"{source} -> {target}"] = plan.diagnostics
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
    ax.set(xlabel="step", ylabel=quantity.replace("_", " "))
    ax.xaxis.get_major_locator().set_params(integer=True)
    if quantity != "objective" and any((run.history[quantity] > 0).any() for run in runs.values()):
        ax.set_yscale("log", nonpositive="mask")
    names = [plain(name) + ("" if run.converged else " (not converged)") for name, run in runs.items()]
    ax.legend(lines, names, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    open_frame(ax)
    return ax
