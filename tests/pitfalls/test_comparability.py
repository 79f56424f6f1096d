"""Genes are paired with themselves, and features that cannot be compared are noticed."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from sklearn.decomposition import PCA, TruncatedSVD

import lrot_sc as lr
from lrot_sc.io.genes import shared_genes
from tests.pitfalls.cases import CASES, GENES, cases, tissue

pytestmark = [
    pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning"),
    pytest.mark.filterwarnings("ignore:Variable names are not unique"),
]
GROWTH_GENES = [[f"{kind}_{i}" for i in range(10)] for kind in ("proliferation", "apoptosis")]


def with_genes(names):
    return ad.AnnData(np.ones((2, len(names))), var=pd.DataFrame(index=names))


@pytest.mark.parametrize(
    ("cells", "section", "expected"),
    [
        ("H Dl h dl", "h dl", ["h h", "dl dl"]),
        ("h dl", "H Dl h dl", ["h h", "dl dl"]),
        ("H Dl dl eve", "h dl eve", ["dl dl", "eve eve"]),
        ("ACTB H19 MBP", "Mbp Actb H19", ["ACTB Actb", "H19 H19", "MBP Mbp"]),
    ],
)
def test_the_exact_name_wins(cells, section, expected):
    first, second = with_genes(cells.split()), with_genes(section.split())
    ours, theirs = shared_genes(first, second, None)
    assert [f"{first.var_names[i]} {second.var_names[j]}" for i, j in zip(ours, theirs, strict=True)] == expected


@cases(without=["partition"])
def test_an_empty_copy_of_a_gene_is_passed_over_and_named(name):
    case, clean = CASES[name], tissue()
    adata = ad.AnnData(np.c_[0 * clean.X[:, :1], clean.X], clean.obs, obsm=clean.obsm)
    adata.var_names = [GENES[0], *GENES]
    problem = case.run(adata)
    with pytest.warns(UserWarning, match="several columns: 'Gene0'"):
        found = case.call(problem, "transfer_expression", ["Gene0"])
    np.testing.assert_allclose(found.X, case.call(problem, "transfer_expression").X[:, 1:2], rtol=1e-5)


def test_every_copy_of_a_gene_is_held_out():
    adata = tissue()
    adata.var_names = [GENES[0], *GENES[:-1]]
    lr.TemporalProblem(adata).prepare("day", joint_attr="X", held_out_genes=GENES[:1]).solve(rank=3)
    assert GENES[0] not in adata.uns["lrot_temporal"]["arrays"]["pca_genes"]


@cases(without=["partition"])
@pytest.mark.parametrize("method", [PCA, TruncatedSVD])
def test_a_pca_for_each_group_is_named(name, method):
    case, adata = CASES[name], tissue()
    for day in (0, 1):
        rows = (adata.obs["day"] == day).to_numpy()
        adata.obsm["X_pca"][rows] = method(3, random_state=0).fit_transform(np.log1p(adata.X[rows]))
    with pytest.warns(UserWarning, match="X_pca.*separate PCA"):
        case.prepare(case.objects(adata))


@pytest.mark.parametrize("filtered", [False, True])
def test_the_default_falls_back_on_a_joint_pca(filtered):
    adata = tissue((280, 280))
    for day in (0, 1):
        rows = (adata.obs["day"] == day).to_numpy()
        scores = PCA(3).fit_transform(np.log1p(adata.X[rows]))
        adata.obsm["X_pca"][rows] = scores * (1 - 2 * day)  # a component's sign is arbitrary
    adata = adata[20:].copy() if filtered else adata
    with pytest.warns(UserWarning, match="joint PCA of `adata.X` is used"):
        problem = lr.TemporalProblem(adata).prepare("day")
    assert np.diag(problem.solve(rank=6).cell_transition(0, 1, "kind")).min() > 0.85


@pytest.mark.parametrize("features", ["joint", "centred by group", "indicators", "copies"])
@pytest.mark.parametrize("seed", range(3))
def test_comparable_features_pass_in_silence(features, seed):
    adata = tissue((140 + seed, 140))
    later = (adata.obs["day"] == 1).to_numpy()
    adata.obsm["X_pca"] = PCA(2 + 4 * seed).fit_transform(np.log1p(adata.X))
    if features == "centred by group":
        for rows in (later, ~later):
            adata.obsm["X_pca"][rows] -= adata.obsm["X_pca"][rows].mean(0)
    elif features == "indicators":
        adata.obsm["X_pca"] = pd.get_dummies(adata.obs["kind"]).to_numpy("f4")
    elif features == "copies":
        adata = ad.concat([adata, adata], label="day", index_unique="-")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(lr.TemporalProblem(adata).prepare("day").pairs) == 1


def test_counts_beside_logged_values_are_named():
    adata = tissue()
    later = (adata.obs["day"] == 1).to_numpy()
    adata.X[later] = np.log1p(adata.X[later])
    with pytest.warns(UserWarning, match=r"\[0\] is raw counts"):
        lr.TemporalProblem(adata).prepare("day", joint_attr="X")


def test_growth_is_scored_on_raw_and_the_global_seed_is_kept():
    full = lr.datasets.simulate_time_course(60)
    sc.pp.log1p(sc.pp.normalize_total(full) or full)
    adata = full.copy()
    adata.raw = adata
    adata = sc.pp.scale(adata[:, ::3], copy=True)
    lr.TemporalProblem(full).score_growth(*GROWTH_GENES)
    np.random.seed(5)  # noqa: NPY002
    problem = lr.TemporalProblem(adata).score_growth(*GROWTH_GENES).prepare("day")
    assert np.random.random() == np.random.RandomState(5).random()  # noqa: NPY002
    np.testing.assert_allclose(adata.obs["prior_growth"], full.obs["prior_growth"])
    problem.score_growth(*GROWTH_GENES, use_raw=False)
    assert not np.allclose(adata.obs["prior_growth"], full.obs["prior_growth"], rtol=0.01)
    with pytest.raises(ValueError, match="`adata.raw` is empty"):
        lr.TemporalProblem(full).score_growth(*GROWTH_GENES, use_raw=True)
