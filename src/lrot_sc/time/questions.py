"""The analyses of any problem whose groups are time points. Each such class takes these functions as its methods."""

from collections.abc import Iterable
from typing import Any, TypeVar

import pandas as pd
from anndata import AnnData

from lrot_sc._utils.docstrings import ANALYSIS, documented
from lrot_sc.base.link import MatrixChoice
from lrot_sc.base.problem import Problem
from lrot_sc.io.groups import Label
from lrot_sc.io.values import Kind
from lrot_sc.time import drivers as _drivers
from lrot_sc.time import fates as _fates
from lrot_sc.time import interpolation as _interpolation

P = TypeVar("P", bound=Problem)


@documented(ANALYSIS)
def score_growth(
    self: P,
    proliferation: str | Iterable[str],
    apoptosis: str | Iterable[str] | None = None,
    *,
    scaling: float = 5.0,
    layer: str | None = None,
    use_raw: bool | None = None,
    values: Kind | None = None,
    key_added: str = "prior_growth",
) -> P:
    """Estimate each cell's growth from gene scores, for the `growth_key` of ``prepare``.

    Writes ``exp((proliferation - apoptosis) / scaling)`` to ``adata.obs[key_added]``, and the two scores to
    ``adata.obs[f"{key_added}_proliferation"]`` and ``adata.obs[f"{key_added}_apoptosis"]``.

    Parameters
    ----------
    proliferation, apoptosis
        Lists of genes, or ``"human"`` or ``"mouse"`` for :func:`lrot_sc.datasets.growth_genes`. Genes are matched
        in any letter case, by ``var_names`` or by any column of ``var``.
    scaling
        In how many units of time a score of 1 makes a cell grow e-fold. The default suits times in days.
    layer
        By default ``adata.X``. Raw counts are normalised and log-transformed, in a copy.
    use_raw
        Whether to score ``adata.raw``. By default it is used if it is there and no layer is named, as in scanpy.
    values
        What that matrix holds, as in ``prepare``.
    key_added
        The name of the results.

    Returns
    -------
    The problem itself.

    Examples
    --------
    >>> tp.score_growth(["proliferation_0", "proliferation_1"], ["apoptosis_0", "apoptosis_1"])
    """
    _fates.score_growth(self.adata, proliferation, apoptosis, scaling, layer, use_raw, values, key_added)
    return self


@documented(ANALYSIS)
def growth(self: Problem, *, key_added: str | None = None) -> pd.DataFrame:
    """Return each earlier cell's growth until its next time.

    **This cannot tell growth from uneven sampling.** A cell type that was caught more often at the later time
    looks exactly like one that divided. Nor do samples show how much the whole population grew: that is taken
    from the prior, or as 1 without one. With ``tau_a=1`` the plan cannot depart from the prior.

    Parameters
    ----------
    key_added
        Also write each column to ``adata.obs[f"{key_added}_{column}"]``.

    Returns
    -------
    The ``"prior"`` and the ``"posterior"`` factor for one unit of time, the expected ``"offspring"`` at the next
    time, and ``"extinction"``: the chance of none, if their number is Poisson. ``"posterior_low"`` and
    ``"posterior_high"`` bound what the snapshots allow, since cells may have moved instead of growing.
    ``.attrs["determined"]`` is the share of the cells whose bounds exclude the prior.

    Examples
    --------
    >>> tp.growth()["posterior"].groupby(tp.adata.obs["cell_type"], observed=True).mean()
    """
    return _fates.growth(self._results(), key_added)


@documented(ANALYSIS)
def fate_probabilities(
    self: Problem,
    key: str,
    end_states: Iterable[Any] | None = None,
    *,
    target: Label | None = None,
    key_added: str | None = None,
) -> pd.DataFrame:
    """Return, for the cells of `target` and of every time that leads there, their descendants' share in each state.

    Parameters
    ----------
    key
        The column of ``adata.obs`` with the states.
    end_states
        By default all labels at `target`; then each row sums to 1, or to 0 for a cell that has almost no
        descendants there, as when the sample of one time missed its type.
    target
        By default the last time.
    key_added
        Also write the table to ``adata.obsm[key_added]``.

    Returns
    -------
    A table of cells by end states.

    Examples
    --------
    >>> tp.fate_probabilities("cell_type", key_added="fates")
    """
    return _fates.fate_probabilities(self._results(), key, end_states, target, key_added)


