"""What the plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plain(label: object) -> str:
    """Return a user's label such that matplotlib draws it as it is, not as a formula."""
    return str(label).replace("$", r"\$")


def open_frame(ax: Axes) -> None:
    """Remove the top and right lines, and the grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(False)
