"""Chains lose the mass of cells with no partner, and read the same in both directions."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.couplings import chain
from tests.helpers import blobs, time_course


@pytest.fixture(scope="module")
def sections():
    adata = lr.datasets.simulate_sections((1000,) * 3)
    adata.obs["weight"] = np.random.default_rng(0).uniform(1, 2, adata.n_obs)
    return lr.SpatialAlignmentProblem(adata).prepare("section", a="weight", b="weight").solve()


def test_no_mass_lands_outside_the_first_section(sections):
    adata = sections.adata
    outside = adata.obsm["spatial_true"][adata.obs["section"] == "s2", 0] > 1080
    plan = sections["s0", "s2"]
    assert plan.marginals[1][outside].sum() < 0.01 * plan.marginals[1].sum()
    assert sections.confidence("s0", "s2")[adata.obs_names[adata.obs["section"] == "s2"][outside]].mean() < 0.02
    assert (plan.marginals[0] <= 1.001 * sections["s0", "s1"].marginals[0]).all()
    np.testing.assert_allclose(sections["s2", "s0"].to_dense(), plan.to_dense().T, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("pair", [("s0", "s1"), ("s1", "s2"), ("s0", "s2")])
def test_weighted_sections_answer_in_both_directions(sections, pair):
    confidence = sections.confidence(*pair)
    assert confidence.quantile(0.9) > 0.5
    pd.testing.assert_series_equal(sections.confidence(*pair[::-1]), confidence, rtol=1e-3)
    forwards, backwards = (sections.latent_map(*own, n_states=6).flows for own in (pair, pair[::-1]))
    np.testing.assert_allclose(backwards, forwards.T, atol=1e-6)


@pytest.mark.parametrize("refine", [False, True])
def test_a_population_that_appears_has_no_ancestors_later_on(refine):
    adata = time_course()
    adata = adata[(adata.obs["day"] > 0) | (adata.obs["kind"] != "c")].copy()
    problem = lr.TemporalProblem(adata).prepare("day").solve(rank=6, tau_a=0.1, tau_b=0.1, refine=refine)
    table = problem.cell_transition(0, 2, "kind")
    np.testing.assert_allclose(table, np.eye(3)[:2], atol=0.01)


@given(taus=st.tuples(*[st.sampled_from([0.05, 0.5, 1])] * 2), seed=st.integers(0, 99))
def test_a_chain_of_solved_plans_makes_up_no_mass(taus, seed):
    x, y, z = (blobs(n, seed + n)[0] for n in (20, 30, 25))
    x[2::3] = x[:1]  # the third cluster is missing at first
    first, second = (
        lr.solve(lr.costs.sqeuclidean(*ends), rank=3, tau_a=taus[0], tau_b=taus[1]) for ends in ((x, y), (y, z))
    )
    before, after = first.to_dense(), second.to_dense()
    inherited = np.minimum(1, before.sum(0) / before.sum() * 30)
    expected = before / np.maximum(before.sum(0), 1e-30) * inherited @ after
    np.testing.assert_allclose(chain(first, second).to_dense(), expected, rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(chain(second.T, first.T).to_dense(), expected.T, rtol=1e-3, atol=1e-9)
