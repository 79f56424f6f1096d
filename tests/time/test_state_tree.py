"""The tree of states against planted trees, and the questions that read it."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.base.states import find_states
from lrot_sc.pl._layers import crossings, heights_in_columns, ranks_in_columns

# B1 is last seen at time 2.
BRANCHES = {"s": {"A": 0.6, "B": 0.4}, "A": {"A1": 0.7, "A2": 0.3}, "B": {"B1": 1}, "B1": {}}


def solved(**arguments):
    return lr.TemporalProblem(lr.datasets.simulate_tree(BRANCHES, 200, n_times=4)).prepare("time", **arguments).solve()


@pytest.mark.filterwarnings("ignore:The plan 0 -> . is close to the independent", "ignore::lrot_sc.FailedCheckWarning")
@pytest.mark.parametrize("policy", ["sequential", "all_pairs"])
def test_the_edges_and_the_early_end_are_the_planted_ones(policy):
    problem = solved(policy=policy)
    edges = problem.state_tree()
    states = problem.describe_states(label_key="cell_type").set_index("state")
    found = {(states["time"][a], states["label"][a], states["label"][b]) for a, b in edges[["source", "target"]].values}
    assert found == set(problem.adata.uns["edges"].itertuples(index=False, name=None))
    assert len(edges) == len(found)
    assert set(states.query("is_end and time < 3")["label"]) == {"B1"}
    assert set(states.query("n_daughters == 2")["label"]) == {"s", "A"}

    is_first, is_second = (problem.adata.obs["state"][problem.adata.obs["time"] == t] == f"{t}:0" for t in (1, 2))
    plan = problem[1, 2].to_dense()
    edge = edges.set_index(["source", "target"]).loc["1:0", "2:0"]
    assert edge["mass"] == pytest.approx(plan[is_first][:, is_second].sum() / plan.sum(), rel=1e-4)
    assert edge["share"] == pytest.approx(plan[is_first][:, is_second].sum() / plan[is_first].sum(), rel=1e-4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(40, 400), st.integers(1, 60), st.floats(1, 5), st.integers(0, 1000))
def test_a_cloud_is_one_state_and_two_are_two(n, width, stretch, seed):
    points = np.random.default_rng(seed).normal(size=(n, width))
    points[:, 0] *= stretch
    assert set(find_states(points, None)) == {0}
    is_moved = np.arange(n) < n // 3
    points[is_moved, 0] += 14 * stretch
    labels = find_states(points, None)
    assert len(set(labels[is_moved])) == len(set(labels[~is_moved])) == 1 < len(set(labels))


def test_states_follow_the_cells_through_reordering_and_a_file(tmp_path):
    problem = solved()
    edges = problem.state_tree({1: 3})
    assert problem.adata.obs.groupby("time")["state"].nunique().tolist() == [1, 3, 3, 2]
    problem.adata[::-1].copy().write_h5ad(tmp_path / "course.h5ad")
    again = lr.TemporalProblem.from_adata(ad.read_h5ad(tmp_path / "course.h5ad"))
    pd.testing.assert_frame_equal(again.state_tree({1: 3}), edges, rtol=1e-4)
    assert again.adata.obs["state"][::-1].tolist() == problem.adata.obs["state"].tolist()


def test_a_column_of_the_user_is_not_overwritten():
    problem = solved()
    problem.adata.obs["state"] = "mine"
    with pytest.raises(ValueError, match="another `key_added`"):
        problem.state_tree()
    with pytest.raises(ValueError, match="n_states"):
        problem.state_tree(0, key_added="other")
    assert len(lr.pl.state_tree(problem).lines) == 7
    assert set(problem.adata.obs["state"]) == {"mine"}
    assert "other" not in problem.adata.obs


def test_latent_map_is_one_pair_of_the_tree():
    problem = solved()
    edges = problem.state_tree(threshold=0).query("source.str.startswith('1:')")
    flows = problem.latent_map(1, 2).flows
    np.testing.assert_allclose(edges.pivot(index="source", columns="target", values="mass").fillna(0), flows, atol=1e-9)
    assert (flows.loc[0] > 0.1).sum() == 2


def test_markers_are_the_genes_of_the_branch():
    problem = lr.TemporalProblem(lr.datasets.simulate_time_course(150, n_genes=50)).prepare("day").solve()
    states = problem.describe_states("cell_type", n_genes=1).query("time == 4").set_index("state")
    assert states["markers"]["A"].startswith("A_driver")
    assert states["markers"]["B"].startswith("B_driver")


def test_fates_take_an_end_state_from_an_earlier_time():
    problem = solved()
    obs = problem.adata.obs
    means = problem.fate_probabilities("cell_type", ["A1", "A2", "B1"]).groupby(obs["cell_type"], observed=True).mean()
    np.testing.assert_allclose(means.loc[["B", "B1", "A1"]], [[0, 0, 1], [0, 0, 1], [1, 0, 0]], atol=0.02)
    # Each end state counts by its share of the cells at its own time.
    sizes = obs.groupby("time")["cell_type"].value_counts(normalize=True)
    expected = np.array([sizes[3, "A1"], sizes[3, "A2"], sizes[2, "B1"]])
    np.testing.assert_allclose(means.loc["s"], expected / expected.sum(), atol=0.05)

    named = problem.fate_probabilities("cell_type", {"A": 1, "B": 1})
    np.testing.assert_allclose(
        named.loc[obs["time"] == 0], problem.fate_probabilities("cell_type", target=1)[:200], 1e-3
    )
    with pytest.raises(ValueError, match="'A' at 2"):
        problem.fate_probabilities("cell_type", {"A": 2})


@pytest.mark.parametrize("has_times", [True, False])
def test_new_cells_get_the_fates_of_their_type(has_times):
    adata = lr.datasets.simulate_tree(BRANCHES, 200, n_times=3)
    problem = lr.TemporalProblem(adata[::2].copy()).prepare("time").solve()
    new = adata[1::2].copy()
    types = new.obs["cell_type"]
    new.obs = new.obs if has_times else new.obs[[]]
    problem.fate_probabilities("cell_type", new=new, key_added="fates")
    means = new.obsm["fates"].groupby(types, observed=True).mean()
    assert means.loc["B", "B1"] > 0.9
    assert means.loc["A", "B1"] < 0.1
    assert 0.25 < means.loc["s", "B1"] < 0.55
    assert "fates" not in problem.adata.obsm


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_a_tree_is_laid_out_without_crossings(seed):
    rng = np.random.default_rng(seed)
    sizes = [2, 4, 7, 9]
    flows = {(t, t + 1): np.eye(sizes[t])[:, rng.permutation(np.arange(sizes[t + 1]) % sizes[t])] for t in range(3)}
    assert crossings(flows, ranks_in_columns(flows)) == 0
    assert all(np.diff(np.sort(heights)).min() > 1 - 1e-9 for heights in heights_in_columns(flows).values())


def test_crossings_are_counted_by_mass():
    flows = {(0, 1): np.array([[1.0, 2], [3, 4]])}
    assert crossings(flows, {0: np.arange(2), 1: np.arange(2)}) == 6
    assert crossings(flows, {0: np.arange(2), 1: np.arange(2)[::-1]}) == 4


def test_drivers_of_an_early_end_state_are_those_at_its_time():
    problem = lr.TemporalProblem(lr.datasets.simulate_time_course(60, n_genes=50)).prepare("day").solve()
    expected = problem.driver_genes("cell_type", "A", source=2, target=4)
    pd.testing.assert_frame_equal(problem.driver_genes("cell_type", "A", source=2), expected)
    with pytest.raises(ValueError, match="from 6 to 4"):
        problem.driver_genes("cell_type", "A", source=6)
    edges = problem.state_tree(60)
    assert edges["target"].nunique() == 4 * 60
