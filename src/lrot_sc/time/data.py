"""Reads a time course, with its priors and barcodes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.lazy import is_lazy, loaded
from lrot_sc._utils.validation import MissingKeyError, check_number, warn
from lrot_sc.base.given_costs import CostSpec, DataWithCosts, plain_name, read_costs, with_costs
from lrot_sc.io.data import Arguments, Data, in_obsm, read_groups, with_batches
from lrot_sc.io.fields import field, numbers, refuse_cells, require_finite
from lrot_sc.io.groups import is_missing_text, read_times, time_pairs
from lrot_sc.time.trees import read_tree
from lrot_sc.time.within import read_within


def _read_penalties(adata: AnnData, key: str | None, penalties: Any) -> tuple[Array, list[list[Any]]]:
    """Return a code for each cell, and the penalties as a list of source label, target label and penalty.

    A penalty of None forbids. Labels that no penalty names have the code 0.
    """
    if key is None or penalties is None:
        raise ValueError(
            "`penalties` and `penalty_key`, the column of their labels, go together: give both or neither."
        )
    labels = pd.Categorical(field(adata, "obs", key))
    names = [str(label) for label in labels.categories]
    entries = (
        [[*pair, value] if isinstance(pair, tuple) else [] for pair, value in penalties.items()]
        if isinstance(penalties, Mapping)
        else list(penalties)
    )
    if not entries or any(not isinstance(entry, list) or len(entry) != 3 for entry in entries):
        raise ValueError("`penalties` must be a mapping such as {('Neuron', 'Stem'): math.inf, ('A', 'B'): 0.5}.")
    by_label = [
        [str(s), str(t), None if value in (None, math.inf) else check_number("penalties", value, at_least=0)]
        for s, t, value in entries
    ]
    codes = _label_codes(by_label)
    for label in codes:
        if label not in names:
            raise MissingKeyError(label, f"the labels of `adata.obs[{key!r}]`", names)
    return np.array([codes.get(name, 0) for name in names] + [0], np.int32)[labels.codes], by_label


def penalties_by_code(penalties: Any) -> list[list[Any]]:
    """Return the list of penalties with codes in place of the labels."""
    codes = _label_codes(penalties)
    return [[codes[source], codes[target], penalty] for source, target, penalty in penalties]


def _label_codes(penalties: Any) -> dict[str, int]:
    named = dict.fromkeys(label for entry in penalties for label in entry[:2])
    return {label: code for code, label in enumerate(named, start=1)}


def _read_clones(adata: AnnData, key: str) -> Array:
    """Return each cell's barcodes as numbers, padded with -1, from labels in `obs` or a cell x barcode `obsm`."""
    if key in adata.obs:
        codes, names = pd.factorize(field(adata, "obs", key), sort=True)
        return np.where(np.r_[is_missing_text(names), True][codes], -1, codes).astype(np.int32)[:, None]
    if key not in adata.obsm:
        raise MissingKeyError(key, "`adata.obs` or `adata.obsm`", [*adata.obs, *adata.obsm])
    place = f"`adata.obsm[{key!r}]`"
    given = adata.obsm[key]
    matrix = sp.csr_matrix(given if sp.issparse(given) else numbers(given, place))
    require_finite(matrix, adata, np.ones(adata.n_obs, dtype=bool), place)
    matrix = sp.csr_matrix(matrix > 0)
    counts = np.diff(matrix.indptr)
    barcodes = np.full((adata.n_obs, max(1, counts.max())), -1, np.int32)
    barcodes[np.arange(barcodes.shape[1]) < counts[:, None]] = matrix.indices
    return barcodes


def read_characters(adata: AnnData, key: str) -> Array:
    """Return each cell's state at each site: 0 if uncut, -1 if missing, and the edits numbered from 1."""
    place = f"`adata.obsm[{key!r}]`"
    given = field(adata, "obsm", key)
    values = np.asarray(numbers(given, place) if is_lazy(given) or sp.issparse(given) else loaded(given))
    values = values.reshape(adata.n_obs, -1)
    if values.shape[1] == 1 and values.dtype.kind not in "biuf":
        values = _split_into_sites(values[:, 0], adata, place)

    # Each distinct value is parsed once. NaN and None get the code -1.
    codes, distinct = pd.factorize(values.ravel())
    codes = codes.reshape(values.shape)
    states = [_parse_state(value) for value in distinct]
    if None in states:
        code = states.index(None)
        refuse_cells(
            (codes == code).any(1),
            adata,
            f"{place} must hold whole numbers or names of edits, with 0 for uncut and -1, NaN, '?' or '-' for "
            f"missing. It has {str(distinct[code])!r}",
        )
    if set(states) <= {-1}:
        raise ValueError(f"{place} holds no state: every site of every cell is missing.")
    names = sorted({state for state in states if isinstance(state, str)})
    if names and 0 not in states:
        warn(f"No state in {place} is 0 or '*', so all count as edits, such as {names[:3]}. Write 0 for an uncut site.")
    edits = [*sorted({state for state in states if isinstance(state, int) and state > 0}), *names]
    numbered = {state: number for number, state in enumerate([-1, 0, *edits], -1)}
    return np.array([*(numbered[state] for state in states), -1], np.int32)[codes]


