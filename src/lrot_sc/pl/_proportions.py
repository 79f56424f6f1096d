"""The shares of cell types across a section."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.docstrings import documented
from lrot_sc._core.sizes import SHOWN_GROUPS
from lrot_sc.pl._scatter import read_basis, scatter, shown_rows
from lrot_sc.pl._style import panels, plain
from lrot_sc.prepare._fields import field

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(PLOT)
def proportions(
    section: AnnData,
    key: str,
    types: str | Sequence[str] | None = None,
    *,
    basis: str = "spatial",
    cmap: str = "viridis",
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw a panel for each cell type, with its share of the cells in each spot.

    Parameters
    ----------
    section
        The section, or one of several.
    key
        The `key_added` of :meth:`lrot_sc.MappingProblem.proportions`.
    types
        The cell types to draw; by default the 12 most frequent.
    basis
        The key of ``section.obsm`` with the coordinates.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.proportions(section, "shares")
    """
    table = pd.DataFrame(field(section, "obsm", key))
    if types is None:
        types = list(table.mean().nlargest(SHOWN_GROUPS).index)
    names = [types] if isinstance(types, str) else list(types)
    for name in names:
        if name not in table:
            raise MissingKeyError(name, f"`obsm[{key!r}]`", table.columns)
    rows = shown_rows(np.arange(section.n_obs))
    points = read_basis(section, basis)[rows]
    size = float(np.clip(16_000 / len(rows), 0.2, 25))
    drawn = panels(ax, len(names), (3, 2.6), columns=4)
    for panel, name in zip(drawn, names, strict=True):
        scatter(panel, points, section, table[name].to_numpy(), rows, label="share of cells", cmap=cmap, vmin=0, s=size)
        panel.set_title(plain(name))
    return drawn
