"""The M step of shared states against dense ridge regression, and the whole fit against planted shifts."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lrot_sc._utils.devices import CPU
from lrot_sc.ot.shared_states.fit import SharedStateOptions, fit_samples
from lrot_sc.ot.shared_states.model import Moments, corrected, estimate_shrinkage, fit_shifts

N_FEATURES = 10
TYPE_MEANS = 8 * np.eye(N_FEATURES)[:5]


def moments(points, samples, states):
    """The sufficient statistics of cells whose states are known."""
    masses = np.zeros((samples.max() + 1, states.max() + 1))
    sums = np.zeros((*masses.shape, points.shape[1]))
    np.add.at(masses, (samples, states), 1)
    np.add.at(sums, (samples, states), points)
    return Moments(*map(torch.tensor, (masses, sums, np.square(points).sum())))


def ridge_regression(points, levels, states, shrinkage, means=None):
    """Regress the cells on state, level and their interaction. Return the means and each level's two kinds of shift."""
    n_levels, n_states = levels.max() + 1, states.max() + 1
    design = np.c_[
        np.eye(n_states)[states], np.eye(n_levels)[levels], np.eye(n_levels * n_states)[levels * n_states + states]
    ]
    # The prior of an overall shift weighs a tenth of what one cell says about it.
    penalties = np.repeat([0, 0.1 * shrinkage / (1 + shrinkage), shrinkage], [n_states, n_levels, n_levels * n_states])
    if means is None:
        constraints = np.r_[np.zeros(n_states), np.bincount(levels), np.zeros(n_levels * n_states)][None]
        values = np.zeros((1, points.shape[1]))
    else:
        constraints, values = np.eye(design.shape[1])[:n_states], means
    system = np.block(
        [[design.T @ design + np.diag(penalties), constraints.T], [constraints, np.zeros((len(values),) * 2)]]
    )
    solution = np.linalg.solve(system, np.r_[design.T @ points, values])
    means, overall, deviations, _ = np.split(solution, np.cumsum([n_states, n_levels, n_levels * n_states]))
    return means, overall, overall[:, None] + deviations.reshape(n_levels, n_states, -1)


@pytest.mark.parametrize("shrinkage", [0.5, 3.0, 100.0])
@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_m_step_is_a_ridge_regression(shrinkage, is_fixed):
    rng = np.random.default_rng(0)
    samples, states = rng.choice(4, 300, p=[0.5, 0.3, 0.15, 0.05]), rng.choice(5, 300, p=[0.4, 0.3, 0.15, 0.1, 0.05])
    states[(samples == 1) & (states == 2)] = 0  # one sample lacks a state
    levels = np.array([0, 1, 2, 0])  # two samples share a level
    means = 3 * rng.normal(size=(5, 6))
    shifts = rng.normal(size=(3, 1, 6)) + 0.3 * rng.normal(size=(3, 5, 6))
    points = means[states] + shifts[levels[samples], states] + rng.normal(size=(300, 6))

    fixed = means if is_fixed else None
    found = fit_shifts(
        moments(points, samples, states),
        torch.tensor(levels[:, None]),
        shrinkage,
        torch.tensor(means) if is_fixed else None,
    )
    means, overall, by_state = ridge_regression(points, levels[samples], states, shrinkage, fixed)
    # With free means, the shifts are centred by subtracting their average. That differs from a Lagrange multiplier by
    # a small part of the ridge on them.
    tolerance = 1e-9 if is_fixed else 1e-2
    np.testing.assert_allclose(found.means, means, atol=tolerance)
    np.testing.assert_allclose(found.overall, overall[levels], atol=tolerance)
    np.testing.assert_allclose(found.by_state, by_state[levels], atol=tolerance)


@given(st.integers(0, 99))
def test_shifts_of_samples_are_the_most_probable_ones(seed):
    """Without deviations within the states, they are those of a weighted regression on sample and state."""
    rng = np.random.default_rng(seed)
    masses, observed = rng.uniform(1e3, 1e4, (4, 5)), rng.normal(size=(4, 5, 1))
    sums = Moments(torch.from_numpy(masses), torch.from_numpy(masses[..., None] * observed), torch.zeros(()))
    shifts = fit_shifts(sums, torch.arange(4)[:, None], shrinkage=1e7)
    design = np.c_[np.eye(4).repeat(5, 0), np.tile(np.eye(5), (4, 1))]
    roots = np.sqrt(masses.reshape(-1, 1))
    expected = design @ np.linalg.lstsq(design * roots, observed.reshape(-1, 1) * roots, rcond=None)[0]
    np.testing.assert_allclose((shifts.means + shifts.overall[:, None]).reshape(-1, 1), expected, atol=2e-3)


