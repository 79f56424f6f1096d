"""The default of time courses, on planted forks, gaps, missed types and sorted samples."""

from dataclasses import fields, replace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lrot_sc as lr
from tests.helpers import distance

# Progenitors that differ only by noise all have the same partners, and rightly so.
pytestmark = pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")

AXES = np.eye(30)
PLACES = {"P": 0 * AXES[0], "A": 6 * AXES[0] + 4 * AXES[1], "B": -6 * AXES[0] + 4 * AXES[1]}
PLACES |= {name: 12 * AXES[axis] for axis, name in enumerate("MNOQ", start=2)}
PLACES["m"] = PLACES["M"] + 8 * AXES[10]  # a close relative of M


def course(*counts, days=None, seed=0):
    """Cells of the types in `PLACES`, with unit noise. Each time is a dict of how many there are."""
    rng = np.random.default_rng(seed)
    types = np.concatenate([np.repeat(list(of_time), list(of_time.values())) for of_time in counts])
    day = np.repeat(days or range(len(counts)), [sum(of_time.values()) for of_time in counts])
    points = np.array([PLACES[name] for name in types]) + rng.normal(size=(len(types), 30))
    obs = pd.DataFrame({"day": day, "type": types}).rename(index=str)
    return ad.AnnData(obs=obs, obsm={"X_pca": points.astype("f4")})


def solved(adata, prepare=None, **options):
    return lr.TemporalProblem(adata.copy()).prepare("day", **prepare or {}).solve(**options)


def mean_fates(problem):
    obs = problem.adata.obs
    return problem.fate_probabilities("type")[obs["day"] == 0].groupby(obs["type"]).mean()


@pytest.fixture(scope="module")
def branching():
    return solved(lr.datasets.simulate_time_course(150, n_genes=0), {"joint_attr": "X_latent"})


@settings(max_examples=10)
@given(n_b=st.integers(15, 150), n_staying=st.sampled_from([0, 200]), seed=st.integers(0, 99))
def test_every_branch_keeps_its_share(n_b, n_staying, seed):
    later = {"A": 300 - n_b, "B": n_b, "P": n_staying}
    table = solved(course({"P": 300}, later, seed=seed)).cell_transition(0, 1, "type")
    assert table.loc["P", "B"] == pytest.approx(n_b / (300 + n_staying), abs=0.04)


@pytest.mark.parametrize("n_times", [2, 6])
def test_mature_types_stay_themselves_while_progenitors_stay_undecided(n_times):
    mature = {"M": 60, "N": 60, "O": 60}
    problem = solved(course(*[mature | {"P": 150}] * (n_times - 1), mature | {"A": 75, "B": 75}))
    assert min(mean_fates(problem).loc[name, name] for name in mature) > 0.97
    fates = problem.fate_probabilities("type")[problem.adata.obs["type"] == "P"]
    assert fates["A"].between(0.1, 0.9).mean() > 0.9


@pytest.mark.parametrize("change", ["apart", "noisier", "uneven", "outliers"])
def test_no_mass_crosses_a_gap_between_types(change):
    even = dict.fromkeys("MNOQ", 80)
    adata = course({"M": 290, "N": 10, "O": 10, "Q": 10} if change == "uneven" else even, even)
    points, is_later, rng = adata.obsm["X_pca"], (adata.obs["day"] == 1).to_numpy(), np.random.default_rng(1)
    if change == "apart":
        points[is_later] += [PLACES[name] for name in adata.obs["type"][is_later]]
    elif change == "noisier":
        points[is_later] += 1.3 * rng.normal(size=(320, 30))
    elif change == "outliers":
        points[::100] += 1000 * AXES[20] + 300 * rng.normal(size=(7, 30))
    assert np.diag(mean_fates(solved(adata))).min() > 0.97


def test_epsilon_follows_the_gaps_between_the_times():
    adata = course({"P": 100}, {"P": 100}, {"A": 50, "B": 50}, days=[0, 1, 4])
    short, long = solved(adata).summary()["epsilon"] - 0.02
    assert long == pytest.approx(3 * short)
    # The last cells vary by 36 along the fork and by 30 in their noise.
    assert short + long == pytest.approx(0.4 * 36 / 66, rel=0.15)


