"""The model of counts, against spots that are pooled from cells whose types are known."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr
from tests.studies import N_GENES, PROFILES, cells, logged

FACTORS = np.random.default_rng(1).lognormal(0, 0.5, N_GENES)


def pooled(depth=300):
    """Return 200 wells of 6 cells, each cell's type, and its counts."""
    types = np.random.default_rng(0).integers(4, size=1200)
    single = cells(types, depth, 5, PROFILES * FACTORS).X.reshape(200, 6, -1)
    wells = ad.AnnData(single.sum(1), var=pd.DataFrame(index=[f"g{i}" for i in range(N_GENES)]))
    return wells, np.eye(4)[types].reshape(200, 6, 4), single


def mapped(wells, reference=None, **arguments):
    reference = cells(np.arange(400) % 4) if reference is None else reference
    return lr.MappingProblem(reference, wells).prepare(spatial_key=None, **arguments).solve()


def test_split_adds_up_and_beats_dividing_by_the_shares():
    wells, types, single = pooled()
    problem = mapped(wells)
    parts = problem.split("type")
    found = np.zeros((200, 4, N_GENES))
    found[parts.obs["spot"].astype(int), parts.obs["type"].astype(int)] = parts.X.toarray()
    np.testing.assert_allclose(found.sum(1), wells.X, rtol=1e-4)
    truth = types.transpose(0, 2, 1) @ single
    divided = problem.proportions("type").to_numpy()[..., None] * wells.X[:, None]
    assert np.abs(found - truth).sum() < 0.8 * np.abs(divided - truth).sum()


def test_errors_cover_the_shares_of_cells_with_few_counts_and_with_ambient_rna():
    medians = []
    for depth, ambient in ((300, 0), (30, 0), (300, 0.3)):
        wells, types, _ = pooled(depth)
        wells.X = np.random.default_rng(0).poisson(ambient * wells.X.mean(0), wells.shape) + wells.X
        problem = mapped(wells)
        errors = problem.proportion_errors("type").to_numpy()
        scores = (problem.proportions("type").to_numpy() - types.mean(1)) / errors
        assert np.mean(np.abs(scores) < 2) > 0.95
        assert scores.std() > 0.4
        medians.append(np.median(errors))
    assert medians[1] > medians[0]


def test_normalised_shallow_wells_give_what_their_counts_give():
    wells = pooled(40)[0]
    expected = mapped(wells.copy()).proportions("type")
    wells.X = logged(wells.X)
    np.testing.assert_allclose(mapped(wells).proportions("type"), expected, atol=0.01)


def test_a_reference_of_one_profile_a_type():
    wells, types, _ = pooled()
    reference = cells(np.arange(4), depth=1e6)
    assert np.abs(mapped(wells, reference).proportions("type") - types.mean(1)).sum(axis=1).mean() / 2 < 0.13


def test_cells_of_no_weight_get_no_share():
    reference = cells(np.arange(400) % 4)
    reference.obs["weight"] = (reference.obs["type"] != 3).astype(float)
    assert not mapped(pooled()[0], reference, a="weight").proportions("type")[3].any()


def test_a_missing_type_is_unknown_and_empty_cells_are_unsure():
    section = cells(np.arange(400) % 4, seed=5)
    section.X[:12] = 0
    found = mapped(section, cells(np.arange(300) % 3)).transfer_labels("type")
    is_missing = (section.obs["type"] == 3).to_numpy()[12:]
    assert found["unknown"][12:][is_missing].mean() > 0.9
    assert found["unknown"][12:][~is_missing].mean() < 0.05
    assert found["confidence"][:12].max() < 0.5


def test_wells_have_no_place():
    with pytest.raises(ValueError, match="no places"):
        mapped(pooled()[0]).locate()