@pytest.mark.parametrize("ratio", [4, 25])
def test_the_shrinkage_is_the_planted_ratio_of_variances(ratio):
    rng = np.random.default_rng(0)
    samples, states = rng.integers(8, size=8000), rng.integers(20, size=8000)
    shifts = rng.normal(size=(8, 1, 10)) + rng.normal(size=(8, 20, 10)) / ratio**0.5
    sums = moments(
        rng.normal(size=(20, 10))[states] + shifts[samples, states] + rng.normal(size=(8000, 10)), samples, states
    )
    assert estimate_shrinkage(sums, fit_shifts(sums, torch.arange(8)[:, None], 3.0)) == pytest.approx(ratio, rel=0.2)


def planted(counts, shifts, seed=0):
    """Cells with a row of `counts` and of `shifts` for each sample. Return them, their samples and their types."""
    types = np.concatenate([np.repeat(range(len(row)), row) for row in counts])
    samples = np.repeat(range(len(counts)), np.sum(counts, axis=1))
    noise = np.random.default_rng(seed).normal(size=(len(types), N_FEATURES))
    return (TYPE_MEANS[types] + shifts[samples] + noise).astype(np.float32), samples, types


def fit(points, samples, levels=None, atlas=None):
    levels = np.arange(samples.max() + 1)[:, None] if levels is None else levels
    return fit_samples(points, samples, levels, SharedStateOptions(), np.random.default_rng(0), CPU, atlas)


@pytest.mark.parametrize("size", [0.7, 30.0], ids=["overlapping", "far apart"])
def test_planted_shifts_are_recovered_whatever_the_composition(size):
    shifts = size * np.random.default_rng(1).normal(size=(3, N_FEATURES))
    points, samples, types = planted([[400, 100, 100, 100], [100, 300, 100, 100], [100, 100, 100, 250]], shifts)
    fitted = fit(points, samples)
    # The differences of the samples' means are off by 2 or more in some feature.
    found = fitted.model.overall_shifts().numpy()
    np.testing.assert_allclose(found - found[0], shifts - shifts[0], atol=0.3)
    residuals = corrected(fitted.model, points, samples) - (points - shifts[samples])
    assert residuals.std(0).max() < 0.15
    table = np.zeros((fitted.settings.n_states, 4))
    np.add.at(table, (fitted.states.numpy(), types), 1)
    assert table.max(1).sum() > 0.99 * len(types)


def test_the_shifts_of_two_covariates_add_up():
    levels = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0]])
    effects = 0.5 * np.random.default_rng(1).normal(size=(2, 3, N_FEATURES))
    shifts = effects[0, levels[:, 0]] + effects[1, levels[:, 1]]
    # The last sample is too small to show its shift, which has to come from the samples that share its levels.
    levels, shifts = np.r_[levels, [[2, 1]]], np.r_[shifts, [effects[0, 2] + effects[1, 1]]]
    points, samples, _ = planted([[120, 120, 120]] * 5 + [[1, 0, 0]], shifts)
    found = fit(points, samples, levels).model.overall_shifts().numpy()
    np.testing.assert_allclose(found - found[0], shifts - shifts[0], atol=0.3)


def test_a_new_sample_is_placed_on_fixed_states_despite_a_type_that_they_lack():
    atlas = fit(*planted([[150] * 4] * 2, np.zeros((2, N_FEATURES)))[:2]).model
    shift = 0.7 * np.random.default_rng(1).normal(size=(1, N_FEATURES))
    model = fit(*planted([[200, 100, 100, 100, 100]], shift, seed=2)[:2], atlas=atlas).model
    assert torch.equal(model.means, atlas.means)
    np.testing.assert_allclose(model.overall_shifts(), shift, atol=0.3)


@pytest.mark.parametrize("counts", [[[50, 50], [10, 90]], [[150, 150, 150], [0, 150, 150]]])
def test_at_a_tau_of_1_all_samples_have_the_same_shares(counts):
    points, samples, _ = planted(counts, np.zeros((2, N_FEATURES)))
    levels, options = np.arange(2)[:, None], SharedStateOptions(tau=1)
    fitted = fit_samples(points, samples, levels, options, np.random.default_rng(0), CPU)
    first, second = fitted.model.masses / fitted.model.masses.sum(1, keepdim=True)
    assert (first - second).abs().sum() < 0.02
    assert fitted.changes[-1] < 0.02