@pytest.mark.parametrize("missed", ["Q", "m"])
def test_a_type_that_one_time_missed_gets_no_fate_and_gives_none(missed):
    others = dict.fromkeys("MNO", 60)
    whole = others | {missed: 60}
    problem = solved(course(whole, whole, others, whole))
    fates = mean_fates(problem)
    assert fates.loc[missed].sum() < 0.05
    assert fates[missed].max() < 0.05
    assert min(fates.loc[name, name] for name in others) > 0.95
    skipping = solved(problem.adata, {"policy": "explicit", "subset": [(0, 1), (1, 3)]})
    assert mean_fates(skipping).loc[missed, missed] > 0.95


@pytest.mark.parametrize("sorted_days", [[1], [0, 1]])
@pytest.mark.parametrize("pair", ["AB", "Mm"])
def test_a_sample_of_one_sorted_type_keeps_it(pair, sorted_days):
    adata = course(*[dict.fromkeys(pair, 150)] * 2)
    obs = adata.obs
    obs["sample"] = obs["type"].where(obs["day"].isin(sorted_days), np.resize(["x", "y"], 600)) + obs["day"].astype(str)
    assert np.diag(solved(adata, {"batch_key": "sample"}).cell_transition(0, 1, "type")).min() > 0.97


def test_a_batch_of_one_type_loses_a_shift_that_no_other_time_shows():
    adata = course({"P": 200}, {"P": 200})
    adata.obs["sample"] = ["early"] * 200 + ["x", "y"] * 100
    adata.obsm["X_pca"][adata.obs["sample"] == "y"] += 10 * AXES[7]
    solved_with, without = (solved(adata, {"batch_key": key}).method.epsilon for key in ("sample", None))
    assert solved_with < 0.04 < 0.1 < without


@pytest.mark.parametrize("rank", ["auto", 3])
def test_every_question_reads_the_one_plan(rank):
    adata = lr.datasets.simulate_time_course(150, n_genes=0)
    problem = solved(adata, {"joint_attr": "X_latent"}, rank=rank)
    days = adata.obs["day"]
    fates = problem.fate_probabilities("cell_type")
    late = pd.get_dummies(adata.obs["cell_type"][days == 8])[fates.columns].to_numpy("f8")
    for day in (0, 6):
        masses = problem[day, 8].to_dense() @ late
        np.testing.assert_allclose(fates[days == day], masses / masses.sum(1, keepdims=True), atol=1e-5)
    assert (np.linalg.matrix_rank(fates[days == 6], 1e-4) <= 3) == (rank == 3)


@pytest.mark.parametrize("rank", ["auto", 7])
def test_two_pairs_share_the_factor_of_their_common_time(rank):
    problem = solved(course(*[{"M": 200, "N": 200}] * 3), rank=rank)
    np.testing.assert_array_equal(problem[0, 1].r.argmax(1), problem[1, 2].q.argmax(1))


def test_a_small_time_does_not_lower_the_rank_of_its_neighbour():
    problem = solved(course({"M": 3, "N": 3}, *[{"M": 100, "N": 100}] * 2), rank=20)
    assert problem[0, 1].latent.shape == (6, 20)
    np.testing.assert_array_equal(problem[0, 1].r.argmax(1), problem[1, 2].q.argmax(1))


@pytest.mark.parametrize(
    "named", [{"rank": 5}, {"epsilon": 0.3}, {"tau_a": 1.0}, {"tau_b": 0.5}, {"refine": True}, {"solver": "sinkhorn"}]
)
def test_naming_a_field_changes_no_other(branching, named):
    problem = solved(branching.adata, {"joint_attr": "X_latent"}, **named)
    is_between_cells = bool({"refine", "solver"} & set(named))
    assert problem.method == replace(
        branching.method, **{"solver": lr.solvers.Sinkhorn()} if "solver" in named else named
    )
    assert distance(problem[2, 4], branching[2, 4]) > 1e-3
    if is_between_cells or "rank" in named:
        np.testing.assert_allclose(problem.growth()["offspring"], branching.growth()["offspring"], rtol=0.05)