def _parse_state(value: Any) -> Any:
    """Return -1 for missing, 0 for uncut, the number or the name of an edit, or None if the meaning is unclear."""
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        value = value.strip()
        if value.lower() in ("", "?", "-", "na", "n/a", "<na>"):
            return -1
        # Cassiopeia's alleles have "[None]" between the bases around an uncut site.
        if value == "*" or "[none]" in value.lower():
            return 0
        # That is Cassiopeia's word for uncut, and also what a missing value becomes as text.
        if value.lower() == "none":
            return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value if isinstance(value, str) else None
    if not 0 <= number < math.inf:
        return -1
    return int(number) if number.is_integer() else None


def _split_into_sites(column: Array, adata: AnnData, place: str) -> Array:
    """Return a column for each site if a cell's states are one text, such as "1|0|?" or "10?"."""
    texts = pd.Series([value.decode() if isinstance(value, bytes) else value for value in column], dtype="string")
    texts = texts.str.strip()
    # One symbol for missing may stand for all sites of a cell. But "-12" is three sites, not a negative number.
    is_read = np.array([_parse_state(text) != -1 or (text[1:].isdigit() and text != "-1") for text in texts.fillna("")])
    known = texts[is_read]
    separator = next((sign for sign in "|,;\t " if known.str.contains(sign, regex=False).any()), None)
    if separator is not None:
        rows = [text.split(separator) for text in known]
    elif all(re.fullmatch(r"[\d?*-]+", text) for text in known) and known.str.contains(r"^0.|.[?*-]|[?*-].").any():
        # No single number starts with a zero or holds these symbols.
        rows = [list(text) for text in known]
    else:
        return column[:, None]
    sites = np.full((len(column), len(rows[0])), None, object)
    is_ragged = np.zeros(len(column), bool)
    is_ragged[is_read] = [len(row) != sites.shape[1] for row in rows]
    refuse_cells(is_ragged, adata, f"{place} starts with {sites.shape[1]} sites, but has another number")
    sites[is_read] = rows
    return sites


@dataclass(frozen=True, kw_only=True, eq=False)
class CourseData(DataWithCosts):
    """Cells at several times, and what is known of their descent."""

    arguments: CourseArguments

    growth: Array | None = in_obsm()  # the expected factor for one unit of time
    kinds: Array | None = in_obsm()  # the codes of the labels that have penalties
    within: Array | None = in_obsm()  # the codes of the labels that descendants keep; 0 for a start that all share
    clones: Array | None = in_obsm()  # each cell's barcodes, padded with -1
    barcodes: Array | None = in_obsm()  # each cell's state at each editable site
    nodes: Array | None = in_obsm()  # each cell's node in the tree


@dataclass(frozen=True, kw_only=True)
class CourseArguments(Arguments):
    """What all time courses share: the times, the pairs and the priors."""

    time_key: str
    policy: str = "sequential"
    subset: Sequence[Any] | None = None
    growth_key: str | None = None
    penalties: Any = None
    penalty_key: str | None = None
    clone_key: str | None = None
    clone_penalty: float = 1.0
    batch_key: str | None = None

    data_type: ClassVar[type[Data]] = CourseData

    def read(self, objects: Sequence[AnnData]) -> CourseData:
        (adata,) = objects
        groups, codes = read_times(adata, self.time_key)
        pairs = time_pairs(groups, self.policy, self.subset)
        subset = None if self.subset is None else [[groups.labels[group] for group in pair] for pair in pairs]
        data = read_groups(self, adata, groups, codes, pairs, self.batch_key)
        assert isinstance(data, CourseData)
        data = data.with_arguments(
            subset=subset, clone_penalty=check_number("clone_penalty", self.clone_penalty, above=0)
        )

        if self.growth_key is not None:
            data = replace(data, growth=_read_growth(adata, self.growth_key, data))
        if self.penalties is not None or self.penalty_key is not None:
            kinds, penalties = _read_penalties(adata, self.penalty_key, self.penalties)
            data = replace(data, kinds=kinds[:, None]).with_arguments(penalties=penalties)
        if self.clone_key is not None:
            data = replace(data, clones=_read_clones(adata, self.clone_key))
        return data if self.batch_key is None else with_batches(data, adata, self.batch_key)

    def cost_parameters(self) -> dict[str, Any]:
        values = super().cost_parameters()
        if self.penalties is not None:
            values["penalties"] = penalties_by_code(self.penalties)
        if self.clone_key is not None:
            values["clone_penalty"] = self.clone_penalty
        return values


