"""The confidence of a transferred label is about the chance that it is right, in every kind of problem."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import torch

import lrot_sc as lr
from lrot_sc.base.labels import fit_calibration


def overlapping_kinds():
    """Two days of three kinds of cell that overlap, so that about a third of the labels must go wrong."""
    rng = np.random.default_rng(0)
    kinds = rng.integers(3, size=1200)
    points = (1.3 * np.eye(3)[kinds] + 0.7 * rng.normal(size=(1200, 3))).astype("f4")
    obs = pd.DataFrame({"day": np.repeat([0, 1], 600), "kind": pd.Categorical(kinds)}).rename(index=str)
    return ad.AnnData(obs=obs, obsm={"X_pca": points})


def overconfidence(found, adata, key="kind"):
    return found["confidence"].mean() - (found["label"] == adata.obs.loc[found.index, key]).mean()


@pytest.mark.parametrize("times", [(0, 1), (1, 0)])
def test_between_times(times):
    adata = overlapping_kinds()
    problem = lr.TemporalProblem(adata).prepare("day").solve(method=lr.methods.Transport(refine=True))
    plain, calibrated = (problem.transfer_labels(*times, "kind", calibrate=flag) for flag in (False, True))
    assert overconfidence(plain, adata) > 0.2
    assert abs(overconfidence(calibrated, adata)) < 0.07
    pd.testing.assert_series_equal(plain["label"], calibrated["label"])


def test_cell_types_between_sections():
    adata = lr.datasets.simulate_sections((500, 500), overlap=1)
    problem = lr.SpatialAlignmentProblem(adata).prepare("section", allow_reflection=False).solve()
    found = problem.transfer_labels("s0", "s1", "cell_type")
    assert abs(overconfidence(found, adata, "cell_type")) < 0.1


def test_without_the_features_the_plain_shares_are_given_with_a_warning():
    adata = overlapping_kinds()
    problem = lr.TemporalProblem(adata).prepare("day").solve(rank=5)
    expected = problem.transfer_labels(0, 1, "kind", calibrate=False)
    del adata.obsm["X_pca"]
    with pytest.warns(UserWarning, match="calibrate=False.*X_pca"):
        pd.testing.assert_frame_equal(problem.transfer_labels(0, 1, "kind").iloc[:, :2], expected.iloc[:, :2])


def test_a_kind_that_the_source_lacks_is_unknown():
    adata = overlapping_kinds()
    is_new = (adata.obs["day"] == 1).to_numpy() & (np.arange(1200) % 10 == 0)
    adata.obsm["X_pca"][is_new] -= 5
    problem = lr.TemporalProblem(adata).prepare("day").solve(tau_a=1, tau_b=1, rank=10)
    problem.transfer_labels(0, 1, "kind", key_added="found")
    assert adata.obs["found_unknown"][is_new].mean() > 0.9
    assert adata.obs["found_unknown"][~is_new].mean() < 0.02


def test_the_calibration_undoes_a_blur():
    rng = np.random.default_rng(0)
    chances = rng.dirichlet(np.full(4, 0.5), 4000)
    truth = (rng.random((4000, 1)) > chances.cumsum(1)).sum(1)
    votes = torch.from_numpy(chances**0.4)
    found = fit_calibration(votes, torch.from_numpy(truth), torch.full((4,), 0.25).double())(votes)
    assert np.abs(found.numpy() - chances).mean() < 0.02
