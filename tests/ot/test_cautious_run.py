"""The run that follows a swing of relaxed marginals in GW and FGW."""

import numpy as np
import pytest
import torch

import lrot_sc as lr
from lrot_sc.ot.auto.solver import _from_best_start
from lrot_sc.ot.auto.states import Run
from lrot_sc.ot.objective import Objective, Transport


def shifted_squares(seed):
    """Two squares that overlap in part, under weak penalties. The best plan drops what lies outside the overlap."""
    x, y = np.random.default_rng(seed).random((2, 300, 2), np.float32)
    y[:, 0] += 0.4
    costs = lr.costs.sqeuclidean
    objective = Objective(costs(x, y).scaled(3), (costs(x).scaled(3), costs(y).scaled(3)), 0.5, (None, None))
    weights = torch.full((300,), 1 / 300)
    return Transport(objective, (weights, weights), (0.01, 0.01), 0.0, None)


@pytest.mark.parametrize("seed", range(3))
def test_short_steps_are_not_taken_for_convergence(seed):
    found, patient = (Run(shifted_squares(seed), tolerance, 200) for tolerance in (1e-3, 1e-6))
    for run in (found, patient):
        _from_best_start(run, 10, np.random.default_rng(seed), is_cautious=True)
    assert found.converged
    # The tolerance is a share of the gain over the independent plan, which leaves about 3% of this small objective.
    assert found.objective == pytest.approx(patient.objective, rel=0.05)
