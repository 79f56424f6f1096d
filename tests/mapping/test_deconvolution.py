"""The model of counts, against a general optimiser and against planted amounts and factors."""

import numpy as np
import torch
from scipy.optimize import minimize

from lrot_sc.mapping.deconvolution import _CountModel
from tests.studies import N_GENES, PROFILES

STATES = PROFILES / PROFILES.sum(1, keepdims=True)


def tensors(*arrays):
    return [torch.tensor(array, dtype=torch.float32) for array in arrays]


def test_amounts_maximise_the_quasi_likelihood():
    """A variance of ``mean + offset`` gives the Poisson likelihood of ``counts + offset``."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(500 * rng.dirichlet(np.full(4, 0.5), 10) @ STATES)
    mean_spot = STATES.mean(0)
    model = _CountModel(*tensors(STATES, mean_spot, np.full(4, 0.25)))
    default, precise = model.amounts(*tensors(counts)).numpy(), model.amounts(*tensors(counts), n_passes=60).numpy()
    for row, observed in enumerate(counts / counts.sum(1, keepdims=True)):

        def loss(shares, observed=observed):
            expected = shares @ STATES + mean_spot
            return (expected - (observed + mean_spot) * np.log(expected)).sum()

        best = minimize(loss, np.full(4, 0.25), bounds=[(0, None)] * 4, tol=1e-14).x
        np.testing.assert_allclose(precise[row] / counts[row].sum(), best, atol=1e-3)
        # A multiplicative update nears 0 slowly, so the default passes leave an absent state a little.
        np.testing.assert_allclose(default[row] / counts[row].sum(), best, atol=0.02)


def test_planted_factors_are_found_better_than_with_no_prior_or_the_prior_alone():
    rng = np.random.default_rng(0)
    factors = rng.lognormal(0, 0.5, N_GENES)
    counts = rng.poisson(1e5 * rng.dirichlet([0.6, 0.3, 0.2, 0.1], 200) @ STATES * factors)

    def error(shrinkage):
        model = _CountModel.fit(*tensors(counts, STATES, np.full(4, 1e7)), shrinkage)
        return np.log(model.profiles[0].numpy() / STATES[0] / factors).std()

    assert error(0.15) < 0.05
    assert error(0.15) < min(error(0), error(1))
