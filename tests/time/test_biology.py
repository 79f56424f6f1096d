"""The analyses of a time course, against planted truths and dense formulas."""

import math
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc.base import cells as _cells
from lrot_sc.ot.sampling import sample_transition_matrix
from tests.helpers import through_file, time_course

GROWTH_GENES = [[f"{kind}_{i}" for i in range(10)] for kind in ("PROLIFERATION", "apoptosis")]


@pytest.fixture(scope="module", params=[False, True], ids=["low-rank", "refined"])
def course(request):
    adata = lr.datasets.simulate_time_course(500)
    adata = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    problem = lr.TemporalProblem(adata).score_growth(*GROWTH_GENES)
    return problem.prepare("day", growth_key="prior_growth").solve(refine=request.param)


def at(problem, day):
    return problem.adata[problem.adata.obs["day"] == day]


def test_growth_comes_back_as_planted(course):
    growth, obs = course.growth(key_added="found"), course.adata.obs
    truth = obs["growth"][growth.index]
    assert min(stats.pearsonr(growth[name], truth)[0] for name in ("prior", "posterior")) > 0.8
    assert obs["found_extinction"].isna().equals(obs["day"] == 8)
    sent, of_day = course[4, 6].marginals[0], growth.loc[at(course, 4).obs_names]
    np.testing.assert_allclose(of_day["posterior"] ** 2, sent / sent.mean() * (of_day["prior"] ** 2).mean(), rtol=1e-4)


def test_the_plan_corrects_a_prior_that_is_wrong():
    adata = time_course((0, 1), n=90)
    adata = adata[(adata.obs["day"] == 0) | (adata.obs["kind"] != "c") | (np.arange(180) % 3 == 0)].copy()
    adata.obs["flat"] = 1.0
    growth = lr.TemporalProblem(adata).prepare("day", growth_key="flat").solve(tau_a=0.1, tau_b=1).growth()
    counts = pd.crosstab(adata.obs["kind"], adata.obs["day"], normalize="columns")
    found = growth["posterior"].groupby(adata.obs["kind"], observed=True).mean()
    np.testing.assert_allclose(found, counts[1] / counts[0], rtol=0.02)


def test_fates_come_back_as_planted(course):
    fates = course.fate_probabilities("cell_type", key_added="found")
    np.testing.assert_allclose(fates.sum(axis=1), 1, atol=1e-4)
    early = course.adata.obs["day"] < 8
    assert stats.pearsonr(fates[early].to_numpy().ravel(), course.adata.obsm["fate"][early].to_numpy().ravel())[0] > 0.7
    dense = course[2, 8].to_dense()
    expected = dense @ (at(course, 8).obs["cell_type"] == "B1") / dense.sum(1)
    np.testing.assert_allclose(
        course.fate_probabilities("cell_type", ["B1"])["B1"][at(course, 2).obs_names], expected, atol=1e-4
    )


def test_drivers_are_the_planted_genes(course):
    table = course.driver_genes("cell_type", ["A1", "A2"], source=0)
    assert table.index[:15].str.startswith("A_driver").sum() >= 8


def test_gene_trends_part_where_the_fates_do(course):
    means = course.gene_trends(["a_driver_0"], "cell_type", ["A1", "B1"]).pivot(
        index="time", columns="end_state", values="mean"
    )
    gaps = means["A1"] - means["B1"]
    assert 0 < gaps[0] < gaps[8]


def test_entropy_and_cost_against_the_dense_plan(course, monkeypatch):
    dense = course[2, 4].to_dense().astype("f8")
    moves = cdist(*(at(course, day).obsm["lrot_temporal_features"] for day in (2, 4)), "sqeuclidean")
    found = course.cell_statistics(2, 4)
    np.testing.assert_allclose(found["entropy"], stats.entropy(dense, axis=1), atol=1e-3)
    np.testing.assert_allclose(found["cost"], (dense * moves).sum(1) / dense.sum(1), rtol=1e-3)
    np.testing.assert_allclose(course.cell_statistics(2, 4, forward=False)["entropy"], stats.entropy(dense), atol=1e-3)
    monkeypatch.setattr(_cells, "EXACT_ENTRIES", 0)
    assert (course.cell_statistics(2, 4)["entropy"] - found["entropy"]).abs().mean() < 0.05


@pytest.mark.parametrize("target", [4, 6])
def test_drawn_partners_follow_the_plan(course, target):
    plan, kinds = course[2, target], pd.get_dummies(at(course, target).obs["cell_type"]).to_numpy("f8")
    drawn = sample_transition_matrix(plan.operator, 400, np.random.default_rng(0))
    np.testing.assert_allclose(drawn @ kinds, plan.pull(kinds) / plan.marginals[0][:, None], atol=0.12)


