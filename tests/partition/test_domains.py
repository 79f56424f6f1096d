import anndata as ad
import networkx as nx
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import lrot_sc as lr
from lrot_sc.partition import mixture
from tests.helpers import through_file


def striped(seed, n=900, noise=1.0, shift=0.0):
    """Three stripes, and a loud source of noise that only a learnt covariance can discount."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    stripes = (3 * points[:, 0]).astype(int)
    features = np.eye(6)[stripes] + noise * rng.normal(size=(n, 6)) + 6 * rng.normal(size=(n, 1)) + shift
    return ad.AnnData(obs={"stripe": stripes}, obsm={"spatial": points, "X_pca": features})


def domains(adata, **arguments):
    return (
        lr.GraphPartitionProblem(adata).prepare(use_rep="spatial", joint_attr="X_pca", **arguments).solve(n_clusters=3)
    )


@pytest.mark.filterwarnings("error::lrot_sc.FailedCheckWarning")
def test_domains_under_correlated_noise_and_their_confidence():
    adata = striped(0)
    assert domains(adata).summary()["state"][0] == "converged"
    assert adjusted_rand_score(adata.obs["stripe"], adata.obs["partition"]) > 0.8
    usual = adata.obs.groupby("partition", observed=True)["stripe"].transform("median")
    assert roc_auc_score(usual == adata.obs["stripe"], adata.obs["partition_confidence"]) > 0.9


@pytest.mark.filterwarnings("ignore::lrot_sc.FailedCheckWarning")
def test_domains_whose_em_is_cut_short_have_not_converged(monkeypatch):
    monkeypatch.setattr(mixture, "_STAGES", [(0, 1)])
    monkeypatch.setattr(mixture, "_MAX_ITER", 1)
    with pytest.warns(lr.ConvergenceWarning, match="EM still moved"):
        problem = domains(striped(0))
    assert problem.summary()["state"][0] == "not converged"


def test_sections_share_one_numbering_and_no_edge():
    second = striped(1, shift=np.array([0, 0, 0, 8, -8, 0]))
    second.obsm["spatial"] = second.obsm["spatial"][:, ::-1]
    both = ad.concat({"x": striped(0), "y": second}, label="section", index_unique="-")
    both = both[np.random.default_rng(0).permutation(both.n_obs)].copy()
    domains(both, batch_key="section")
    assert adjusted_rand_score(both.obs["stripe"], both.obs["partition"]) > 0.75


def test_the_merge_tree_has_the_planted_levels(tmp_path):
    fine = np.repeat(range(6), 40)
    chances = 0.001 + 0.015 * np.kron(np.eye(2), np.ones((3, 3))) + 0.45 * np.eye(6)
    graph = nx.stochastic_block_model([40] * 6, chances.tolist(), seed=0)
    problem = lr.GraphPartitionProblem.from_graph(graph).prepare().solve()
    assert adjusted_rand_score(fine, problem.adata.obs["partition"]) > 0.95
    again = lr.GraphPartitionProblem.from_adata(through_file(problem.adata, tmp_path)[::-1].copy())
    assert adjusted_rand_score(fine[::-1] // 3, again.cut(2, key_added="coarse")) == 1
    assert adjusted_rand_score(again.cut(6), again.adata.obs["partition"]) == 1
    assert len(lr.pl.merge_tree(again).lines) == len(again.merge_tree())
    with pytest.raises(ValueError, match="pieces"):
        again.cut(500)
