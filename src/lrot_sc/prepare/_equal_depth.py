"""Lets samples that were sequenced to different depths be compared in the features."""

from typing import cast

import numpy as np
import pandas as pd
import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import CPU, on_host
from lrot_sc._core.lazy import dense_tensor
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import PROBED_CELLS, SAMPLE_SIZE
from lrot_sc.numerics.kmeans import nearest_centre
from lrot_sc.numerics.populations import find_populations
from lrot_sc.prepare._comparable import some_cells
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._depth import Measurements, depth_proxy, kept_shares, thinned
from lrot_sc.prepare._expression import Expression, open_expression, row_blocks, rows_of
from lrot_sc.prepare._features import Location
from lrot_sc.prepare._values import Stated, proven_kind, stated_for
from lrot_sc.solvers._samples.fit import without_batches


def holds_amounts(adata: AnnData, rows: Array, stated: Stated) -> bool:
    """Whether `.X` surely holds counts, or what was made of them by normalising and taking the logarithm."""
    cells = some_cells(adata, rows[sampled_rows(len(rows), PROBED_CELLS)])
    reading = None if cells is None or stated == "other" else proven_kind(cells.X)
    return reading is not None and reading.has_amounts


def at_equal_depth(adata: AnnData, data: Data, rows: Array, samples: Array) -> dict[str, Array]:
    """Return what makes the cells of `rows` comparable. It is nothing if their samples are equally deep.

    Where the features come from known molecules, the deeper samples are "thinned". What then differs in "depths" is a
    covariate.
    """
    layer = Location(**cast(dict[str, str], data.arguments.joint_attr)).layer
    of_all = np.full(adata.n_obs, -1)
    of_all[rows] = samples
    try:
        expression = open_expression(adata, layer, of_all, stated_for(data.arguments.values, 0))
    except (ValueError, TypeError):
        # Beside an embedding, the user did not ask for `.X`. So what is wrong with it is no reason to stop.
        return {}
    depths, proxy = _depths(expression, rows)
    are_known = depths.std() > 1e-3 * depths.mean()
    if not (are_known or proxy.size):
        return {}
    features = np.array(data.features[rows])
    populations = populations_of(features, samples)
    kept = kept_shares(depths if are_known else np.exp(proxy[:, 0]), samples, populations)
    if kept.min() == 1:
        return {}
    projection = data.projection
    if projection is None or not are_known or not adata.var_names.is_unique:
        return {"depths": _centred(proxy if proxy.size else np.log1p(depths), populations)}

    scale = projection.scale.for_cells(adata, expression, layer)
    columns = adata.var_names.get_indexer(projection.genes)
    deeper, rng = np.flatnonzero(kept < 1), np.random.default_rng(0)
    for part in row_blocks(expression.matrix, len(deeper)):
        logs = thinned(scale, rows_of(expression.matrix, rows[deeper[part]]), kept[deeper[part]], rng, columns)
        features[deeper[part]] = logs @ projection.loadings - projection.mean @ projection.loadings
    return {"thinned": features, "depths": _centred(np.log1p(depths * kept), populations)}


def _centred(values: Array, populations: Array) -> Array:
    """Return a column less its mean in each population, since cell types differ in size."""
    column = pd.DataFrame(values)
    return (column - column.groupby(populations).transform("mean")).to_numpy()


def populations_of(features: Array, samples: Array) -> Array:
    """Return each cell's population, once the samples' shifts are taken out."""
    with on_host():
        joint = without_batches(features, samples, CPU)
        points = dense_tensor(joint - joint.mean(0, dtype=np.float64))
        some = points[torch.from_numpy(sampled_rows(len(points), SAMPLE_SIZE))]
        return find_populations(some, np.random.default_rng(0))[nearest_centre(points, some)].numpy()


def _depths(expression: Expression, rows: Array) -> tuple[Array, Array]:
    """Return the cells' depths, and the column that stands for them where they are not known."""
    depths, detected = np.empty((2, len(rows)))
    for part in row_blocks(expression.matrix, len(rows)):
        cells = Measurements.of(expression, rows[part])
        depths[part], detected[part] = cells.depths, cells.detected()
    return depths, depth_proxy(detected, expression.matrix.shape[1])
