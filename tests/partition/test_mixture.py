"""The Gaussian mixture of the domains, against scikit-learn's."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture

from lrot_sc.partition import mixture


def scikit_learn(points):
    ridge = mixture._RIDGE * np.square(points).sum(1).mean()
    return GaussianMixture(3, covariance_type="tied", reg_covar=ridge, tol=1e-10, max_iter=1000, random_state=0).fit(
        points
    )


def test_components_of_equal_mass_are_those_of_scikit_learn():
    """Three copies of one cloud, with the axes cycled, have equal masses, so the pull towards those does nothing."""
    rng = np.random.default_rng(0)
    cloud = np.array([2.5, 0, 0]) + rng.normal(size=(200, 3)) + rng.normal(size=(200, 1)) / 2
    points = np.concatenate([np.roll(cloud, shift, axis=1) for shift in range(3)])
    shares, stop = mixture.fit_mixture(torch.from_numpy(points).float(), 3, rng)
    expected = scikit_learn(points).predict_proba(points)
    order = linear_sum_assignment(shares.numpy().T @ expected, maximize=True)[1]
    assert stop.converged
    assert np.mean(expected.max(1) < 0.9) > 0.1
    np.testing.assert_allclose(shares, expected[:, order], atol=0.01)


def test_a_step_is_that_of_scikit_learn_with_the_roots_of_the_masses_as_the_prior():
    rng = np.random.default_rng(0)
    points = 3 * np.eye(3)[np.repeat(range(3), [300, 100, 40])] + rng.normal(size=(440, 3))
    peer = scikit_learn(points)
    fitted = peer.predict_proba(points)
    peer.weights_ = np.sqrt(peer.weights_) / np.sqrt(peer.weights_).sum()
    shares = mixture.em_steps(torch.from_numpy(points).float(), torch.from_numpy(fitted).float(), 1)
    np.testing.assert_allclose(shares, peer.predict_proba(points), atol=1e-3)
