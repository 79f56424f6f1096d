"""The model of counts, against spots that are pooled from cells whose types are known."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import lrot_sc as lr
from lrot_sc.mapping import proportions
from tests.helpers import assert_same, snapshot, through_file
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


def test_answers_do_not_depend_on_the_order_of_the_rows():
    """Each label holds two types, so it is cut into states. Both objects are large enough to be sampled."""
    reference, section = cells(np.arange(2100) % 4, 100), cells(np.arange(1100) % 4, 100, 5, PROFILES * FACTORS)
    reference.obs["label"] = np.where(np.arange(2100) % 4 < 2, "a", "b")
    section.obsm["spatial"] = np.column_stack(np.divmod(np.arange(1100), 40)).astype(float)
    method = lr.methods.Mixture(n_partners=8, length_power=1, centring=0, balance=0, smoothing=0)
    first = lr.MappingProblem(reference, section).prepare().solve(method=method)
    rng = np.random.default_rng(0)
    second = lr.MappingProblem.from_adata(
        *(adata[rng.permutation(len(adata))].copy() for adata in (reference, section))
    )

    def answers(problem):
        parts = problem.split("label")
        by_spot = parts.to_df().set_index([parts.obs["spot"], parts.obs["label"]])
        tables = [problem.proportions("label", mixed=mixed) for mixed in (True, False)]
        return [table.sort_index() for table in (*tables, problem.proportion_errors("label"), by_spot)]

    for before, after in zip(answers(first), answers(second), strict=True):
        pd.testing.assert_frame_equal(after, before, atol=1e-5)


def test_the_fit_is_stored_and_reused_until_its_input_changes(monkeypatch, tmp_path):
    fits = []
    deconvolve = proportions.deconvolve
    monkeypatch.setattr(proportions, "deconvolve", lambda *arguments: fits.append(1) or deconvolve(*arguments))
    wells, reference = pooled()[0], cells(np.arange(400) % 4)
    problem = mapped(wells, reference)
    first = problem.proportions("type", key_added="shares").copy()
    edited = problem.proportions("type")
    edited.iloc[:] = 0
    problem.proportion_errors("type", method=lr.methods.Deconvolution())
    problem.split("type")
    pd.testing.assert_frame_equal(problem.proportions("type"), first)
    again = lr.MappingProblem.from_adata(*(through_file(adata, tmp_path)[::-1].copy() for adata in (reference, wells)))
    pd.testing.assert_frame_equal(again.proportions("type"), first[::-1])
    assert len(fits) == 1

    wells.X[[0, 1]] = wells.X[[1, 0]]
    np.testing.assert_allclose(problem.proportions("type")[:2], first.iloc[[1, 0]], atol=1e-3)
    reference.obs["type"] = pd.Categorical(3 - np.arange(400) % 4)
    assert problem.proportions("type")[2:].corrwith(first.set_axis([3, 2, 1, 0], axis=1)).min() > 0.99
    reference.X[0, 0] += 1
    problem.split("type")
    problem.solve(seed=1).proportions("type")
    assert len(fits) == 4
    assert len(wells.uns["lrot_mapping_target_deconvolutions"]) == 1


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_fit_is_saved_under_any_column_name_and_not_by_a_failed_call(tmp_path, suffix):
    wells, reference = pooled()[0], cells(np.arange(400) % 4)
    reference.obs["T/NK"] = reference.obs["type"]
    problem = mapped(wells, reference)
    before = snapshot(wells)
    with pytest.raises(ValueError, match="key_added"):
        problem.proportions("T/NK", key_added="a/b")
    assert_same(snapshot(wells), before)
    errors = problem.proportion_errors("T/NK")
    again = lr.MappingProblem.from_adata(reference, through_file(wells, tmp_path, suffix))
    pd.testing.assert_frame_equal(again.proportion_errors("T/NK"), errors)


def test_a_large_reference_stores_few_bytes_a_cell():
    reference = cells(np.arange(6000) % 4, 100)
    mapped(pooled()[0][:100].copy(), reference)
    arrays = [
        part
        for value in reference.obsm.values()
        for part in ((value.data, value.indices, value.indptr) if sp.issparse(value) else (value,))
    ]
    assert sum(array.nbytes for array in arrays) <= 200 * reference.n_obs


def test_a_reloaded_mapping_is_checked_on_the_input_that_was_solved():
    wells, reference = pooled()[0], cells(np.arange(400) % 4)
    expected = mapped(wells, reference).transfer_labels("type")
    reference.X = logged(reference.X)
    assert lr.MappingProblem.from_adata(reference[::-1].copy(), wells).check()["passed"].iloc[-1]
    problem = lr.MappingProblem.from_adata(reference[:, :100].copy(), wells)
    pd.testing.assert_frame_equal(problem.transfer_labels("type"), expected)
    with pytest.raises(ValueError, match="shared features have changed"):
        problem.check()


@pytest.mark.parametrize(
    "change", [{"max_states": 1}, {"n_genes": 50}, {"factor_shrinkage": 1}, {"smoothing": 0.5}, {"seed": 1}]
)
def test_every_field_of_the_method_is_used(change):
    wells, reference = pooled()[0], cells(np.arange(400) % 4)
    wells.obsm["spatial"] = np.random.default_rng(0).random((200, 2))
    reference.obs["label"] = np.arange(400) % 2
    problem = lr.MappingProblem(reference, wells).prepare().solve(method=lr.methods.Mixture(centring=0, balance=0))
    changed = problem.proportions("label", method=lr.methods.Deconvolution(**change))
    assert np.abs(changed - problem.proportions("label")).to_numpy().max() > 1e-3


def test_a_method_that_cannot_be_used_is_refused():
    problem = mapped(pooled()[0])
    with pytest.raises(ValueError, match="mixed=False"):
        problem.proportions("type", mixed=False, method=lr.methods.Deconvolution())
    with pytest.raises(TypeError, match="Deconvolution"):
        problem.split("type", method=lr.methods.Mixture())
    with pytest.raises(ValueError, match="factor_shrinkage"):
        lr.methods.Deconvolution(factor_shrinkage=2)


def scaled_with_raw(adata):
    """As scanpy's workflow leaves it: some genes in `.X`, scaled, and all counts in `.raw`."""
    adata.raw = adata.copy()
    adata = adata[:, :50].copy()
    adata.X = logged(adata.X) - logged(adata.X).mean(0)
    return adata


