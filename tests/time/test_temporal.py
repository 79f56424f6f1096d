"""Preparing, solving and querying a `TemporalProblem`."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr
from tests.helpers import assert_same, distance, snapshot, through_file, time_course


@pytest.fixture
def solved():
    return lr.TemporalProblem(time_course((0, 1, 2, 3))).prepare("day").solve(method=lr.methods.Transport(rank=6))


def at(problem, day):
    return problem.adata[problem.adata.obs["day"] == day]


def test_a_pair_is_the_array_solvers_plan(solved):
    cost = lr.costs.sqeuclidean(*(np.asarray(at(solved, day).obsm["X_pca"]) for day in (1, 2)))
    expected = lr.solve(cost, rank=6)
    assert distance(solved[1, 2], expected) < 1e-6
    assert solved[1, 2].cost == expected.cost


@pytest.mark.parametrize(
    ("arguments", "pairs"),
    [
        ({}, [(0, 1), (1, 2)]),
        ({"cost": "cosine"}, [(0, 1), (1, 2)]),
        ({"policy": "all_pairs"}, [(0, 1), (0, 2), (1, 2)]),
        ({"policy": "explicit", "subset": [("0", 2.0)]}, [(0, 2)]),
    ],
)
def test_policies_keep_the_planted_types(arguments, pairs):
    problem = lr.TemporalProblem(time_course()).prepare("day", **arguments).solve(rank=6)
    assert problem.pairs == pairs
    np.testing.assert_allclose(problem.cell_transition(0, 2, "kind"), np.eye(3), atol=1e-3)


def test_steps_are_chained(solved):
    first, second, third = (solved[day, day + 1].to_dense() for day in range(3))
    np.testing.assert_allclose(solved[0, 3].to_dense(), first @ second @ third * 45**2, atol=1e-7)


def test_push_and_pull(solved):
    dense, obs = solved[0, 2].to_dense(), solved.adata.obs
    is_a = (at(solved, 0).obs["kind"] == "a").to_numpy()
    pushed = solved.push(0, 2, data="kind", subset="a", key_added="fate")
    assert pushed.index.equals(at(solved, 2).obs_names)
    np.testing.assert_allclose(pushed, 3 * dense.T @ is_a, atol=1e-6)
    np.testing.assert_allclose(obs.groupby("day")["fate"].sum(), [1, 1, 1, 0])
    assert obs["fate"].isna().equals(obs["day"] == 3)
    values = solved.adata.obsm["X_pca"]
    expected = dense @ values[obs["day"] == 2]
    np.testing.assert_allclose(solved.pull(0, 2, values, normalize=False), expected, atol=1e-6)
    shuffled = pd.DataFrame(values, obs.index).sample(frac=1, random_state=0)
    np.testing.assert_allclose(solved.pull(0, 2, shuffled, normalize=False), expected, atol=1e-6)
    np.testing.assert_allclose(solved.push(0, 2, "kind")["a"], pushed, atol=1e-6)


def test_rectangular_table_with_missing_labels(solved):
    obs = solved.adata.obs
    obs["coarse"] = obs["kind"].map({"a": "x", "b": "x"}).astype(object)
    table = solved.cell_transition(0, 1, "kind", "coarse")
    assert list(table.columns) == ["x", "NA"]
    assert (table.index.name, table.attrs["normalization"]) == ("from kind at day 0", "rows sum to 1")
    np.testing.assert_allclose(table, [[1, 0], [1, 0], [0, 1]], atol=1e-3)
    np.testing.assert_allclose(
        solved.cell_transition(0, 1, "kind", "coarse", forward=False), [[0.5, 0], [0.5, 0], [0, 1]], atol=1e-3
    )
    assert solved.cell_transition(0, 1, "kind", normalize=False).to_numpy().sum() == pytest.approx(1)


def test_weights_are_normalised_at_each_time():
    adata = time_course()
    adata.obs["w"] = np.arange(adata.n_obs) % 4
    problem = lr.TemporalProblem(adata).prepare("day", a="w").solve(method=lr.methods.Transport(rank=6))
    weights = at(problem, 1).obs["w"]
    np.testing.assert_allclose(problem[1, 2].marginals[0], weights / weights.sum(), atol=1e-6)
    np.testing.assert_allclose(problem[1, 2].marginals[1], 1 / 45, atol=1e-6)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_tiny_groups_lower_the_rank(size):
    adata = time_course()
    adata = adata[(adata.obs["day"] != 1) | (adata.obs.groupby("day").cumcount() < size)].copy()
    problem = lr.TemporalProblem(adata).prepare("day").solve()
    assert list(problem.solve(rank=50).summary()["rank"]) == [size, size]
    seen = adata.obs["kind"][adata.obs["day"] == 1].unique()
    np.testing.assert_allclose(problem.cell_transition(0, 2, "kind").sum(axis=1)[seen], 1)


def test_cells_with_no_mass_are_flagged_and_give_no_nan():
    adata = time_course()
    lost = ((adata.obs["day"] == 1) & (adata.obs["kind"] == "c")).to_numpy()
    adata.obsm["X_pca"][lost] += 100
    problem = lr.TemporalProblem(adata).prepare("day").solve(rank=6, tau_a=0.01, tau_b=0.01)
    flags = problem.unmatched(key_added="lost")
    assert flags[lost].all(axis=None)
    assert not adata.obs["lost"][adata.obs["kind"] != "c"].any()
    assert problem.summary()["unmatched"].min() >= 15
    assert np.isfinite(problem.cell_transition(1, 2, "kind")).all(axis=None)
    assert np.isfinite(problem.push(0, 2, "kind")).all(axis=None)
    assert (problem.pull(1, 2)[lost[adata.obs["day"] == 1]] == 0).all()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_run_resumes(monkeypatch, tmp_path, failure):
    adata, calls, original = time_course(range(5)), [], lr.methods.LatentTransport._solve_step

    def third_call_fails(self, data, pair, *others):
        calls.append(pair)
        if len(calls) == 3:
            raise failure
        return original(self, data, pair, *others)

    monkeypatch.setattr(lr.methods.LatentTransport, "_solve_step", third_call_fails)
    with pytest.raises(failure):
        lr.TemporalProblem(adata).prepare("day").solve(rank=3)
    problem = lr.TemporalProblem.from_adata(through_file(adata, tmp_path)[::-1].copy())
    assert list(problem.summary()["state"]) == ["converged"] * 2 + ["not solved"] * 2
    with pytest.raises(RuntimeError, match="2 -> 3 is not solved"):
        problem[0, 4]
    problem.solve(rank=3).solve(rank=3)
    assert calls[3:] == [(2, 3), (3, 4)]
    np.testing.assert_allclose(problem.cell_transition(0, 4, "kind"), np.eye(3), atol=1e-3)


def test_new_options_or_new_data_are_solved_again(solved):
    assert solved.solve(rank=4)[0, 1].rank == 4
    before = solved[0, 1].cost
    solved.adata.obsm["X_pca"] *= 2
    with pytest.raises(RuntimeError, match="not solved for this input"):
        solved.prepare("day")[0, 1]
    assert solved.solve(rank=4)[0, 1].cost == pytest.approx(4 * before)


def test_cells_filtered_between_prepare_and_solve():
    adata = time_course()
    problem = lr.TemporalProblem(adata).prepare("day")
    adata._inplace_subset_obs((adata.obs["kind"] != "a").to_numpy())
    np.testing.assert_allclose(problem.solve(rank=2).cell_transition(0, 2, "kind"), np.eye(2), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.solve(rank=-2), "`rank`"),
        (lambda p: p[2, 1], "must come before"),
        (lambda p: p[1], "a source and a target"),
        (lambda p: p.push(0, 1, "kind", subset="z", key_added="x"), "'z' is not in"),
        (lambda p: p.push(0, 1, np.ones(3), key_added="x"), "45 cells or for all 180"),
        (lambda p: p.push(0, 1, -np.ones(45), key_added="x"), "normalize=False"),
        (lambda p: p.push(0, 1, key_added="a/b"), "no slash"),
        (lambda p: p.cell_transition(0, 1, "knd"), "nearest: 'kind'"),
        (lambda p: lr.TemporalProblem(p.adata).solve(), "Call `prepare` first"),
    ],
)
def test_a_failed_call_changes_nothing(solved, call, message):
    before = snapshot(solved.adata)
    with pytest.raises(Exception, match=message):
        call(solved)
    assert_same(snapshot(solved.adata), before)


def test_repr_and_html():
    adata = time_course(pd.Categorical(["<b>$x$", "late"], categories=["<b>$x$", "late"], ordered=True))
    problem = lr.TemporalProblem(adata)
    assert "not prepared" in repr(problem)
    assert "not solved" in repr(problem.prepare("day"))
    cost = problem.solve(rank=7)["<b>$x$", "late"].cost
    assert repr(problem).splitlines()[-1].split()[:6] == ["<b>$x$", "late", "45", "45", "7", f"{cost:.4g}"]
    assert "&lt;b&gt;$x$" in problem._repr_html_()


def test_progress_bar(capsys):
    lr.settings.progress = True
    lr.TemporalProblem(time_course()).prepare("day").solve(rank=3)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["hesc_flow.h5ad", "emt.csv", "test_adata_preprocessed.h5ad"])
def test_real_time_courses_converge_with_defaults(real_data, name):
    path = real_data(name)
    load, arguments = {
        "hesc_flow.h5ad": (lambda: ad.read_h5ad(path), {"time_key": "day", "joint_attr": "X_arcsinh"}),
        "emt.csv": (lr.datasets.emt, {"time_key": "time"}),
        "test_adata_preprocessed.h5ad": (lr.datasets.hematopoiesis, {"time_key": "day"}),
    }[name]
    assert set(lr.TemporalProblem(load()).prepare(**arguments).solve().summary()["state"]) == {"converged"}


@pytest.mark.parametrize("text", ["nan", "", "None"])
def test_cells_without_a_clone_are_no_clone_when_the_column_is_text(text):
    adata = lr.datasets.simulate_time_course(60)
    adata = adata[adata.obs["day"].isin([0, 2])].copy()
    clones = pd.Series(np.resize(["a", "x", None, None, None], adata.n_obs), adata.obs_names)
    plans = []
    for column in (clones, clones.fillna(text)):
        adata.obs["clone"] = column
        plans.append(lr.TemporalProblem(adata).prepare("day", "X_latent", clone_key="clone").solve()[0, 2].to_dense())
    np.testing.assert_allclose(*plans, atol=1e-7)
