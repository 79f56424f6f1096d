import copy

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import rel_entr

CENTRES = 6 * np.eye(4)[:3]


def blobs(n, seed=0, shift=0.0):
    """Three far-apart clusters of equal size, and their labels."""
    labels = np.arange(n) % 3
    return CENTRES[labels] + np.random.default_rng(seed).normal(size=(n, 4)) * 0.6 + shift, labels


def time_course(times=(0, 1, 2), n=45):
    """Three cell types that stay what they are. The times' rows are interleaved."""
    points, labels = zip(*(blobs(n, seed=i, shift=0.5 * i) for i in range(len(times))), strict=True)
    order = np.random.default_rng(0).permutation(n * len(times))
    obs = pd.DataFrame(
        {
            "day": pd.Series(times).repeat(n).iloc[order].array,
            "kind": pd.Categorical(np.array(list("abc"))[np.concatenate(labels)][order]),
        },
        index=[f"cell{i}" for i in range(len(order))],
    )
    return ad.AnnData(obs=obs, obsm={"X_pca": np.concatenate(points)[order].astype("f4")})


def kl(found, prior):
    return np.sum(rel_entr(found, prior) - found + prior)


def unbalanced_objective(plan, cost, a, b, tau_a, tau_b):
    value = np.sum(plan * cost)
    for marginal, weights, tau in ((plan.sum(1), a, tau_a), (plan.sum(0), b, tau_b)):
        value += tau / (1 - tau) * kl(marginal, weights) if tau < 1 else 0
    return value


def snapshot(adata):
    fields = {attr: dict(getattr(adata, attr)) for attr in ("obsm", "obsp", "layers", "uns", "varm")}
    return copy.deepcopy({**fields, "X": adata.X, "obs": adata.obs, "var": adata.var})


def assert_same(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second)
    elif sp.issparse(first):
        np.testing.assert_array_equal(first.toarray(), second.toarray())
    else:
        np.testing.assert_array_equal(first, second)


def through_file(adata, folder, suffix="h5ad"):
    path = folder / f"saved.{suffix}"
    getattr(adata, f"write_{suffix}")(path)
    return getattr(ad, f"read_{suffix}")(path)


def distance(first, second):
    """The share of the mass that two plans place differently."""
    first, second = (plan if isinstance(plan, np.ndarray) else plan.to_dense() for plan in (first, second))
    return np.abs(first / first.sum() - second / second.sum()).sum() / 2


def as_spatialdata(adata):
    """Return sections as a SpatialData object, each as circles in a coordinate system of its own."""
    from spatialdata import SpatialData
    from spatialdata.models import ShapesModel, TableModel
    from spatialdata.transformations import Identity

    table = adata.copy()
    table.uns.clear()
    points = table.obsm.pop("spatial").astype(float)
    names = list(table.obs["section"].cat.categories)
    table.obs["instance"] = table.obs.groupby("section", observed=True).cumcount()
    shapes = {
        name: ShapesModel.parse(
            points[table.obs["section"] == name], geometry=0, radius=12, transformations={name: Identity()}
        )
        for name in names
    }
    table = TableModel.parse(table, region=names, region_key="section", instance_key="instance")
    return SpatialData(shapes=shapes, tables={"table": table})
