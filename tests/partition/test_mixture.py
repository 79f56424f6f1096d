"""The Gaussian mixture of the domains, against scikit-learn's."""

import anndata as ad
import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import lrot_sc as lr
from lrot_sc.partition import mixture


def scikit_learn(points, kind="tied"):
    ridge = mixture._RIDGE * np.square(points).sum(1).mean()
    peer = GaussianMixture(3, covariance_type=kind, reg_covar=ridge, tol=1e-10, max_iter=1000, n_init=3, random_state=0)
    return peer.fit(points)


def test_components_of_unequal_mass_are_those_of_scikit_learn(monkeypatch):
    monkeypatch.setattr(mixture, "_TOLERANCE", 1e-5)
    monkeypatch.setattr(mixture, "_MASS_EXPONENT", 1)
    rng = np.random.default_rng(0)
    points = 2.5 * np.eye(3)[np.repeat(range(3), [400, 120, 40])] + rng.normal(size=(560, 3))
    points += rng.normal(size=(560, 1)) / 2
    shares, stop = mixture.EM(torch.from_numpy(points).float()).fit(3, rng)
    expected = scikit_learn(points).predict_proba(points)
    order = linear_sum_assignment(shares.numpy().T @ expected, maximize=True)[1]
    assert stop.converged
    assert np.mean(expected.max(1) < 0.9) > 0.1
    np.testing.assert_allclose(shares, expected[:, order], atol=0.01)


def test_spherical_components_are_those_of_scikit_learn():
    """Three copies of one cloud, with the axes cycled, have the same variance in scikit-learn too."""
    rng = np.random.default_rng(0)
    cloud = np.array([2.5, 0, 0]) + rng.normal(size=(200, 3)) + rng.normal(size=(200, 1)) / 2
    points = np.concatenate([np.roll(cloud, shift, axis=1) for shift in range(3)])
    expected = scikit_learn(points, "spherical").predict_proba(points)
    em = mixture.EM(torch.from_numpy(points).float(), is_spherical=True)
    np.testing.assert_allclose(em.steps(torch.from_numpy(expected).float(), 1), expected, atol=1e-3)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_tumour_is_not_one_domain_with_a_few_pockets(real_data, seed):
    adata = ad.read_h5ad(real_data("panel/space_her2st_a_to_d.h5ad"))
    section = adata[adata.obs["section"] == "B1"].copy()
    lr.GraphPartitionProblem(section).prepare(use_rep="spatial", joint_attr="X").solve(n_clusters=4, seed=seed)
    assert lr.analysis.score_labels(section.obs["partition"], section.obs["label"])["ari"] > 0.2


def test_the_seed_does_not_decide_the_layers_of_a_cortex(real_data):
    """This section has several optima, and few moves lead from the others to the best."""
    section = ad.read_h5ad(real_data("151674.h5ad"))
    problem = lr.GraphPartitionProblem(section).prepare(use_rep="spatial", joint_attr="X")
    first, *others = (problem.solve(n_clusters=7, seed=seed).adata.obs["partition"].to_numpy() for seed in range(3))
    assert all(adjusted_rand_score(first, labels) > 0.95 for labels in others)
