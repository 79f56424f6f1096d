"""Niches, domains of unequal size, and studies of many samples."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import lrot_sc as lr
from tests.helpers import through_file
from tests.studies import cells

pytestmark = pytest.mark.filterwarnings("error::lrot_sc.FailedCheckWarning")


def grid(side):
    return np.indices((side, side)).reshape(2, -1).T.astype(float)


def spots(places, domains, seed=0, size=0.6, **obs):
    means = np.random.default_rng(0).normal(0, size, (5, 20))
    features = means[domains] + np.random.default_rng(seed).normal(size=(len(places), 20))
    table = pd.DataFrame({"domain": domains, **obs}).rename(index=str)
    return ad.AnnData(obs=table, obsm={"spatial": places, "X_pca": features})


def prepared(adata, joint_attr="X_pca", **arguments):
    return lr.GraphPartitionProblem(adata).prepare(use_rep="spatial", joint_attr=joint_attr, **arguments)


def score(adata):
    return adjusted_rand_score(adata.obs["domain"], adata.obs["partition"])


@pytest.mark.parametrize("n_clusters", [4, "auto"])
def test_domains_of_60_and_of_2_percent_are_found_whole(n_clusters):
    places = grid(50)
    domains = np.digitize(places[:, 0], [31, 41])
    domains[np.linalg.norm(places - (15, 25), axis=1) < 4.1] = 3
    adata = spots(places, domains, seed=1)
    prepared(adata).solve(n_clusters=n_clusters)
    table = pd.crosstab(adata.obs["domain"], adata.obs["partition"]).to_numpy()
    jaccard = table / (table.sum(0) + table.sum(1, keepdims=True) - table)
    assert (table.max(1) / table.sum(1)).min() > 0.95
    assert jaccard.max(1).min() > 0.7


def typed_cells():
    rng = np.random.default_rng(0)
    places = rng.random((1500, 2))
    adata = spots(places, (places[:, 0] > 0.7).astype(int))
    codes = (rng.random((1500, 1)) > np.array([[0.7, 0.9], [0.1, 0.5]])[adata.obs["domain"]]).sum(1)
    adata.obs["type"] = pd.Categorical.from_codes(codes, ["B", "T", "stroma/$"])
    return adata


def test_niches_come_from_a_column_of_types_with_gaps(tmp_path):
    adata = typed_cells()
    adata.obs.loc[adata.obs_names[::10], "type"] = np.nan
    prepared(adata, "type").solve()
    assert score(adata) > 0.8
    table = lr.GraphPartitionProblem.from_adata(through_file(adata, tmp_path)).cell_types()
    assert table.loc["0", "B"] == np.mean(adata.obs["type"][adata.obs["partition"] == "0"] == "B")
    assert set(table) == {text.get_text().replace("\\", "") for text in lr.pl.composition(table).get_xticklabels()}


def test_a_matrix_of_types_gives_the_niches_of_the_column():
    adata = typed_cells()
    expected = prepared(adata, "type").solve(n_clusters=2).coupling.to_dense()
    types = pd.get_dummies(adata.obs["type"]).to_numpy("f4")
    for key in ("X", "types"):
        other = ad.AnnData(types, obsm={"spatial": adata.obsm["spatial"], "types": types})
        np.testing.assert_allclose(prepared(other, key).solve(n_clusters=2).coupling.to_dense(), expected, atol=1e-7)


def test_a_column_of_measurements_is_refused():
    adata = typed_cells()
    adata.obs["area"] = adata.obsm["X_pca"][:, 0]
    with pytest.raises(ValueError, match="1,500 different values"):
        prepared(adata, "area")


@pytest.mark.parametrize(("n_mixed", "shift"), [(3, 0.15), (0, 0.03)])
def test_cores_of_one_domain_keep_it(n_mixed, shift):
    places, parts = grid(12), {}
    for core in range(9):
        part = parts[f"c{core}"] = spots(places, (core + (core < n_mixed) * (places[:, 0] > 5)) % 3, seed=core + 1)
        part.obsm["X_pca"] += np.random.default_rng(core + 20).normal(0, shift, 20)
    adata = ad.concat(parts, label="core", index_unique="-")
    problem = prepared(adata, batch_key="core").solve()
    assert score(adata) > 0.95
    expected = pd.crosstab(adata.obs["core"], adata.obs["partition"], normalize="index")
    np.testing.assert_allclose(problem.composition(), expected)


def test_spots_beside_the_tissue_get_no_domain():
    places = grid(30)
    is_inside = places[:, 1] < 16
    adata = cells((places[:, 0] // 10).astype(int) * is_inside, np.where(is_inside, 500, 30)[:, None])
    adata.obsm["spatial"], adata.obs["in_tissue"] = places, is_inside.astype(int)
    with pytest.warns(UserWarning, match="420 spots have a 0"):
        problem = prepared(adata, "X")
    assert problem.solve().check()["passed"].all()
    assert adata.obs["partition"].isna().tolist() == (~is_inside).tolist()
    assert adjusted_rand_score(adata.obs["type"][is_inside], adata.obs["partition"][is_inside]) > 0.95


def test_fields_in_local_coordinates_fail_a_check_unless_they_are_named():
    places = np.random.default_rng(0).random((1200, 2))
    fields = np.arange(1200) % 2
    adata = spots(places, (3 * places[np.arange(1200), fields]).astype(int), seed=1, fov=fields)
    with pytest.warns(lr.FailedCheckWarning, match="'fov'.*on top of each other"):
        prepared(adata).solve(n_clusters=3)
    adata = ad.AnnData(obs=adata.obs[["domain", "fov"]], obsm={key: adata.obsm[key] for key in ("spatial", "X_pca")})
    prepared(adata, batch_key="fov").solve(n_clusters=3)
    assert score(adata) > 0.8


@pytest.fixture(scope="module")
def study():
    """Eight patients, in whom the second domain takes up more of the section if they are ill."""
    places = grid(12)
    parts = {
        f"p{patient}": spots(places, (places[:, 0] < width).astype(int), patient + 1, 1.5, is_ill=patient >= 4)
        for patient, width in enumerate([2, 3, 4, 3, 7, 6, 8, 6])
    }
    return prepared(ad.concat(parts, label="patient", index_unique="-"), batch_key="patient").solve(n_clusters=2)


def test_the_test_between_conditions_is_students_on_the_samples_shares(study):
    shares, table = study.composition(), study.differential_abundance("is_ill", False)
    expected = stats.ttest_ind(shares[4:], shares[:4])
    np.testing.assert_allclose(table["p_value"], expected.pvalue, rtol=1e-4)
    np.testing.assert_allclose(table[["low", "high"]].T, expected.confidence_interval(), rtol=1e-4)
    np.testing.assert_allclose(table["effect"], table["treated"] - table["control"])
    assert table["q_value"].max() < 0.01


def test_a_donor_in_both_conditions_is_compared_with_itself(study):
    study.adata.obs["donor"] = study.adata.obs["patient"].cat.codes % 4
    shares, table = study.composition(), study.differential_abundance("is_ill", False, True, sample_key="donor")
    np.testing.assert_allclose(table["p_value"], stats.ttest_rel(shares[4:], shares[:4]).pvalue, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("patient", "p0", "p1"), "at least two samples"), (("patient", "p0"), "`treated`"), (("is_ill", "no"), "'no'")],
)
def test_a_comparison_that_cannot_be_made_is_refused(study, arguments, message):
    with pytest.raises((KeyError, ValueError), match=message):
        study.differential_abundance(*arguments)