@documented(ANALYSIS)
def driver_genes(
    self: Problem,
    key: str,
    end_state: Any,
    *,
    source: Label,
    target: Label | None = None,
    covariates: str | Iterable[str] | None = None,
    layer: str | None = None,
    use_raw: bool | None = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Correlate each gene at one time with the cells' probability of a later state.

    Each gene's counts are tested against the part of the fate that other genes predict, with the depth as an offset.
    The samples in the `batch_key` of ``prepare`` are the unit, if the source time has two or more.

    Parameters
    ----------
    source
        The time whose cells are compared.
    covariates
        Columns of ``adata.obs`` to adjust for, such as a cell-cycle score.
    layer
        By default ``adata.X``. Counts are recovered from normalised or logged values.
    level
        The coverage of the interval.
    end_state
        The label of the fate.
    target
        The time of the fate; by default the last.

    Returns
    -------
    The genes by falling ``"correlation"``, with its interval from ``"low"`` to ``"high"``, the ``"p_value"`` and
    Benjamini and Hochberg's ``"q_value"``. The ``"effect"`` is the natural log fold change between the cells that lean
    towards the fate and the others. A gene with too few counts has no test. ``.attrs["covers"]`` says whether
    replicates or only cells were the units.

    Examples
    --------
    >>> tp.driver_genes("cell_type", "A1", source=4).head()
    """
    return _drivers.driver_genes(
        self._results(), key, end_state, source, target, covariates, MatrixChoice(layer, use_raw), level
    )


@documented(ANALYSIS)
def gene_trends(
    self: Problem,
    genes: str | Iterable[str],
    key: str,
    end_states: Iterable[Any] | None = None,
    *,
    target: Label | None = None,
    layer: str | None = None,
    use_raw: bool | None = False,
) -> pd.DataFrame:
    """Return the expression of genes among the ancestors of each end state, at each time.

    Raw counts are normalised and log-transformed, in a copy.

    Parameters
    ----------
    genes
        One gene or several.
    target
        The time of the end states; by default the last.

    Returns
    -------
    A row for each ``"gene"``, ``"end_state"`` and ``"time"``, with the ``"mean"`` and its ``"standard_error"``.

    Examples
    --------
    >>> tp.gene_trends(["A_driver_0"], "cell_type", ["A1", "B1"])
    """
    return _drivers.gene_trends(self._results(), genes, key, end_states, target, MatrixChoice(layer, use_raw))


@documented(ANALYSIS)
def interpolate(
    self: Problem, source: Label, target: Label, time: float, *, n_cells: int | None = None, seed: int = 0
) -> AnnData:
    """Draw cells at a time between two others. They are as noisy as real ones.

    Each is a cell of either time, moved part of the way along the mean displacement of similar cells.

    Parameters
    ----------
    source, target
        Two times.
    time
        In the unit of the labels; in days since the first for dates.
    n_cells
        By default as many as at `source`.

    Returns
    -------
    The features in ``X``, and the partners' names in ``obs["source"]`` and ``obs["target"]``.

    Examples
    --------
    >>> between = tp.interpolate(4, 6, 5)
    """
    results = self._results()
    return _interpolation.cells_between(results, results.route(source, target), time, n_cells, seed)


@documented(ANALYSIS)
def leave_one_out(self: Problem, *, seed: int = 0) -> pd.DataFrame:
    """Predict each inner time from its two neighbours, solved with the stored arguments, and compare.

    Returns
    -------
    For each held-out time, the 2-Wasserstein distance of its cells from: the ``"interpolated"`` cells, those of
    the ``"independent"`` plan, and the ``"previous"`` and ``"next"`` time. At most 2,000 cells a set are compared.

    Examples
    --------
    >>> tp.leave_one_out()[["interpolated", "previous"]]
    """
    return _interpolation.leave_one_out(self._results(), seed)


@documented(ANALYSIS)
def to_cellrank(self: Problem, *, n_partners: int = 30, seed: int = 0) -> Any:
    """Return a ``cellrank.kernels.RealTimeKernel`` whose transition matrix is computed.

    It numbers the times in ``adata.obs[f"{key}_step"]``. Cells of the last time move among their neighbours.
    CellRank needs a next step for every cell, so one that sends no mass gets random partners.

    Parameters
    ----------
    n_partners
        How many partners to draw for each cell of a low-rank plan. A sparse plan is passed on as it is.

    Returns
    -------
    The kernel.

    Examples
    --------
    >>> kernel = tp.to_cellrank()
    """
    return _fates.real_time_kernel(self._results(), n_partners, seed)
