"""Working with a partition: renaming, cutting, and dividing one cluster again."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba_array
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import lrot_sc as lr
from tests.helpers import through_file
from tests.studies import cells

TYPES = np.repeat(range(4), [90, 70, 50, 40])


@pytest.fixture
def problem():
    adata = cells(TYPES)
    adata.obsm["X_pca"] = 5 * np.eye(6)[TYPES] + np.random.default_rng(0).normal(size=(len(TYPES), 6))
    adata.obsp["connectivities"] = kneighbors_graph(adata.obsm["X_pca"], 10)
    return lr.GraphPartitionProblem(adata).prepare().solve(key_added="kind")


def test_questions_follow_renamed_categories(problem, tmp_path):
    names = ["T", "B", "NK", "$DC"]
    problem.adata.obs["kind"] = problem.adata.obs["kind"].cat.rename_categories(names)
    colors = problem.adata.uns["kind_colors"] = ["#ff0000", "#00ff00", "#0000ff", "#000000"]
    again = lr.GraphPartitionProblem.from_adata(through_file(problem.adata, tmp_path)[::-1].copy())
    assert list(again.cluster_graph()) == names
    np.testing.assert_allclose(again.cluster_graph(), again.adata.uns["kind_graph"])
    assert set(again.markers(n_genes=1)["cluster"]) == set(names)
    assert again.merge_tree().iloc[-1][["size", "clusters"]].tolist() == [250, " + ".join(names)]
    ax = lr.pl.merge_tree(again)
    assert f"NK ({sum(again.adata.obs['kind'] == 'NK')})" in [text.get_text() for text in ax.get_xticklabels()]
    assert {bar.get_facecolor() for bar in ax.patches} == set(map(tuple, to_rgba_array(colors)))


@pytest.mark.parametrize("count", [2, 6])
def test_questions_follow_a_cut(problem, count):
    members = pd.get_dummies(problem.cut(count, key_added="cut")).to_numpy(float)
    graph = problem.adata.obsp["connectivities"]
    graph = graph.maximum(graph.T)
    np.testing.assert_allclose(problem.cluster_graph("cut"), members.T @ graph @ members / graph.sum(), atol=1e-6)
    assert problem.markers("cut", n_genes=1)["cluster"].nunique() == count
    assert len(lr.pl.cluster_graph(problem, partition_key="cut").texts) == count


def test_a_column_that_was_filled_anew_is_not_taken_for_the_clusters(problem):
    problem.adata.obs["kind"] = pd.Categorical(np.arange(len(TYPES)) % 2)
    assert list(problem.cluster_graph()) == ["0", "1", "2", "3"]


@pytest.mark.parametrize("key_added", ["fine", "coarse"])
def test_one_cluster_is_divided_again(problem, key_added, tmp_path):
    adata = problem.adata
    adata.obs["coarse"] = pd.Categorical(np.array(["a", "b", "b", "c"])[TYPES])
    problem.prepare(restrict_to=("coarse", ["b"])).solve(key_added=key_added)
    assert list(adata.obs[key_added].cat.categories) == ["a", "b,0", "b,1", "c"]
    assert adjusted_rand_score(TYPES, adata.obs[key_added]) > 0.97
    again = lr.GraphPartitionProblem.from_adata(through_file(adata, tmp_path))
    assert again.check()["passed"].all()
    assert set(again.markers(n_genes=1)["cluster"]) == {"b,0", "b,1"}


@pytest.mark.parametrize(("value", "message"), [("kind", "a column"), (("kind", []), "empty"), (("kind", [9]), "'9'")])
def test_a_wrong_restriction_is_refused(problem, value, message):
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        problem.prepare(restrict_to=value)
