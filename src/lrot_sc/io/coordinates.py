"""Reads where the cells are."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import MIN_CELLS_PER_STATE, PROBED_CELLS
from lrot_sc._utils.validation import warn
from lrot_sc.io.features import read_embedding
from lrot_sc.io.fields import field, numbers, require_finite
from lrot_sc.io.groups import Groups

# Columns of `obs` that are likely to name samples.
_SAMPLE_NAMES = re.compile("sample|batch|library|section|slice|slide", re.IGNORECASE)


def read_coordinates(adata: AnnData, key: str | Sequence[str], used: Array) -> Array:
    """Return 2-D or 3-D coordinates in float64, from a key of `obsm` or from columns of `obs`."""
    if isinstance(key, str):
        if key not in adata.obsm and any(str(name).startswith(key) for name in adata.obs):
            columns = [name for name in adata.obs if str(name).startswith(key)]
            raise KeyError(f"{key!r} is not in `adata.obsm`. For columns of `adata.obs`, pass spatial_key={columns}.")
        points = read_embedding(adata, key, used)
    else:
        parts = [numbers(field(adata, "obs", name), f"`adata.obs[{name!r}]`") for name in key]
        for name, part in zip(key, parts, strict=True):
            require_finite(part, adata, used, f"`adata.obs[{name!r}]`")
        points = np.column_stack(parts or [np.empty((adata.n_obs, 0))])
    if points.shape[1] not in (2, 3):
        raise ValueError(f"Coordinates must have 2 or 3 columns, but {key!r} has {points.shape[1]}.")
    return points.astype(np.float64)


def read_landmarks(landmarks: Any, groups: Groups, n_axes: Collection[int]) -> list[list[Any]] | None:
    """Return a label and its landmarks for each section that has any, as JSON can hold them. None is a missing one."""
    if landmarks is None:
        return None
    # A list of labels and points is how they are stored.
    is_stored = isinstance(landmarks, list) and all(
        isinstance(item, list) and np.isscalar(item[0]) for item in landmarks
    )
    if not (isinstance(landmarks, Mapping) or is_stored):
        raise TypeError("`landmarks` must be a mapping such as {'a': points_a, 'b': points_b}.")
    found = {}
    for label, given in dict(landmarks).items():
        try:
            points = np.array(given, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The `landmarks` of {label!r} must be numbers, a row for each point.") from error
        if points.ndim != 2 or points.shape[1] not in n_axes or np.isinf(points).any():
            raise ValueError(
                f"The `landmarks` of {label!r} must have a row of {min(n_axes)} finite coordinates for each point, or "
                f"of NaN for one that it lacks. They have shape {points.shape}."
            )
        found[groups.find(label)] = points[:, : min(n_axes)]
    if len(found) < 2 or len({len(points) for points in found.values()}) > 1:
        counts = {groups.labels[group]: len(points) for group, points in found.items()}
        raise ValueError(
            f"`landmarks` must have the same number of rows for at least two sections, but has {counts}. Row i is the "
            "same place in every section; write NaN where a section lacks it."
        )
    return [
        [groups.labels[group], [[None if np.isnan(x) else x for x in row] for row in found[group].tolist()]]
        for group in sorted(found)
    ]


def warn_of_stacked_samples(adata: AnnData, points: Array, sections: Array, advice: str, graph: Any = None) -> None:
    """Warn if one of the `sections` holds several samples that lie on top of each other.

    Their spots then repeat each other's places, or a column such as "sample" is mixed among neighbours. With a `graph`,
    samples count only if it joins them.
    """
    rows = np.flatnonzero(sections >= 0)
    if len(rows) < MIN_CELLS_PER_STATE:
        return
    # A coordinate of its own keeps each section apart in one search.
    places = np.c_[points[rows], sections[rows] * (1 + 2 * np.ptp(points[rows]))]
    probed = sampled_rows(len(rows), PROBED_CELLS)
    distances, found = (part.numpy() for part in nearest(places, places[probed], 2))
    cells = rows[probed]
    others = rows[np.where(found[:, 0] == probed, found[:, 1], found[:, 0])]
    is_joined = True if graph is None else np.ravel(graph[cells, others]) != 0
    if points.shape[1] == 3:
        # Serial sections, each at its own height, are one volume.
        heights = np.unique(points[rows, 2])
        if len(heights) < len(rows) / MIN_CELLS_PER_STATE:
            is_joined = is_joined & (points[cells, 2] == points[others, 2])
    is_repeat = (distances[:, 1] == 0) & is_joined
    for name in adata.obs.columns:
        is_named_so = bool(_SAMPLE_NAMES.search(str(name)))
        if is_named_so or is_repeat.mean() > 0.1:
            labels = pd.factorize(field(adata, "obs", name))[0]
            differs = (labels[cells] != labels[others]) & is_joined
            explains_repeats = is_repeat.mean() > 0.1 and differs[is_repeat].mean() > 0.99
            if labels.max() < len(rows) / MIN_CELLS_PER_STATE and (
                explains_repeats or (is_named_so and differs.mean() > 0.1)
            ):
                warn(f"The samples of `obs[{name!r}]` overlap in space, so their cells count as neighbours. {advice}")
                return
    if is_repeat.mean() > 0.1:
        warn(f"{is_repeat.mean():.0%} of the cells share their place with another, as on one grid. {advice}")
