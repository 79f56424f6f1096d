"""The checks and the confidences, on data that are related, unrelated or symmetric by construction."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc.mapping.geometry import Shape, shape_correlation
from lrot_sc.ot.options import Options
from tests.helpers import through_file
from tests.mapping.test_mixtures import mapped, pooled
from tests.mapping.test_paired import modalities
from tests.studies import N_GENES, cells

pytestmark = pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")


def passed(problem):
    table = problem.check().set_index("check")
    assert table["question"].str.contains("?", regex=False).all()
    assert table["better"].isin(["higher", "lower"]).all()
    return table["passed"]


def test_related_modalities_share_a_shape_and_a_cloud_does_not():
    first, second = modalities()
    assert passed(lr.TranslationProblem(first, second).prepare(n_neighbors=8).solve())["signal: shared shape"]
    cloud = ad.AnnData(np.random.default_rng(0).normal(size=(160, 5)) / np.arange(1, 6))
    with pytest.warns(lr.FailedCheckWarning, match="may be unrelated"):
        lr.TranslationProblem(first, cloud).prepare(n_neighbors=8).solve()


def test_shape_correlation_is_the_distance_correlation_of_the_true_pairs():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=(12, 2)) * [3, 1]
    first, second = (cdist(z, z) for z in (x, 5 * x + rng.normal(0, 0.5, x.shape)))
    centring = np.eye(12) - 1 / 12
    expected = np.corrcoef(*((centring @ distances @ centring).ravel() for distances in (first, second)))[0, 1]
    order = rng.permutation(12)
    shapes = (Shape(torch.tensor(d).float(), torch.full((12,), 1 / 12)) for d in (first, second[order][:, order]))
    assert shape_correlation(*shapes, Options.checked(alpha=1, device="cpu")) == pytest.approx(expected, abs=0.02)


def test_only_the_clusters_that_can_be_swapped_lose_confidence(tmp_path):
    sides = modalities((50, 50, 90), ((-12, 0), (12, 0), (0, 40)))
    lr.TranslationProblem(*sides).prepare(n_neighbors=8).solve()
    sides = [through_file(side, tmp_path)[::-1].copy() for side in sides]
    for forward in (True, False):
        found = lr.TranslationProblem.from_adata(*sides).transfer_labels("kind", forward=forward)
        is_twin = sides[int(forward)].obs["kind"] != 2
        assert found["confidence"][is_twin].mean() == pytest.approx(0.5, abs=0.05)
        assert found["confidence"][~is_twin].mean() > 0.9


def test_shares_fail_if_the_genes_mean_something_else_in_the_spots():
    wells = pooled()[0]
    assert passed(mapped(wells.copy()))["signal: shares of cell types"]
    wells.X = wells.X[:, np.random.default_rng(0).permutation(N_GENES)]
    with pytest.warns(lr.FailedCheckWarning, match="same shares in every spot"):
        mapped(wells)


def test_shares_fail_if_all_spots_hold_one_mixture():
    mean = pooled()[0].X.mean(0)
    counts = np.random.default_rng(0).poisson(mean, (100, N_GENES)).astype(np.float32)
    wells = ad.AnnData(counts, var=pd.DataFrame(index=[f"g{i}" for i in range(N_GENES)]))
    with pytest.warns(lr.FailedCheckWarning, match="same shares in every spot"):
        mapped(wells, cells(np.arange(4), depth=1e6))
