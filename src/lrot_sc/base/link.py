"""A plan with the cells at its two ends, values that are carried across it, and their scores."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.spatial.distance import cdist

from lrot_sc._utils.arrays import Array, ArrayLike, shares
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc.io.annotations import annotation
from lrot_sc.io.data import Arguments
from lrot_sc.io.expression import Expression, columns_of, open_expression, rows_of, with_raw
from lrot_sc.io.fields import field, in_memory, read_values, samples_of
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.io.store import check_key, commit
from lrot_sc.ot.coupling import Coupling, chain

Parts = Sequence[tuple[Array, Any]]  # for some groups, their rows and a series or frame with a row for each
Values: TypeAlias = pd.Series | pd.DataFrame


class MatrixChoice(NamedTuple):
    """Which expression matrix is meant."""

    layer: str | None = None
    use_raw: bool | None = False


@dataclass(frozen=True)
class CellGroup:
    """Some rows of an AnnData."""

    adata: AnnData
    rows: Array
    place: str  # as in "at day 2"
    # Numbers the samples of all cells. By default these rows are the only sample.
    samples: Callable[[], Array] | None = None
    stated: Callable[[str | None], str | None] = lambda layer: None  # what the user said that a layer holds

    @classmethod
    def of(cls, results: Results[Any], group: int, rows: Array | None = None) -> CellGroup:
        """Return the cells of a group, or other `rows` under its name."""
        objects = results.store.objects
        label = results.groups.labels[group]
        place = f"at {results.groups.key} {label}" if len(objects) == 1 else f"in the {label}"
        side = min(group, len(objects) - 1)
        rows = results.rows(group) if rows is None else rows
        return cls(
            objects[side], rows, place, partial(_samples, results, side), partial(results.arguments.stated_kind, side)
        )

    @property
    def names(self) -> pd.Index:
        """The cells' names."""
        return self.adata.obs_names[self.rows]

    def labels(self, key: str) -> pd.Categorical:
        """Return these cells' labels, of which there must be some."""
        labels = pd.Categorical(field(self.adata, "obs", key).iloc[self.rows])
        if labels.isna().all():
            raise ValueError(f"No cell {self.place} has a label in `obs[{key!r}]`.")
        return labels

    def genes(self, matrix: MatrixChoice) -> CellGroup:
        """Return these cells in the AnnData that holds the matrix: this one, or its `.raw`."""
        adata = with_raw(self.adata, matrix.layer, matrix.use_raw)
        return self if adata is self.adata else CellGroup(adata, self.rows, self.place, self.samples)

    def expression(self, layer: str | None) -> Expression:
        """Return `.X` or a layer. It is read for all solved cells, so that every group gets the same reading."""
        if self.samples is None:
            samples = np.full(self.adata.n_obs, -1)
            samples[self.rows] = 0
        else:
            samples = self.samples()
        return open_expression(self.adata, layer, samples, self.stated(layer))


def _samples(results: Results[Any], side: int) -> Array:
    slot = results.store.slots[side]
    codes = slot.cells()[:, 0]
    batches = np.nan_to_num(np.asarray(slot.array("batches"))[:, 0]) if results.has("batches") else np.zeros(len(codes))
    return samples_of(np.where(np.isin(codes, results.pairs), codes, -1), batches)


@dataclass(frozen=True)
class CoupledGroups:
    """A plan's rows are the cells of `source`, and its columns those of `target`."""

    plan: Coupling
    source: CellGroup
    target: CellGroup

    @classmethod
    def along(cls, results: Results[Any], route: Sequence[int]) -> CoupledGroups:
        """Return the plan from the first group of a route to the last."""
        return cls(results.chain(route), CellGroup.of(results, route[0]), CellGroup.of(results, route[-1]))

    @classmethod
    def between(cls, results: Results[Any], source: Label, target: Label) -> CoupledGroups:
        """Return the plan between two groups, also against the direction of time."""
        if results.directed and results.groups.find(source) > results.groups.find(target):
            return cls.along(results, results.route(target, source)).reversed()
        return cls.along(results, results.route(source, target))

    @classmethod
    def of_two(cls, results: Results[Any], forward: bool = True) -> CoupledGroups:
        """Return the plan between two objects."""
        link = cls.along(results, (0, 1))
        return link if forward else link.reversed()

    def reversed(self) -> CoupledGroups:
        """Return the plan from the targets to the sources."""
        return CoupledGroups(self.plan.T, self.target, self.source)


