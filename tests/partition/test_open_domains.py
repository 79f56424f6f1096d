"""Domains with their number open, and with spots that mislead."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import lrot_sc as lr
from tests.studies import PROFILES, cells

PLACES = np.indices((32, 32)).reshape(2, -1).T.astype(float)
STRIPES = (PLACES[:, 0] // 8).astype(int)


def section(depth=100, seed=0):
    adata = cells(STRIPES, depth, seed)
    adata.obsm["spatial"] = PLACES.copy()
    return adata


def solved(adata, **options):
    return lr.GraphPartitionProblem(adata).prepare(use_rep="spatial", joint_attr="X").solve(**options)


def test_the_open_number_is_the_planted_one_and_other_levels_need_no_solve():
    adata = section()
    problem = solved(adata)
    assert problem.method.n_clusters == 4
    assert adjusted_rand_score(STRIPES, adata.obs["partition"]) > 0.95
    evidence = problem.evidence()
    assert evidence[4] - evidence[3] > 5 * (evidence[5] - evidence[4])
    assert (problem.cut(2).nunique(), problem.cut(7).nunique()) == (2, 7)
    best = problem.markers(n_genes=1).set_index("cluster")["gene"]
    shares = PROFILES / PROFILES.sum(1, keepdims=True)
    for cluster, gene in best.items():
        assert shares[:, int(gene[1:])].argmax() == np.median(STRIPES[adata.obs["partition"] == cluster])


def test_shuffled_places_have_one_domain():
    adata = section()
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(PLACES)
    with pytest.warns(lr.FailedCheckWarning, match="Neighbours are no more alike"):
        solved(adata)
    assert adata.obs["partition"].nunique() == 1


@pytest.mark.parametrize("kind", ["empty", "outlying"])
def test_odd_spots_get_no_domain_and_a_low_confidence(kind):
    adata = section()
    is_odd = (np.abs(PLACES - (12, 12)) <= 2).all(1)
    if kind == "empty":
        adata.X[is_odd] = 0
    else:
        adata.X = np.log1p(adata.X) - 0.5 + 20 * is_odd[:, None]
    solved(adata, n_clusters=4)
    assert adjusted_rand_score(STRIPES[~is_odd], adata.obs["partition"][~is_odd]) > 0.9
    assert adata.obs["partition_confidence"][is_odd].mean() < 0.6 < adata.obs["partition_confidence"].median()


def test_depth_is_not_a_domain():
    adata = section(np.where(PLACES[:, 1:] < 16, 10, 150))
    solved(adata, n_clusters=4)
    assert adjusted_rand_score(STRIPES, adata.obs["partition"]) > 0.8