@pytest.mark.parametrize("name", [field.name for field in fields(lr.methods.LatentTransport)])
def test_passing_back_a_shown_value_keeps_the_method(name):
    # The gaps differ, so the method shows an epsilon and a tau_a for each pair.
    adata = course({"P": 40}, {"P": 40}, {"A": 20, "B": 20}, days=[0, 1, 4])
    first = solved(adata)
    second = solved(adata, **{name: getattr(first.method, name)})
    assert second.method == first.method
    assert distance(second[1, 4], first[1, 4]) < 1e-5


def test_passing_back_all_values_of_the_transport_that_alpha_asks_for_keeps_it():
    adata = course(*[{"M": 20, "N": 20}] * 2)
    shown = solved(adata, alpha=0, rank=2).method
    assert isinstance(shown, lr.methods.Transport)
    assert solved(adata, **vars(shown)).method == shown


@pytest.mark.parametrize("options", [{"solver": "lot"}, {"solver": "frlc"}, {"solver": "mm"}, {"scale_cost": None}])
def test_other_solvers_and_units_keep_the_types_of_uneven_samples(options):
    adata = course({"M": 60, "N": 15, "O": 25}, {"M": 15, "N": 60, "O": 25})
    assert np.diag(solved(adata, rank=9, **options).cell_transition(0, 1, "type")).min() > 0.95


def test_intervals_hold_their_estimates_and_have_the_width_of_counting():
    problem = solved(course({"P": 200, "M": 50}, {"A": 150, "B": 50, "M": 50}))
    table = problem.transition_intervals(0, 1, "type", n_samples=30)
    assert (table["low"] <= table["estimate"]).all()
    assert (table["estimate"] <= table["high"]).all()
    low, high = table.loc[("P", "B"), ["low", "high"]]
    assert high - low == pytest.approx(2 * 1.645 * (0.25 * 0.75 / 200) ** 0.5, rel=0.35)


def test_cells_in_between_are_half_way_and_as_noisy_as_real_ones():
    problem = solved(course({"P": 300, "M": 300}, {"A": 300, "M": 300}, days=[0, 2]))
    cells = problem.interpolate(0, 2, 1)
    types = problem.adata.obs["type"][cells.obs["source"]].to_numpy()
    for name, place in {"P": PLACES["A"] / 2, "M": PLACES["M"]}.items():
        np.testing.assert_allclose(cells.X[types == name].mean(0), place, atol=0.3)
        assert cells.X[types == name].var(0).mean() == pytest.approx(1, abs=0.1)


def test_barcoded_cells_follow_their_own_clone():
    adata = course({"P": 400}, {"A": 200, "B": 200})
    clones = np.tile(np.arange(400) // 4, 2)
    adata.obs["clone"] = pd.Categorical(np.where(clones % 2, clones, np.nan))
    fates = solved(adata, {"clone_key": "clone"}).fate_probabilities("type")["A"].to_numpy()[:400]
    is_barcoded, becomes_a = clones[:400] % 2 == 1, np.arange(400) < 200
    assert fates[is_barcoded & becomes_a].mean() > 0.75 > 0.25 > fates[is_barcoded & ~becomes_a].mean()
    assert fates[~is_barcoded].mean() == pytest.approx(0.5, abs=0.05)


def test_treated_cells_come_from_their_own_donor():
    adata = course(*[{"M": 90, "N": 90}] * 2)
    adata.obs["donor"] = np.resize(list("xyz"), 360)
    method = lr.methods.LatentTransport(rank=4)
    problem = lr.PerturbationProblem(adata).prepare("day", 0, batch_key="donor").solve(method=method)
    np.testing.assert_allclose(problem.cell_transition(0, 1, "donor"), np.eye(3), atol=1e-4)