def joined(adata: AnnData, parts: Parts) -> tuple[Array, Any]:
    """Return the rows of several groups, and their values under the cells' names, in the AnnData's order."""
    rows = np.concatenate([group_rows for group_rows, _ in parts])
    order = np.argsort(rows)
    return rows[order], pd.concat([part for _, part in parts]).set_axis(adata.obs_names[rows]).iloc[order]


def per_cell(adata: AnnData, parts: Parts, key_added: str | None) -> pd.DataFrame:
    """Join groups' tables, and write each column to `obs` if asked."""
    rows, table = joined(adata, parts)
    if key_added is not None:
        check_key("key_added", key_added)
        commit([annotation(adata, f"{key_added}_{name}", rows, column) for name, column in table.items()])
    return table


def push_values(link: CoupledGroups, data: Any, subset: Any, normalize: bool, key_added: str | None) -> Values:
    """Return what the targets of a link receive."""
    held = _held(link.source, data, subset, normalize)
    result = _named(link.plan.push(held.to_numpy()), link.target, held, normalize)
    if key_added is not None:
        commit([annotation(link.target.adata, key_added, link.target.rows, result)])
    return result


def push_along(
    results: Results[Any], route: Sequence[int], data: Any, subset: Any, normalize: bool, key_added: str | None
) -> Values:
    """Return what the last group of a route receives from the first. `key_added` gets every group on the way."""
    if key_added is None:
        return push_values(CoupledGroups.along(results, route), data, subset, normalize, None)
    steps = [results.plan(pair) for pair in pairwise(route)]
    ends = [CellGroup.of(results, group) for group in route]
    held = _held(ends[0], data, subset, normalize)
    values = [held.to_numpy()] + [chain(*steps[:count]).push(held.to_numpy()) for count in range(1, len(route))]
    parts = [(end.rows, _named(masses, end, held, normalize)) for end, masses in zip(ends, values, strict=True)]
    commit([annotation(results.adata, key_added, *joined(results.adata, parts))])
    return parts[-1][1]


def _held(end: CellGroup, data: Any, subset: Any, normalize: bool) -> Values:
    values = read_values(end.adata, data, subset, end.rows)
    if normalize and values.to_numpy().min() < 0:
        raise ValueError("`data` has negative values, so it cannot be scaled to a sum of 1. Pass normalize=False.")
    return values


def _named(values: Array, end: CellGroup, like: Values, normalize: bool) -> Values:
    """Return values under the cells' names, and under the name or the columns of `like`."""
    values = shares(values, axis=0) if normalize else values
    if like.ndim == 1:
        return pd.Series(values, end.names, name=like.name)
    return pd.DataFrame(values, end.names, like.columns)


def score_labels(predicted: ArrayLike, true: ArrayLike) -> pd.Series:
    """Compare two labellings of the same cells, in the same order.

    Cells with no true label are left out. A missing prediction counts as wrong.

    Parameters
    ----------
    predicted, true
        A label for each cell.

    Returns
    -------
    ``accuracy``, ``f1_macro``, ``f1_weighted``, ``ari`` and ``ami``.

    Examples
    --------
    >>> lr.analysis.score_labels(["a", "b", "b"], ["a", "b", "a"])
    """
    from sklearn import metrics

    first, second = (pd.Series(np.asarray(labels, dtype=object)) for labels in (predicted, true))
    if len(first) != len(second) or second.isna().all():
        raise ValueError(
            f"Expected as many predicted labels ({len(first)}) as true ones ({len(second)}), not all missing."
        )
    codes = pd.factorize(pd.concat([first, second]))[0].reshape(2, -1)[:, second.notna()]
    found, known = codes
    return pd.Series(
        {
            "accuracy": np.mean(found == known),
            "f1_macro": metrics.f1_score(known, found, labels=np.unique(known), average="macro", zero_division=0),
            "f1_weighted": metrics.f1_score(known, found, average="weighted", zero_division=0),
            "ari": metrics.adjusted_rand_score(known, found),
            "ami": metrics.adjusted_mutual_info_score(known, found),
        }
    )


def gene_correlations(predicted: Array, true: Array) -> dict[str, Array]:
    """Return each column's Pearson and Spearman correlation; 0 where a column is constant."""
    from scipy.stats import rankdata

    parts = blocks(true.shape[1], 64 * len(true), block_bytes=2**27)
    return {
        name: np.concatenate([_pearson(scale(predicted[:, part]), scale(true[:, part])) for part in parts])
        for name, scale in {"pearson": np.float64, "spearman": lambda block: rankdata(block, axis=0)}.items()
    }


