"""Files of format version 4 must open in every release. `uns["expected"]` holds the answers that were stored."""

from pathlib import Path

import anndata as ad
import numpy as np

import lrot_sc as lr


def test_a_mapping_gives_its_plan_labels_and_stored_proportions(monkeypatch):
    source, target = (
        ad.read_h5ad(Path(__file__).parent / "data" / "4" / f"{name}.h5ad") for name in ("source", "target")
    )
    problem, expected = lr.MappingProblem.from_adata(source, target), source.uns["expected"]
    monkeypatch.setattr("lrot_sc.mapping.proportions.deconvolve", None)
    np.testing.assert_allclose(problem.coupling.to_dense(), expected["plan"], atol=1e-7)
    np.testing.assert_array_equal(problem.transfer_labels("kind")["label"], target.obs["kind"])
    np.testing.assert_array_equal(problem.proportions("kind"), expected["proportions"])
    assert problem.check()["passed"].all()