def test_interpolation_and_its_check():
    problem = lr.TemporalProblem(time_course((0, 1, 2), n=150)).prepare("day").solve()
    cells, features = problem.interpolate(0, 2, 0.5), pd.DataFrame(problem.adata.obsm["X_pca"], problem.adata.obs_names)
    ends = [features.loc[cells.obs[side]].to_numpy() for side in ("source", "target")]
    np.testing.assert_allclose(cells.X.mean(0), (0.75 * ends[0] + 0.25 * ends[1]).mean(0), atol=0.1)
    distances = problem.leave_one_out().loc[1]
    assert distances["interpolated"] < min(distances["previous"], distances["next"]) < distances["independent"]
    table = problem.tune({"rank": [2, 9], "tau": [0.9, 1]}, refine=False)
    assert table["rank"][table["best"]].item() == problem[0, 1].rank == 9
    assert len(lr.pl.tuning(table).lines) == 2


def test_latent_map_names_its_states():
    problem = lr.TemporalProblem(time_course()).prepare("day").solve(tau_a=1, tau_b=1)
    found = problem.latent_map(0, 1, "kind", n_states=3)
    assert sorted(found.source_states["label"]) == list("abc") == sorted(found.target_states["label"])
    is_same = np.equal.outer(found.source_states["label"].to_numpy(), found.target_states["label"].to_numpy())
    np.testing.assert_allclose(found.flows, is_same / 3, atol=1e-3)
    obs, points = problem.adata.obs, pd.DataFrame(problem.adata.obsm["X_pca"], problem.adata.obs_names)
    for day, states in enumerate((found.source_states, found.target_states)):
        means = points[obs["day"] == day].groupby(obs["kind"], observed=True).mean()
        np.testing.assert_allclose(states.filter(like="x"), means.loc[states["label"]], atol=1e-3)


@pytest.mark.parametrize("refine", [False, True])
def test_forbidden_and_penalised_transitions(refine, tmp_path):
    def stays(penalty):
        problem = lr.TemporalProblem(adata).prepare("day", penalties={("a", "a"): penalty}, penalty_key="kind")
        return problem.solve(refine=refine, tau_a=1, tau_b=1).cell_transition(0, 1, "kind").loc["a", "a"]

    adata = time_course((0, 1))
    assert stays(0.1) > 0.99
    assert stays(math.inf) < 1e-3
    assert (
        lr.TemporalProblem.from_adata(through_file(adata, tmp_path))
        .solve(rank=4)
        .cell_transition(0, 1, "kind")
        .loc["a", "a"]
        < 1e-3
    )
    with pytest.warns(UserWarning, match="forbidden transitions"):
        lr.TemporalProblem(adata).prepare(
            "day", penalties={("a", kind): math.inf for kind in "abc"}, penalty_key="kind"
        ).solve(refine=refine, tau_a=1, tau_b=1)


@pytest.mark.parametrize("clone_key", ["clone", "barcodes"])
def test_clones_as_a_cost(clone_key):
    adata = time_course((0, 1))
    adata.obs["clone"] = adata.obs.groupby(["day", "kind"], observed=True).cumcount().mod(5).astype(str) + adata.obs[
        "kind"
    ].astype(str)
    adata.obsm["barcodes"] = pd.get_dummies(adata.obs["clone"]).to_numpy()
    problem = lr.TemporalProblem(adata).prepare("day", clone_key=clone_key).solve(refine=True)
    assert np.diag(problem.cell_transition(0, 1, "clone")).min() > 0.99


def test_conditions_and_intervals():
    adata = time_course((0, 1), n=180)
    adata.obs["genotype"] = np.where(np.arange(360) % 2, "WT", "KO")
    adata = adata[~((adata.obs["genotype"] == "KO") & (adata.obs["day"] == 1) & (adata.obs["kind"] == "c"))].copy()
    problem = lr.TemporalProblem(adata).prepare("day").solve(rank=8, refine=False, tau_a=1, tau_b=1)
    tables = problem.compare_conditions(0, 1, "kind", condition_key="genotype")
    alone = (
        lr.TemporalProblem(adata[adata.obs["genotype"] == "WT"].copy())
        .prepare("day")
        .solve(rank=8, refine=False, tau_a=1, tau_b=1)
    )
    np.testing.assert_allclose(tables.loc["WT"], alone.cell_transition(0, 1, "kind"), atol=1e-5)
    assert tables.loc[("KO", "c"), "c"] == 0
    stay = problem.transition_intervals(0, 1, "kind", n_samples=20).loc[("c", "c")]
    assert stay["low"] < stay["estimate"] < stay["high"]
    assert 0.1 < stay["high"] - stay["low"] < 0.6


