"""An AnnData that is changed, split, joined or shared after solving gives the solve's answers, or says what changed."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr
from tests.helpers import assert_same, distance, snapshot, through_file, time_course
from tests.pitfalls.cases import CASES, cases, clean_plan, tissue

pytestmark = pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")
GROUPED = ["temporal", "spatiotemporal", "alignment", "perturbation", "lineage"]
FORMAT_1 = Path(__file__).parents[1] / "io" / "data" / "1" / "source.h5ad"


def rejoined(adata, key, **options):
    parts = [adata[adata.obs[key] == label].copy() for label in adata.obs[key].unique()]
    return ad.concat(parts, **{"uns_merge": "same", "pairwise": True} | options)


# Results under a key that holds the user's own data


@cases(only=GROUPED)
@pytest.mark.parametrize("dtype", ["category", "object"])
def test_transferred_labels_leave_the_other_groups_alone(name, dtype):
    adata = tissue()
    later = (adata.obs["day"] == 1).to_numpy()
    adata.obs["mine"] = pd.Series(np.where(later, "z", "y"), adata.obs_names, dtype=dtype)
    adata.obs["mine_confidence"] = 7
    found = CASES[name].run(adata).transfer_labels(0, 1, "kind", key_added="mine")
    assert list(adata.obs["mine"][later]) == list(found["label"])
    assert set(adata.obs["mine"][~later]) == {"y"}
    assert set(adata.obs["mine_confidence"][~later]) == {7}
    assert list(adata.obs["mine"].cat.categories[:2]) == ["y", "z"]  # so that their colours stay


@pytest.mark.parametrize(
    ("call", "column"),
    [
        (lambda p: p.push(0, 1, key_added="mine"), "mine"),
        (lambda p: p.pull(0, 1, key_added="mine"), "mine"),
        (lambda p: p.cell_statistics(0, 1, key_added="mine"), "mine_cost"),
        (lambda p: p.growth(key_added="mine"), "mine_prior"),
    ],
)
def test_numbers_leave_the_other_groups_alone(call, column):
    adata = time_course()
    adata.obs[column] = -7
    call(lr.TemporalProblem(adata).prepare("day").solve(rank=3))
    assert set(adata.obs[column][adata.obs["day"] == 2]) == {-7}
    assert adata.obs[column][adata.obs["day"] == 0].min() >= 0


def test_tables_leave_the_other_groups_alone():
    adata = time_course()
    last = (adata.obs["day"] == 2).to_numpy()
    adata.obsm["mine"] = pd.DataFrame({"a": 7.0, "other": 8.0}, adata.obs_names)
    fates = (
        lr.TemporalProblem(adata).prepare("day").solve(rank=3).fate_probabilities("kind", target=1, key_added="mine")
    )
    np.testing.assert_array_equal(adata.obsm["mine"].loc[last, ["a", "other"]], np.tile([7, 8], (45, 1)))
    np.testing.assert_array_equal(adata.obsm["mine"].loc[~last, list("abc")], fates)


@pytest.mark.filterwarnings("ignore:.*left out")
def test_cells_in_no_section_keep_their_values():
    adata = tissue()
    adata.obs["day"] = adata.obs["day"].where(adata.obs_names != "cell0")
    adata.obs["flag"] = True
    before = adata.obsm["spatial"][0].copy()
    problem = CASES["alignment"].run(adata)
    problem.align(key_added="spatial")
    problem.unmatched(key_added="flag")
    np.testing.assert_array_equal(adata.obsm["spatial"][0], before)
    assert adata.obs["flag"].iloc[0]
    assert not adata.obs["flag"].all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.push(0, 1, key_added="kind"), "another kind of value"),
        (lambda p: p.transfer_labels(0, 1, "kind", key_added="day"), "another kind of value"),
        (lambda p: p.push(0, 1, "kind", key_added="X_pca"), "another kind of value"),
        (lambda p: p.fate_probabilities("kind", key_added="lrot_temporal_factors"), "part of a stored problem"),
        (lambda p: lr.TemporalProblem(p.adata, key="my").prepare("day").solve(), "overwrite.*my_factors"),
    ],
)
def test_what_cannot_be_kept_is_not_overwritten(call, message):
    adata = time_course()
    adata.obsm["my_factors"] = np.ones((135, 3))
    problem = lr.TemporalProblem(adata).prepare("day").solve(rank=3)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        call(problem)
    assert_same(snapshot(adata), before)


# Features and coordinates that change


@pytest.mark.parametrize("change", ["replaced", "in place", "deleted"])
@pytest.mark.parametrize("reload", [False, True])
def test_a_changed_embedding_is_named_and_breaks_nothing(change, reload):
    adata = time_course()
    original = adata.obsm["X_pca"].copy()
    problem = lr.TemporalProblem(adata).prepare("day").solve(rank=3)
    expected = problem.cell_statistics(0, 1)
    if change == "in place":
        adata.obsm["X_pca"] *= 2
    else:
        del adata.obsm["X_pca"]
        adata.obsm.update({"X_pca": original[::-1]} if change == "replaced" else {})
    problem = lr.TemporalProblem.from_adata(adata) if reload else problem
    for call in (
        lambda: problem.cell_statistics(0, 1),
        problem.leave_one_out,
        lambda: problem.interpolate(0, 2, 1),
        lambda: problem.latent_map(0, 1),
        lambda: problem.transition_intervals(0, 1, "kind"),
        lambda: problem.compare_conditions(0, 1, "kind", condition_key="kind"),
        lambda: problem.regularization_path(0, 1),
    ):
        with pytest.raises(ValueError, match="X_pca.*changed"):
            call()
    np.testing.assert_allclose(problem.cell_transition(0, 2, "kind"), np.eye(3), atol=1e-3)
    adata.obsm["X_pca"] = original.astype("f8")
    pd.testing.assert_frame_equal(problem.cell_statistics(0, 1), expected)


def test_solving_again_takes_the_new_embedding():
    adata = time_course()
    problem = lr.TemporalProblem(adata).prepare("day").solve(rank=3)
    before = problem.cell_statistics(0, 1)["cost"]
    adata.obsm["X_pca"] = 2 * adata.obsm["X_pca"]
    np.testing.assert_allclose(problem.solve(rank=3).cell_statistics(0, 1)["cost"], 4 * before, rtol=1e-3)


@cases(only=GROUPED[1:3])
def test_sections_answer_from_the_features_and_coordinates_of_the_solve(name):
    adata = tissue()
    problem = CASES[name].run(adata)
    expected = problem.cell_statistics(0, 1), problem.latent_map(0, 1, n_states=3).flows
    adata.obsm["X_pca"] *= 3
    adata.obsm["spatial"][:] = 0
    pd.testing.assert_frame_equal(problem.cell_statistics(0, 1), expected[0])
    pd.testing.assert_frame_equal(problem.latent_map(0, 1, n_states=3).flows, expected[1])


# Objects that are split and joined


@cases(only=GROUPED)
@pytest.mark.parametrize("key", ["day", "kind"])
def test_a_sparse_plan_that_a_split_cut_is_refused_and_solved_again(name, key):
    adata = tissue()
    adata.obs["kind"] = np.arange(adata.n_obs) % 2
    expected = CASES[name].run(adata, {"refine": True})[0, 1].to_dense().sum()
    problem = CASES[name].kind.from_adata(rejoined(adata, key))
    assert list(problem.summary()["state"]) == ["changed"]
    with pytest.raises(ValueError, match="0 -> 1 has changed.*split and joined"):
        problem.cell_transition(0, 1, "kind")
    assert CASES[name].solve(problem, refine=True)[0, 1].to_dense().sum() == pytest.approx(expected, rel=0.05)


@cases()
def test_low_rank_plans_survive_a_split(name):
    case, adata = CASES[name], tissue()
    objects = case.objects(adata)
    case.solve(case.prepare(objects))
    again = case.kind.from_adata(*(rejoined(own, "kind")[own.obs_names].copy() for own in objects))
    assert distance(case.plan(again), clean_plan(name)) < 1e-3


@cases()
def test_cells_of_two_solved_objects_do_not_mix(name):
    case, first, second = CASES[name], tissue(), tissue()
    for key in ("X_pca", "spatial"):
        second.obsm[key] = second.obsm[key][::-1].copy()
    ours, theirs = case.objects(first), case.objects(second)
    for objects in (ours, theirs):
        case.solve(case.prepare(objects))
    ours[0] = ad.concat([ours[0][:20], theirs[0][20:]], pairwise=True, uns_merge="first")
    with pytest.raises(ValueError, match="has changed"):
        case.plan(case.kind.from_adata(*ours))


@cases()
def test_an_outer_join_with_unsolved_cells(name):
    case = CASES[name]
    objects = case.objects(tissue())
    case.solve(case.prepare(objects))
    joined = [
        ad.concat([own, new], join="outer", uns_merge="first", index_unique="-", pairwise=True)
        for own, new in zip(objects, case.objects(tissue((7, 7))), strict=True)
    ]
    problem = case.kind.from_adata(*joined)
    assert distance(case.plan(problem), clean_plan(name)) < 1e-3
    if not case.graph:
        assert np.isfinite(case.call(problem, "transfer_expression").X).all()
    assert case.plan(case.solve(problem)).shape[0] == (91 if case.graph else 49)


def test_files_of_format_1_are_checked_too():
    adata = ad.read_h5ad(FORMAT_1)
    with pytest.raises(ValueError, match="has changed"):
        lr.TemporalProblem.from_adata(rejoined(adata, "section"), key="refined")["s0", "s1"]


# Problems that share an AnnData


@pytest.mark.parametrize("name", ["mapping", "translation"])
@pytest.mark.parametrize("shared", [0, 1])
def test_one_object_with_several_partners(name, shared, tmp_path):
    case, objects = CASES[name], CASES[name].objects(tissue())
    pairs = [[own if side == shared else own[start:].copy() for side, own in enumerate(objects)] for start in range(3)]
    problems = [case.solve(case.prepare(pair)) for pair in pairs]
    case.solve(case.prepare(pairs[1]), rank=2)
    case.solve(problems[1])
    assert len(objects[shared].uns) == 3
    for pair, problem in zip(pairs, problems, strict=True):
        again = case.kind.from_adata(*(through_file(own, tmp_path) for own in pair))
        assert again.coupling.shape == (pair[0].n_obs, pair[1].n_obs)
        assert distance(again.coupling, problem.coupling) == 0


def test_mapping_onto_a_part_of_a_section_keeps_the_whole_ones_plan():
    case = CASES["mapping"]
    cells, section = case.objects(tissue())
    case.solve(case.prepare([cells, section]))
    part = section[:20].copy()
    case.solve(case.prepare([cells, part]))
    assert distance(lr.MappingProblem.from_adata(cells, section).coupling, clean_plan("mapping")) < 1e-3
    assert lr.MappingProblem.from_adata(cells, part).coupling.shape == (42, 20)


@cases()
def test_a_problem_keeps_its_answers_when_another_takes_its_key(name):
    case = CASES[name]
    objects = case.objects(tissue())
    first = case.solve(case.prepare(objects))
    with pytest.warns(UserWarning, match="is replaced.*`key=`"):
        second = case.solve(case.prepare(objects, "X"))
    case.solve(case.prepare(objects, "X"), **{"n_clusters": 2} if case.graph else case.low_rank(2))
    assert distance(case.plan(first), clean_plan(name)) < 1e-3
    assert distance(case.plan(second), clean_plan(name, "X")) < 1e-3
    assert case.plan(case.kind.from_adata(*objects)).rank == 2
