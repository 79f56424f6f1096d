import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr
from lrot_sc.mapping.labels import _prior_factors
from tests.helpers import distance, through_file

N_GENES = 60
PROFILES = np.random.default_rng(0).lognormal(0.5, 1, (5, N_GENES))
DEPTHS = np.array([1, 1, 3, 1, 0.5])
EFFICIENCIES = np.random.default_rng(1).lognormal(0, 0.4, N_GENES)


def cells_of(kinds, seed, efficiencies=1.0, profiles=PROFILES):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(profiles[kinds] * DEPTHS[kinds, None] * efficiencies).astype("f4")
    obs = pd.DataFrame({"kind": pd.Categorical.from_codes(kinds, list("abcde"))}).rename(index=str)
    return ad.AnnData(counts, obs, obsm={"spatial": rng.random((len(kinds), 2))})


def reference():
    return cells_of(np.arange(500) % 5, 2)


@pytest.mark.parametrize("present", [[0], [1, 3], [0] * 12 + [1, 2, 3, 4]])
def test_a_section_may_hold_any_part_of_the_reference(present):
    cells, section = reference(), cells_of(np.resize(present, 240), 3, EFFICIENCIES)
    problem = lr.MappingProblem(cells, section).prepare().solve()
    assert (problem.transfer_labels("kind")["label"] == section.obs["kind"]).mean() > 0.97
    is_absent = ~cells.obs["kind"].cat.codes.isin(present)
    assert problem.unmatched()[~is_absent].mean() < 0.1
    assert problem.unmatched()[is_absent].sum() >= 0.9 * is_absent.sum()
    np.testing.assert_allclose(problem.coupling.marginals[1], 1 / 240, rtol=1e-4)
    assert np.isfinite(problem.locate()).all()


def test_only_alpha_asks_for_fgw():
    problem = lr.MappingProblem(reference(), cells_of(np.arange(100) % 5, 3)).prepare()
    shown = set(problem.solve().summary())
    assert {"n_partners", "balance", "smoothing"} <= shown
    assert not {"epsilon", "tau_a"} & shown
    with pytest.raises(ValueError, match="Mixture has no `rank`"):
        problem.solve(rank=5)
    assert problem.solve(alpha=0.1).coupling.rank == 100


def test_confidences_are_calibrated():
    alike = PROFILES**0.25
    section = cells_of(np.resize([0, 0, 1, 3], 1000), 3, profiles=alike)
    cells = cells_of(np.arange(1500) % 5, 2, profiles=alike)
    found = lr.MappingProblem(cells, section).prepare().solve().transfer_labels("kind")
    is_right = found["label"] == section.obs["kind"]
    assert 0.4 < is_right.mean() < 0.95
    errors = (is_right - found["confidence"]).groupby((found["confidence"] * 10).astype(int)).sum()
    assert errors.abs().sum() / len(found) < 0.1


def test_a_label_that_wins_no_target_loses_its_prior():
    prior = np.array([0.5, 0.3, 0.2])
    sure = 0.94 * np.eye(3) + 0.02
    nearly_the_same, one_missing = (np.repeat(sure, counts, axis=0) for counts in ([48, 33, 19], [50, 50, 0]))
    np.testing.assert_allclose(_prior_factors(nearly_the_same, sure, np.arange(3), prior), 1, atol=0.06)
    np.testing.assert_allclose(_prior_factors(one_missing, np.eye(3), np.arange(3), prior), [1, 1, 0], atol=0.06)


def test_a_label_that_is_hard_to_tell_apart_keeps_its_prior():
    """It wins a fifth of its own cells, among the sources as among the targets."""
    probabilities = np.repeat([[0.9, 0.1], [0.6, 0.4], [0.45, 0.55]], [70, 24, 6], axis=0)
    truth = np.repeat([0, 1], [70, 30])
    np.testing.assert_allclose(_prior_factors(probabilities, probabilities, truth, np.array([0.7, 0.3])), 1)


def test_flat_probabilities_do_not_drive_out_the_commonest_label():
    """Across technologies, the commonest type's cells are less sure of it than its prior is."""
    prior = np.array([0.55, 0.25, 0.2])
    probabilities = np.repeat([[0.45, 0.3, 0.25], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]], [70, 20, 10], axis=0)
    found = (probabilities * _prior_factors(probabilities, np.eye(3), np.arange(3), prior)).argmax(1)
    np.testing.assert_array_equal(np.bincount(found), [70, 20, 10])


@pytest.mark.parametrize("weights", [[1, 1, 1, 1, 1], [3, 0, 1, 0, 0]])
def test_proportions_count_cells_in_mixed_spots(weights, tmp_path):
    kinds = np.random.default_rng(4).choice(5, 1200, p=np.divide(weights, sum(weights)))
    single = cells_of(kinds, 3, EFFICIENCIES)
    spots = ad.AnnData(single.X.reshape(150, 8, -1).sum(1), obsm={"spatial": single.obsm["spatial"][:150]})
    cells = reference()
    table = lr.MappingProblem(cells, spots).prepare().solve().proportions("kind", key_added="shares")
    truth = np.eye(5)[kinds].reshape(150, 8, 5).mean(1)
    assert table.attrs["mixed"]
    assert np.abs(table.to_numpy() - truth).sum(1).mean() / 2 < 0.12
    np.testing.assert_allclose(table.sum(axis=1), 1)
    again = lr.MappingProblem.from_adata(through_file(cells, tmp_path), through_file(spots, tmp_path))
    np.testing.assert_allclose(again.proportions("kind"), table, atol=1e-4)
    assert len(lr.pl.proportions(spots, "shares")) == 5


