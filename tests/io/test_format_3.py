"""Files of format version 3 must open in every release. `uns["expected"]` holds the answers that were stored."""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import lrot_sc as lr

ANSWERS = {
    "PerturbationProblem": lambda problem: problem.effects(1).X,
    "IntegrationProblem": lambda problem: problem.embed(),
    "GraphPartitionProblem": lambda problem: problem.coupling.to_dense(),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_default_gives_its_answer_method_and_checks(name):
    adata = ad.read_h5ad(Path(__file__).parent / "data" / "3" / "source.h5ad")
    problem = getattr(lr, name).from_adata(adata)
    # Effects are computed from the genes, and 0.3 corrected them for a chance difference in depth.
    tolerance = 5e-3 if name == "PerturbationProblem" else 1e-4
    np.testing.assert_allclose(ANSWERS[name](problem), adata.uns["expected"][name], atol=tolerance)
    assert type(problem.method).__name__ == adata.uns["methods"][name]
    assert "quick checks" in repr(problem)


def test_a_time_course_keeps_its_plan_until_it_is_solved_again():
    adata = ad.read_h5ad(Path(__file__).parent / "data" / "3" / "source.h5ad")
    problem = lr.TemporalProblem.from_adata(adata)
    masses = problem.cell_transition(0, 1, "kind", normalize=False)
    np.testing.assert_allclose(masses, np.diag([0.5752705, 0.2853819, 0.1393476]), atol=1e-6)  # as 0.3 printed them
    np.testing.assert_allclose(problem.fate_probabilities("kind"), adata.uns["expected"]["TemporalProblem"], atol=1e-4)
    assert problem.summary()["epsilon"][0] == 0.005
    assert np.isfinite(problem.growth()["posterior"]).all()
    with pytest.warns(UserWarning, match="earlier release"):
        assert problem.method == lr.methods.LatentTransport()
    assert problem.solve().summary()["epsilon"][0] > 0.005
