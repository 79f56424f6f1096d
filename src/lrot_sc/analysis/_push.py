"""Where some cells go, and where they came from."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import pandas as pd

from lrot_sc._core.arrays import Array, shares
from lrot_sc.analysis._link import End, Link, joined
from lrot_sc.couplings import chain
from lrot_sc.prepare._annotations import read_values
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import commit

Values: TypeAlias = pd.Series | pd.DataFrame


def carry(link: Link, data: Any, subset: Any, normalize: bool, key_added: str | None) -> Values:
    """Return what the targets of a link receive."""
    held = _held(link.source, data, subset, normalize)
    result = _named(link.plan.push(held.to_numpy()), link.target, held, normalize)
    if key_added is not None:
        commit([annotation(link.target.adata, key_added, link.target.rows, result)])
    return result


def carry_along(
    results: Results[Any], route: Sequence[int], data: Any, subset: Any, normalize: bool, key_added: str | None
) -> Values:
    """Return what the last group of a route receives from the first. `key_added` gets every group on the way."""
    if key_added is None:
        return carry(Link.along(results, route), data, subset, normalize, None)
    steps = [results.plan(pair) for pair in pairwise(route)]
    ends = [End.of(results, group) for group in route]
    held = _held(ends[0], data, subset, normalize)
    values = [held.to_numpy()] + [chain(*steps[:count]).push(held.to_numpy()) for count in range(1, len(route))]
    parts = [(end.rows, _named(own, end, held, normalize)) for end, own in zip(ends, values, strict=True)]
    commit([annotation(results.adata, key_added, *joined(results.adata, parts))])
    return parts[-1][1]


def _held(end: End, data: Any, subset: Any, normalize: bool) -> Values:
    values = read_values(end.adata, data, subset, end.rows)
    if normalize and values.to_numpy().min() < 0:
        raise ValueError("`data` has negative values, so it cannot be scaled to a sum of 1. Pass normalize=False.")
    return values


def _named(values: Array, end: End, like: Values, normalize: bool) -> Values:
    """Return values under the cells' names, and under the name or the columns of `like`."""
    values = shares(values, axis=0) if normalize else values
    if like.ndim == 1:
        return pd.Series(values, end.names, name=like.name)
    return pd.DataFrame(values, end.names, like.columns)
