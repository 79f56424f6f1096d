"""The proximal run that follows an overshoot of relaxed marginals in GW and FGW."""

import numpy as np
import pytest
import torch

import lrot_sc as lr
from lrot_sc.ot.auto.run import AutoRun
from lrot_sc.ot.auto.solver import _run_quadratic
from lrot_sc.ot.objective import Objective, OTProblem
from tests.pitfalls.cases import CASES, tissue


def shifted_squares(seed):
    """Two squares that overlap in part, under weak penalties. The best plan drops what lies outside the overlap."""
    x, y = np.random.default_rng(seed).random((2, 300, 2), np.float32)
    y[:, 0] += 0.4
    costs = lr.costs.sqeuclidean
    objective = Objective(costs(x, y).scaled(3), (costs(x).scaled(3), costs(y).scaled(3)), 0.5, (None, None))
    weights = torch.full((300,), 1 / 300)
    return OTProblem(objective, (weights, weights), (0.01, 0.01), 0.0, None)


@pytest.mark.parametrize("seed", range(3))
def test_short_steps_are_not_taken_for_convergence(seed):
    found, patient = (AutoRun(shifted_squares(seed), tolerance, 200) for tolerance in (1e-3, 1e-6))
    for run in (found, patient):
        _run_quadratic(run, 10, np.random.default_rng(seed), proximal=True)
    assert found.converged
    # The tolerance is a share of the gain over the independent plan, which leaves about 3% of this small objective.
    assert found.objective == pytest.approx(patient.objective, rel=0.05)


@pytest.mark.filterwarnings("ignore::lrot_sc.FailedCheckWarning", "ignore:.*has a low-rank plan")
@pytest.mark.parametrize("seed", [6, 11])
def test_a_step_that_moves_all_the_mass_onto_one_clone_is_repaired(seed):
    """With these seeds the first run ends far from the truth. Refinement would hide that."""
    case, adata = CASES["lineage"], tissue()
    assert case.agreement(case.prepare(case.objects(adata)).solve(seed=seed, refine=False), adata) > 0.99