def test_proportions_of_single_cells_are_pure():
    section = cells_of(np.arange(200) % 5, 3, EFFICIENCIES)
    table = lr.MappingProblem(reference(), section).prepare().solve().proportions("kind")
    assert (table.to_numpy() * pd.get_dummies(section.obs["kind"]).to_numpy()).sum(1).mean() > 0.97


def test_several_sections_and_what_transfer_keeps():
    parts = {
        "x": cells_of(np.arange(150) % 5, 3, EFFICIENCIES**2),
        "y": cells_of(np.arange(150) % 2, 4, EFFICIENCIES**-2),
    }
    sections = ad.concat(parts, label="sample", index_unique="-")
    sections.uns["spatial"] = {"x": {"images": {"hires": np.ones((4, 4, 3))}}}
    problem = lr.MappingProblem(reference(), sections).prepare(batch_key="sample").solve()
    assert (problem.transfer_labels("kind")["label"] == sections.obs["kind"]).mean() > 0.97
    imputed = problem.transfer_expression()
    np.testing.assert_array_equal(imputed.obsm["spatial"], sections.obsm["spatial"])
    assert imputed.uns["spatial"]["x"]["images"]["hires"].shape == (4, 4, 3)
    with pytest.raises(ValueError, match="different sections"):
        problem.solve(alpha=0.5)


def test_weights_of_a_soft_plan():
    cells, section = reference(), cells_of(np.arange(100) % 5, 3)
    cells.obs["w"], section.obs["w"] = np.arange(500) % 2, np.arange(100) % 3
    sent, received = lr.MappingProblem(cells, section).prepare(a="w", b="w").solve().coupling.marginals
    assert not sent[::2].any()
    np.testing.assert_allclose(received, section.obs["w"] / section.obs["w"].sum(), atol=1e-7)


def test_unrelated_data_get_a_warning():
    rng = np.random.default_rng(0)
    cells, section = (ad.AnnData(rng.normal(size=(900, 100)), obsm={"spatial": rng.random((900, 2))}) for _ in "ab")
    with pytest.warns(lr.FailedCheckWarning, match="held-out genes"):
        lr.MappingProblem(cells, section).prepare().solve()


def test_translation_with_uneven_cell_types():
    first, second = reference(), cells_of(np.resize([0] * 12 + [1, 2, 3, 4], 240), 3, EFFICIENCIES)
    problem = lr.TranslationProblem(first, second).prepare(joint_attr="X").solve()
    assert (problem.transfer_labels("kind")["label"] == second.obs["kind"]).mean() > 0.97
    assert (problem.transfer_labels("kind", forward=False)["label"] == first.obs["kind"]).mean() > 0.97


def test_translation_does_not_depend_on_the_depth_of_rows():
    rng = np.random.default_rng(0)
    points = PROFILES[np.repeat([0, 1, 2], [50, 25, 10]), :12] + 0.3 * rng.normal(size=(85, 12))
    plans = []
    for _ in range(2):
        sides = (ad.AnnData(obsm={"own": points * rng.lognormal(0, 1, (85, 1))}, shape=(85, 0)) for _ in "ab")
        problem = lr.TranslationProblem(*sides).prepare("own", "own", n_neighbors=8).solve()
        assert problem.summary()["normalized"][0]
        plans.append(problem.coupling)
    assert distance(*plans) < 1e-3


def test_a_field_may_hold_several_values_to_try():
    problem = lr.MappingProblem(reference(), cells_of(np.arange(200) % 5, 3, EFFICIENCIES)).prepare()
    found = problem.solve(method=lr.methods.Mixture(n_partners=[1, 20], centring=3, balance=None)).method
    # One partner brings all its own noise, so it predicts held-out genes worse.
    assert (found.n_partners, found.centring) == (20, 3)
    assert found.balance in lr.methods.Mixture().balance
    with pytest.raises(ValueError, match="`centring` is empty"):
        lr.methods.Mixture(centring=[])


@pytest.mark.parametrize(("field", "value"), [("centring", 120), ("balance", 0.8)])
def test_convergence_is_tested_and_reported(field, value, monkeypatch):
    method = lr.methods.Mixture(**{"n_partners": 16, "centring": 0, "balance": 0, "smoothing": 0, field: value})

    def state():
        problem = lr.MappingProblem(reference(), cells_of(np.arange(100) % 5, 3, EFFICIENCIES)).prepare()
        return problem.solve(method=method).summary()["state"][0]

    assert state() == "converged"
    monkeypatch.setattr("lrot_sc.mapping.matching._MAX_ITER", 1)
    with pytest.warns(lr.ConvergenceWarning, match=f"lower `{field}`"):
        assert state() == "not converged"
