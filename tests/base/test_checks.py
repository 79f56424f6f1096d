"""Checks pass where there is an answer and fail where there is none, and every class writes its page."""

import re
import warnings

import numpy as np
import pytest

import lrot_sc as lr
from benchmarks.defaults import PREPARED, tissue
from lrot_sc.base import checks
from lrot_sc.base.method import run
from tests.helpers import distance, through_file

pytestmark = pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")

HOSTILE = '<img src=x onerror="document.title=`run`"><script>document.title="run"</script>$x$'


def plan_of(problem):
    return problem.coupling if hasattr(problem, "coupling") else problem[0, 1]


# The types lie along a line, which shapes alone may match either way round.
CLEAR = [name for name in PREPARED if name != "modalities"]


def test_two_matchings_that_fit_alike_fail_a_check(tmp_path):
    with pytest.warns(lr.FailedCheckWarning, match="do not tell some clusters apart"):
        problem = PREPARED["modalities"](tissue(300)).solve()
    assert "The result failed" in problem.report(tmp_path / "page.html").read_text()


@pytest.mark.parametrize("name", CLEAR)
def test_a_clear_answer_passes_writes_a_page_and_is_repeated_by_its_method(name, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", lr.FailedCheckWarning)
        problem = PREPARED[name](tissue(300)).solve()
    table = problem.check()
    assert table["passed"].all(), table
    assert {"signal", "stability", "solver"} <= set(table["check"].str.partition(":")[0])
    page = problem.report(tmp_path / "page.html").read_text()
    assert "data:image/png" in page
    assert f"passed all {len(table)}" in page
    assert "http" not in page.replace("http-equiv", "").replace(
        page[page.index("<figure") : page.rindex("</figure")], ""
    )
    assert distance(plan_of(problem), plan_of(PREPARED[name](tissue(300)).solve(method=problem.method))) < 1e-3


@pytest.mark.parametrize("name", CLEAR)
def test_noise_raises_one_alarm(name):
    adata = tissue(300)
    adata.obsm["X_pca"] = np.random.default_rng(0).normal(size=(600, 20)).astype("f4")
    with pytest.warns(lr.FailedCheckWarning, match="signal") as caught:
        problem = PREPARED[name](adata).solve()
    assert [warning.category for warning in caught].count(lr.FailedCheckWarning) == 1
    assert "Passed" in problem._repr_html_()


def test_the_setting_turns_the_checks_off(monkeypatch):
    monkeypatch.setattr(lr.settings, "checks", False)
    adata = tissue(300)
    adata.obs["group"] = np.arange(600) % 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = PREPARED["treatment"](adata).solve()
    assert not problem.check()["passed"].all()


def test_one_donor_fails_the_design():
    adata = tissue(300)
    adata.obs["donor"] = np.where(adata.obs["group"] == 0, np.arange(600) % 3, 0)
    with pytest.warns(lr.FailedCheckWarning, match="1 has one donor"):
        lr.PerturbationProblem(adata).prepare("group", 0, batch_key="donor").solve()


def test_a_batch_for_each_time_fails_the_design():
    adata = tissue(300)
    adata.obs["run"] = adata.obs["group"].map({0: "monday", 1: "friday"})
    with pytest.warns(lr.FailedCheckWarning, match="batch and time"):
        lr.TemporalProblem(adata).prepare("group", batch_key="run").solve()
    adata.obs["run"] = np.arange(600) % 2
    assert lr.TemporalProblem(adata, key="mixed").prepare("group", batch_key="run").solve().check()["passed"].all()


@pytest.fixture
def hostile_page(tmp_path):
    adata = tissue(100)
    adata.obs["condition"] = np.where(adata.obs["group"] == 0, "control", HOSTILE)
    lr.PerturbationProblem(adata).prepare("condition", "control").solve()
    return lr.PerturbationProblem.from_adata(through_file(adata, tmp_path)).report(tmp_path / "page.html")


def test_labels_stay_text_in_the_page_of_a_reloaded_problem(hostile_page):
    page = hostile_page.read_text()
    assert "&lt;script&gt;" in page
    assert "<script" not in page


def test_nothing_is_solved_again_until_the_plans_change(monkeypatch, tmp_path):
    problem = PREPARED["treatment"](tissue(300)).solve()
    runs = []
    monkeypatch.setattr(checks, "run", lambda *arguments: runs.append(1) or run(*arguments))
    problem.check()["passed"] = False
    assert "passed all" in problem.report(tmp_path / "page.html").read_text()
    assert len(runs) == 1
    problem.solve(seed=1).check()
    assert len(runs) == 2


@pytest.mark.parametrize(("name", "counts"), [("integration", "n_cells n_states"), ("clusters", "n_nodes n_clusters")])
def test_an_integration_and_a_partition_name_no_pair(name, counts, capsys, tmp_path):
    lr.settings.progress = True
    problem = PREPARED[name](tissue(300))
    with pytest.raises(RuntimeError, match="problem is not solved"):
        problem.check()
    assert not hasattr(problem.solve(), "pairs")
    assert list(problem.summary())[:2] == counts.split()
    with pytest.raises(ValueError, match="it had") as caught:
        type(problem).from_adata(problem.adata[1:].copy()).check()
    page = re.sub(
        r"<style>.*</style>|<(table|img) [^>]*>", "", problem.report(tmp_path / "a.html").read_text(), flags=re.S
    )
    for text in (repr(problem), capsys.readouterr().err, str(caught.value), page):
        assert not re.search(r"pair|source|target|->|-&gt;", text)


def test_a_report_shows_the_users_labels_and_says_how_the_features_were_made(tmp_path):
    adata = lr.datasets.simulate_time_course(60, n_genes=50)
    problem = lr.TemporalProblem(adata).prepare("day", n_comps=10).solve()
    before = list(adata.obs), list(adata.obsm), list(adata.uns)
    page = problem.report(tmp_path / "page.html").read_text()
    assert "between the labels in cell_type" in page
    assert "Where cells go, in X_tree" in page
    assert "log-transformed. Cells were compared by 10 principal components of 50 genes." in page
    assert (list(adata.obs), list(adata.obsm), list(adata.uns)) == before
    with pytest.raises(KeyError, match="cell_type"):
        problem.report(tmp_path / "other.html", labels="celltype")
    assert not (tmp_path / "other.html").exists()
