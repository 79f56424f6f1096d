"""Files of format version 2 must open in every release. `uns["expected"]` holds the plans that were stored."""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import lrot_sc as lr

DATA = Path(__file__).parent / "data" / "2"


def read(name):
    return ad.read_h5ad(DATA / f"{name}.h5ad")


@pytest.mark.parametrize(
    "kind", [lr.TemporalProblem, lr.SpatialAlignmentProblem, lr.PerturbationProblem, lr.LineageProblem]
)
def test_groups_of_one_object(kind):
    adata = read("source")
    problem = kind.from_adata(adata)
    np.testing.assert_allclose(problem[0, 1].to_dense(), adata.uns["expected"][kind.__name__], atol=1e-7)
    assert problem.summary()["state"][0] == "converged"


def test_partition():
    adata = read("source")
    problem = lr.GraphPartitionProblem.from_adata(adata)
    np.testing.assert_allclose(problem.coupling.to_dense(), adata.uns["expected"]["GraphPartitionProblem"], atol=1e-7)
    np.testing.assert_array_equal(problem.cut(2), adata.obs["coarse"])


def test_a_reference_with_two_partners():
    source, target = read("source"), read("target")
    problem = lr.MappingProblem.from_adata(source, target)
    assert "lrot_mapping_source2" in source.uns
    np.testing.assert_allclose(problem.coupling.to_dense(), source.uns["expected"]["MappingProblem"], atol=1e-7)
    np.testing.assert_array_equal(problem.transfer_labels("kind")["label"], target.obs["kind"])


def test_a_mapping_that_is_solved_again_leaves_none_of_its_earlier_arrays():
    source, target = read("source"), read("target")
    problem = lr.MappingProblem.from_adata(source, target).solve()
    assert not [key for key in target.obsm if key.endswith(("_matched", "_trial", "_held"))]
    np.testing.assert_array_equal(problem.transfer_labels("kind")["label"], target.obs["kind"])
