"""The latent coupling of a time course, against POT."""

import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lrot_sc.time.model import latent_coupling


@pytest.mark.filterwarnings("ignore:If reg_type = entropy")
@given(seed=st.integers(0, 999), epsilon=st.sampled_from([0.05, 0.3]), rho=st.sampled_from([0.05, 1.0]))
def test_it_is_the_unbalanced_entropic_plan_of_the_states_that_have_weight(seed, epsilon, rho):
    rng = np.random.default_rng(seed)
    cost, a, b = rng.random((7, 9)), rng.dirichlet(np.ones(6)), rng.dirichlet(np.ones(9))
    weights = torch.tensor(np.r_[a, 0]), torch.tensor(b)
    found = latent_coupling(torch.tensor(cost), weights, epsilon, (rho, 9.0), 1e-7)[0].numpy()
    expected = ot.sinkhorn_unbalanced(
        a, b, cost[:6], epsilon, (rho, 9.0), reg_type="kl", numItermax=10**4, stopThr=1e-12
    )
    np.testing.assert_allclose(found[:6], expected / expected.sum(), atol=1e-5)
    assert not found[6].any()