def _pearson(first: Array, second: Array) -> Array:
    first, second = first - first.mean(0), second - second.mean(0)
    norms = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return (first * second).sum(0) / np.where(norms == 0, np.inf, norms)


def foscttm(moved: Array, fixed: Array) -> float:
    """Return the mean share of cells that are closer to a cell than its true match, both ways. Ties count half.

    Row i of both is the same cell. Beyond 5,000 cells, an evenly spaced sample is used.
    """
    step = len(moved) // 5001 + 1
    moved, fixed = moved[::step], fixed[::step]
    true = np.concatenate([np.diag(cdist(moved[p], fixed[p])) for p in blocks(len(moved), 8 * len(moved))])
    closer = 0.0
    for part in blocks(len(moved), 32 * len(moved)):
        distances = cdist(moved[part], fixed)
        closer += sum(
            np.sum(distances < to_partner) + np.sum(distances == to_partner) / 2
            for to_partner in (true[part, None], true)
        )
    return float(closer - len(moved)) / (2 * len(moved) * (len(moved) - 1))


def transfer_expression(link: CoupledGroups, genes: str | Iterable[str] | None, matrix: MatrixChoice) -> AnnData:
    """Return the sources' expression at the targets."""
    source, target = link.source.genes(matrix), link.target
    columns = slice(None) if genes is None else find_genes(source.adata, genes, "genes to transfer", matrix.layer)[1]
    expression = source.expression(matrix.layer)
    # Of a matrix on disk, only these columns come into memory.
    values = expression.matrix if isinstance(columns, slice) else columns_of(expression.matrix, columns)
    moved = transfer_values(link.plan, rows_of(values, source.rows))
    moved[:, expression.lacking(source.rows)[columns]] = np.nan
    return at_places_of(target, moved, in_memory(source.adata.var).iloc[columns])


def at_places_of(end: CellGroup, values: Array, genes: pd.DataFrame) -> AnnData:
    """Return an AnnData of these cells, with what scanpy and squidpy need to draw it. Images are not copied."""
    adata = end.adata
    obsm = {"spatial": np.asarray(adata.obsm["spatial"])[end.rows]} if "spatial" in adata.obsm else {}
    uns = {"spatial": copy(adata.uns["spatial"])} if "spatial" in adata.uns else {}
    return AnnData(values, obs=in_memory(adata.obs.iloc[end.rows]).copy(), var=genes.copy(), obsm=obsm, uns=uns)


def score_expression(
    link: CoupledGroups, arguments: Arguments, genes: str | Iterable[str] | None, matrix: MatrixChoice
) -> pd.DataFrame:
    """Return how well transferred genes agree with the targets' own; by default the genes that were held out."""
    genes = arguments.held_out_genes if genes is None else genes
    if genes is None:
        raise ValueError("Name the `genes` to score, or give `held_out_genes` to `prepare`.")
    layer = matrix.layer
    source = link.source.genes(matrix)
    # Of two objects, often only the reference has a `.raw`.
    target = link.target if link.target.adata.raw is None else link.target.genes(matrix)
    source_columns = dict(zip(*find_genes(source.adata, genes, "genes to score", layer), strict=True))
    names, target_columns = find_genes(target.adata, source_columns, "genes to score", layer)
    known, measured = (
        _logged_genes(end, layer, columns)
        for end, columns in ((source, [source_columns[name] for name in names]), (target, target_columns))
    )
    return pd.DataFrame(gene_correlations(transfer_values(link.plan, known), measured), names)


def _logged_genes(end: CellGroup, layer: str | None, columns: Any) -> Array:
    """Return some genes on a log scale, dense. One that some of the cells never measured is NaN."""
    expression = end.expression(layer)
    return np.where(expression.lacking(end.rows)[columns], np.nan, dense_block(expression.logged(end.rows)[:, columns]))


def transfer_values(plan: Coupling, values: Any) -> Array:
    """Return, in float32, each target's mean of a dense or sparse matrix on the sources; 0 if it has no partner."""
    received = plan.push(np.ones(plan.shape[0], np.float32))
    received = np.where(received > 0, received, 1)[:, None]
    values = sp.csc_matrix(values) if sp.issparse(values) else values
    result = np.empty((plan.shape[1], values.shape[1]), np.float32)
    for columns in blocks(values.shape[1], 24 * sum(plan.shape), block_bytes=LARGE_BLOCK_BYTES):
        block = values[:, columns].astype(np.float32)
        result[:, columns] = plan.push(block.toarray(order="C") if sp.issparse(block) else block) / received
    return result
