"""Files of format version 1 must open in every release. Each holds, in `uns["expected"]`, the plan that was stored."""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import lrot_sc as lr

DATA = Path(__file__).parent / "data" / "1"


def read(name):
    return ad.read_h5ad(DATA / f"{name}.h5ad")


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        (lr.TemporalProblem, "lrot_temporal"),
        (lr.TemporalProblem, "refined"),
        (lr.SpatialAlignmentProblem, "lrot_alignment"),
        (lr.SpatioTemporalProblem, "lrot_spatiotemporal"),
    ],
)
def test_groups_of_one_object(kind, key):
    adata = read("source")
    problem = kind.from_adata(adata, key=key)
    np.testing.assert_allclose(problem["s0", "s1"].to_dense(), adata.uns["expected"][key], atol=1e-7)
    assert problem.summary()["state"][0] == "converged"


def test_transforms():
    adata = read("source")
    transform, moved = lr.SpatialAlignmentProblem.from_adata(adata).transform("s1"), adata[adata.obs["section"] == "s1"]
    np.testing.assert_allclose(transform(moved.obsm["spatial"]), moved.obsm["spatial_aligned"], atol=1e-6)


def test_partition():
    adata = read("source")
    plan = lr.GraphPartitionProblem.from_adata(adata).coupling
    np.testing.assert_array_equal(plan.to_dense().argmax(1), adata.obs["partition"].astype(int))


@pytest.mark.parametrize(
    ("kind", "key"), [(lr.TranslationProblem, "lrot_translation"), (lr.MappingProblem, "lrot_mapping")]
)
def test_two_objects(kind, key):
    source = read("source")
    problem = kind.from_adata(source, read("target"))
    np.testing.assert_allclose(problem.coupling.to_dense(), source.uns["expected"][key], atol=1e-7)
    assert problem.summary()["state"][0] == "converged"