@pytest.mark.parametrize("in_both", [False, True])
def test_counts_in_raw_give_what_they_give_in_x(in_both, tmp_path):
    expected = mapped(pooled()[0])
    reference, wells = scaled_with_raw(cells(np.arange(400) % 4)), pooled()[0]
    wells = scaled_with_raw(wells) if in_both else wells
    mapped(wells, reference, use_raw=True, values="counts")
    reference = through_file(reference, tmp_path)
    problem = lr.MappingProblem.from_adata(reference, through_file(wells, tmp_path))
    np.testing.assert_allclose(problem.coupling.to_dense(), expected.coupling.to_dense(), atol=1e-7)
    np.testing.assert_allclose(problem.proportions("type"), expected.proportions("type"), atol=1e-5)
    assert problem.split("type").n_vars == N_GENES
    assert problem.transfer_expression().n_vars == 50
    del reference.raw
    with pytest.raises(ValueError, match="raw"):
        problem.proportions("type")


def test_use_raw_needs_a_raw_and_no_layer():
    wells, reference = pooled()[0], cells(np.arange(400) % 4)
    with pytest.raises(ValueError, match="neither object has a `.raw`"):
        mapped(wells, reference, use_raw=True)
    reference.raw = reference.copy()
    reference.layers["counts"], wells.layers["counts"] = reference.X, wells.X
    with pytest.raises(ValueError, match="not both"):
        mapped(wells, reference, use_raw=True, joint_attr="counts")