@dataclass(frozen=True, kw_only=True)
class TemporalArguments(CourseArguments):
    """Cells that are compared by their features alone."""

    cost: CostSpec | None = "sqeuclidean"
    within: str | None = None

    problem: ClassVar[str] = "TemporalProblem"
    default_key: ClassVar[str] = "lrot_temporal"
    allows_lazy_features: ClassVar[bool] = True

    def read(self, objects: Sequence[AnnData]) -> CourseData:
        (adata,) = objects
        if isinstance(self.a, bool) or isinstance(self.b, bool):
            return self._without_flags(adata).read(objects)
        data = super().read(objects)
        if self.within is not None:
            within, a, b = read_within(adata, self.within, data)
            data = replace(data, within=within, a=a, b=b)
        costs = read_costs(adata, data, self.cost, data.pairs, "cost")
        return with_costs(data, costs).with_arguments(cost=plain_name(self.cost))

    def _without_flags(self, adata: AnnData) -> Self:
        """In moscot, `a=True` weighs the sources by their prior growth. Any other flag means equal weights."""
        growth_key = self.growth_key or ("prior_growth" if self.a is True else None)
        if self.a is True and growth_key not in adata.obs:
            raise ValueError(f"`a=True` needs `adata.obs[{growth_key!r}]`. Call `score_growth` first.")
        a, b = (None if isinstance(key, bool) else key for key in (self.a, self.b))
        return replace(self, a=a, b=b, growth_key=growth_key)

    def cost_parameters(self) -> dict[str, Any]:
        return super().cost_parameters() | {"cost": self.cost}


@dataclass(frozen=True, kw_only=True)
class LineageArguments(CourseArguments):
    """Cells whose kinship was recorded, as a tree or as edits."""

    tree: Any = None
    barcodes_key: str | None = None
    # If False, any two states of a site are one step apart. Only stored problems that lack the field have that.
    zero_is_uncut: bool = False

    problem: ClassVar[str] = "LineageProblem"
    default_key: ClassVar[str] = "lrot_lineage"

    def read(self, objects: Sequence[AnnData]) -> CourseData:
        (adata,) = objects
        if (self.tree is None) == (self.barcodes_key is None):
            raise ValueError("Give either `tree` or `barcodes_key`.")
        if self.barcodes_key is not None:
            barcodes = read_characters(adata, self.barcodes_key)
            data = replace(super().read(objects), barcodes=barcodes)
            for group in np.unique(data.pairs):
                if (barcodes[data.rows(group)] < 0).all():
                    warn(
                        f"The cells at {data.groups.labels[group]!r} have no barcodes, so their kinship is inferred "
                        "from their features. Ancestors are then less certain than with barcodes at both times."
                    )
            return data
        tree = read_tree(self.tree)
        data = super().read(objects).with_arguments(tree=vars(tree))
        used = np.isin(data.codes, data.pairs)
        nodes = np.zeros((adata.n_obs, 1), np.int32)
        nodes[used, 0] = tree.nodes_of(adata.obs_names[used])
        return replace(data, nodes=nodes)

    def cost_parameters(self) -> dict[str, Any]:
        if self.tree is not None:
            return super().cost_parameters() | {name: self.tree[name] for name in ("parents", "lengths")}
        return super().cost_parameters() | ({"zero_is_uncut": True} if self.zero_is_uncut else {})


def _read_growth(adata: AnnData, key: str, data: Data) -> Array:
    """Return a column of growth factors, which must be positive. Cells that are the source of no pair get 1."""
    groups = data.groups
    if groups.times is None:
        raise ValueError(f"Growth needs the gaps between the times, but the labels of {groups.key!r} give none.")
    is_source = np.isin(data.codes, [pair[0] for pair in data.pairs])
    place = f"`adata.obs[{key!r}]`"
    growth = numbers(field(adata, "obs", key), place)
    require_finite(growth, adata, is_source, place)
    refuse_cells(
        (growth <= 0) & is_source, adata, f"{place} must hold growth factors, not their logarithms, but is 0 or less"
    )
    growth = np.where(is_source, growth, 1.0)
    widest = max(np.ptp(np.log(growth[data.rows(pair[0])])) * groups.gap(pair) for pair in data.pairs)
    if widest > np.log(1e6):
        warn(
            f"With `obs[{key!r}]`, some cells grow a million times more than others between two times. Check that it "
            f"holds growth factors per unit of {groups.key!r}."
        )
    return growth[:, None]
