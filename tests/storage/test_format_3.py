"""Files of format version 3 must open in every release. `uns["expected"]` holds the answers that were stored."""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import lrot_sc as lr

ANSWERS = {
    "TemporalProblem": lambda problem: problem.fate_probabilities("kind").to_numpy(),
    "PerturbationProblem": lambda problem: problem.effects(1).X,
    "IntegrationProblem": lambda problem: problem.embed(),
    "GraphPartitionProblem": lambda problem: problem.coupling.to_dense(),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_default_gives_its_answer_method_and_checks(name):
    adata = ad.read_h5ad(Path(__file__).parent / "data" / "3" / "source.h5ad")
    problem = getattr(lr, name).from_adata(adata)
    np.testing.assert_allclose(ANSWERS[name](problem), adata.uns["expected"][name], atol=1e-4)
    assert type(problem.method).__name__ == adata.uns["methods"][name]
    assert "quick checks" in repr(problem)