def test_new_cells_follow_their_twins(course):
    twins = at(course, 4).copy()[:50].copy()[:, ::-1].copy()
    plan, dense = course.place(ad.AnnData(twins.X, var=twins.var), 4, 8, n_neighbors=1), course[4, 8].to_dense()[:50]
    np.testing.assert_allclose(plan.to_dense(), dense / dense.sum(1, keepdims=True), atol=1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("refine", [False, True])
def test_cellrank_through_to_fate_probabilities(refine):
    cellrank = pytest.importorskip("cellrank")
    adata = time_course(("E8", "E9", "E10"), n=120)
    adata = ad.AnnData(adata.obsm["X_pca"], obs=adata.obs)
    kernel = lr.TemporalProblem(adata).prepare("day").solve(refine=refine).to_cellrank()
    estimator = cellrank.estimators.GPCCA(kernel)
    last = adata.obs["day"] == "E10"
    estimator.set_terminal_states(
        {kind: list(adata.obs_names[last & (adata.obs["kind"] == kind)][:10]) for kind in "abc"}
    )
    estimator.compute_fate_probabilities(use_petsc=False, solver="direct", show_progress_bar=False, n_jobs=1)
    fates = estimator.fate_probabilities
    assert (np.array(fates.names)[fates.X.argmax(1)] == adata.obs["kind"]).all()


def test_a_missing_extra_is_named(course, monkeypatch):
    monkeypatch.setitem(sys.modules, "cellrank", None)
    with pytest.raises(ImportError, match="`cellrank` extra"):
        course.to_cellrank()


def test_sankey_widths_are_mass_and_only_present_types_appear(course):
    ax = lr.pl.sankey(course, "cell_type", times=[0, 2], threshold=0)
    flows = course.cell_transition(0, 2, "cell_type", normalize=False).to_numpy().ravel()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["stem", "A", "B"]
    corners = [ribbon.get_paths()[0].vertices for ribbon in ax.collections]
    np.testing.assert_allclose(
        [np.ptp(v[v[:, 0] == v[:, 0].min(), 1]) for v in corners], flows / flows.sum(), atol=1e-6
    )


def test_long_names_of_times_do_not_run_into_each_other():
    adata = time_course([f"{60 * hour}-{60 * hour + 60} min" for hour in range(3, 11)], n=15)
    adata = ad.AnnData(adata.obsm["X_pca"], obs=adata.obs, obsm=adata.obsm)
    (panel,) = lr.pl.gene_trends(lr.TemporalProblem(adata).prepare("day").solve(), "0", "kind")
    panel.figure.canvas.draw()
    boxes = [name.get_window_extent() for name in panel.get_xticklabels()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 8


def test_plots_show_the_analyses(course):
    panels = lr.pl.pull(course, 2, 8, "cell_type", subset="A1", basis="tree")
    expected = np.sort(course.pull(2, 8, "cell_type", subset="A1")) * 500
    np.testing.assert_allclose(panels[0].collections[1].get_array(), expected, rtol=1e-5)
    trend = lr.pl.gene_trends(course, ["A_driver_0"], "cell_type", ["A1"])[0]
    np.testing.assert_allclose(
        trend.lines[0].get_ydata(), course.gene_trends("A_driver_0", "cell_type", ["A1"])["mean"]
    )
    path = lr.solvers.regularization_path(lr.costs.sqeuclidean([0.0, 1.0], [0.5, 9.0]))
    assert lr.pl.regularization_path(path, labels=["near", "far"]).lines[0].get_ydata()[[0, -1]] == pytest.approx(
        [0, 1], abs=0.1
    )
    for ax in (
        lr.pl.push(course, 0, 4, basis="tree")[0],
        lr.pl.growth(course, basis="tree"),
        lr.pl.latent_map(course, 4, 6, "cell_type", basis="tree"),
    ):
        ax.figure.canvas.draw()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.score_growth(["nothing"]), "nor is any other"),
        (lambda p: p.score_growth("zebrafish"), "`organism`"),
        (lambda p: p.prepare("day", growth_key="day"), "growth factors"),
        (lambda p: p.prepare("day", penalties={("A", "Z"): 1}, penalty_key="cell_type"), "'Z' is not in"),
        (lambda p: p.interpolate(2, 4, 5), "`time` must be"),
        (lambda p: p.fate_probabilities("cell_type", ["stam"]), "'stam' is not in"),
        (lambda p: p.tune({"gamma": [1]}), "cannot be tuned"),
    ],
)
def test_bad_arguments_are_named(course, call, message):
    with pytest.raises((KeyError, ValueError), match=message):
        call(course)


def test_a_reloaded_problem_solves_again_from_its_stored_pca(course, tmp_path):
    adata = through_file(course.adata, tmp_path)[::-1].copy()
    adata.X = adata.X.log1p()
    problem = lr.TemporalProblem.from_adata(adata)
    assert len(problem.latent_map(2, 4, n_states=3).flows) == 3
    np.testing.assert_allclose(
        problem.cell_transition(2, 4, "cell_type"), course.cell_transition(2, 4, "cell_type"), atol=1e-5
    )


def test_tune_has_a_default_grid():
    table = lr.TemporalProblem(time_course((0, 1, 2))).prepare("day").tune(rank=3)
    assert list(table["tau_a"]) == ["default", 0.5, 1.0]
    assert table["score"][table["best"]].item() == table["score"].max()
