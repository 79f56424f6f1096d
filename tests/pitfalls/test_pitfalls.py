"""Each situation that trips users, against every problem class that it can arise in."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import lrot_sc as lr
from lrot_sc.base import workflow as _workflow
from tests.helpers import assert_same, distance, snapshot, through_file
from tests.pitfalls.cases import CASES, GENES, SIZES, cases, clean_plan, tissue

# So few cells leave room for a second pose.
pytestmark = pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")
structureless = pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")

GROUPED = ["temporal", "spatiotemporal", "alignment", "perturbation", "lineage"]
IN_SPACE = ["spatiotemporal", "alignment", "mapping"]
GRAPH = ["partition"]
# Conditions have no order: each is paired with the control.
ORDERED = [name for name in GROUPED if name != "perturbation"]


def assert_as_clean(name, problem, features="X_pca", tolerance=1e-3):
    # Between single cells of sections, the last digits of a pose move a little mass to a neighbour.
    tolerance = 0.05 if name in ("alignment", "spatiotemporal") else tolerance
    assert distance(CASES[name].plan(problem), clean_plan(name, features)) < tolerance


def assert_refused(objects, call, error, message):
    before = [snapshot(adata) for adata in objects]
    with pytest.raises(error, match=message):
        call()
    for adata, earlier in zip(objects, before, strict=True):
        assert_same(snapshot(adata), earlier)


# Solving


@cases()
def test_the_defaults_find_the_structure(name):
    case, adata = CASES[name], tissue()
    problem = case.prepare(case.objects(adata)).solve()
    assert case.agreement(problem, adata) > 0.9
    assert list(problem.summary()["state"]) == ["converged"]


@cases()
def test_an_independent_plan_is_warned_of(name):
    options = {"n_clusters": 2} if name in GRAPH else CASES[name].low_rank()
    with pytest.warns(lr.UninformativePlanWarning):
        problem = CASES[name].run(tissue(), options | {"epsilon": 1e3})
    assert name in GRAPH or list(problem.summary()["state"]) == ["uninformative"]


@cases(without=GRAPH)
def test_weights_of_any_total_and_zeros(name):
    case, adata = CASES[name], tissue()
    adata.obs["ones"], adata.obs["counts"] = 1, 500 * (np.arange(adata.n_obs) % 5)
    assert_as_clean(name, case.run(adata, a="ones", b="ones"))
    sent = case.plan(case.run(adata, {"tau_a": 1}, a="counts")).marginals[0]
    wanted = adata.obs["counts"][adata.obs["day"] == 0]
    np.testing.assert_allclose(sent, wanted / wanted.sum(), atol=1e-6)


@cases()
@pytest.mark.parametrize(("scale", "shift"), [(1e-4, 0), (1e4, 0), (1, 1e6)])
def test_units_and_origins(name, scale, shift):
    adata = tissue()
    for key in ("X_pca", "spatial"):
        adata.obsm[key] = adata.obsm[key] * np.float32(scale) + np.float32(shift)
    assert_as_clean(name, CASES[name].run(adata), tolerance=0.01)


@cases()
def test_a_run_that_does_not_converge(name):
    solver = lr.solvers.LOT(tolerance=0, max_iter=2) if name in GRAPH else lr.solvers.Auto(tolerance=0, max_iter=1)
    with pytest.warns(lr.ConvergenceWarning, match="max_iter.*marginal error.*Raise") as caught:
        problem = CASES[name].run(tissue(), CASES[name].low_rank() | {"solver": solver})
    assert [warning.category for warning in caught].count(lr.ConvergenceWarning) == 1
    assert list(problem.summary()["state"]) == ["not converged"]
    assert len(CASES[name].plan(problem).diagnostics.history["objective"]) > 1


@structureless
@cases(without=GRAPH)
def test_cells_without_mass(name):
    case, adata = CASES[name], tissue()
    stray = np.flatnonzero(adata.obs["day"] == 0)[:1]
    adata.obsm["X_pca"][stray, 2] = 60
    problem = case.run(adata, {"tau_a": 0.02, "tau_b": 1})
    flags = problem.unmatched()
    assert (flags["source"] if case.grouped else flags)[adata.obs_names[stray[0]]]
    assert problem.summary()["unmatched"][0] > 0
    for method in ("cell_transition", "push", "pull"):
        assert np.isfinite(case.call(problem, method, "kind")).all(axis=None)
    assert np.isfinite(case.call(problem, "transfer_expression").X).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("name", "field"),
    [(name, field) for name in CASES for field in ("X_pca", "X")]
    + [(name, "spatial") for name in IN_SPACE + GRAPH]
    + [(name, "weight") for name in CASES if name not in GRAPH],
)
def test_a_nan_is_named(name, field, bad):
    case, adata = CASES[name], tissue()
    row = int(np.flatnonzero(adata.obs["day"] == 1)[3])
    adata.obs["weight"] = np.where(np.arange(adata.n_obs) == row, bad, 1)
    if field != "weight":
        (adata.X if field == "X" else adata.obsm[field])[row, 1] = bad
    objects, arguments = case.objects(adata), {"weight": {"b": "weight"}, "X": {"features": "X"}}.get(field, {})
    assert_refused(objects, lambda: case.prepare(objects, **arguments), ValueError, f"{field}.*'cell{row}'")


@structureless
@cases()
@pytest.mark.parametrize("oddity", ["1 and 5 cells", "2 cells", "duplicates", "constant"])
def test_degenerate_groups(name, oddity):
    adata = tissue({"1 and 5 cells": (1, 5), "2 cells": (2, 2)}.get(oddity, (9, 8)))
    if oddity == "duplicates":
        for key in ("X_pca", "spatial"):
            adata.obsm[key] = adata.obsm[key][adata.obs["kind"].cat.codes]
    if oddity == "constant":
        adata.obsm["X_pca"][:] = 7
    plan = CASES[name].plan(CASES[name].run(adata, {"rank": 50}))
    assert plan.rank <= min(plan.shape)
    assert plan.to_dense().min() >= 0
    assert plan.to_dense().sum() > 0


@cases()
def test_devices(name):
    case = CASES[name]
    objects = case.objects(tissue())
    problem = case.prepare(objects)
    missing = f"cuda:{torch.cuda.device_count()}"
    assert_refused(objects, lambda: case.solve(problem, device=missing), RuntimeError, "no such device")
    case.solve(problem, device="cpu")
    assert case.plan(case.kind.from_adata(*objects)).diagnostics.device == "cpu"


@cases()
def test_an_interruption_keeps_earlier_results(name, monkeypatch):
    case = CASES[name]
    objects = case.objects(tissue())
    problem = case.solve(case.prepare(objects))

    clean_plan(name, "X_pca")  # solved now, while that is still possible

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(_workflow, "jobs_of", interrupt)
    assert_refused(objects, lambda: case.solve(problem, seed=1), KeyboardInterrupt, None)
    assert_as_clean(name, case.solve(case.kind.from_adata(*objects)))  # nothing is solved again


@cases(only=GROUPED)
def test_only_missing_pairs_are_solved_after_a_failure(name, monkeypatch):
    case, adata, calls = CASES[name], tissue((28, 14)), []
    adata.obs.loc[adata.obs_names[adata.obs["day"] == 0][14:], "day"] = 2
    original = _workflow.jobs_of

    def second_pair_fails(method, data, pairs, device, client):
        for pair in pairs:
            calls.append(pair)
            if len(calls) == 2:
                raise MemoryError
            yield from original(method, data, [pair], device, client)

    monkeypatch.setattr(_workflow, "jobs_of", second_pair_fails)
    with pytest.raises(MemoryError):
        case.run(adata)
    case.solve(case.kind.from_adata(adata))
    second = (1, 2) if name in ORDERED else (0, 2)
    assert calls == [(0, 1), second, second]


# Taking data in


@cases(only=ORDERED)
@pytest.mark.parametrize(
    "labels",
    [
        ("2", "10"),
        ("E8.5", "E10.5"),
        ("day 3", "day 12"),
        ("12h", "2d"),
        ("90-130", "210-270"),
        ("8,5", "10,5"),
        ("2024-09-30", "2024-10-02"),
        pd.Categorical(["late", "early"], ["late", "early"], ordered=True),
    ],
    ids=lambda labels: labels[0],
)
def test_groups_are_ordered_by_value(name, labels):
    adata = tissue()
    adata.obs["day"] = pd.array(labels)[adata.obs["day"].to_numpy()]
    adata = adata[np.argsort(adata.obs["day"] == labels[0], kind="stable")].copy()
    assert CASES[name].prepare([adata]).pairs == [tuple(labels)]


@cases(only=GROUPED[:2])
def test_times_without_an_order_are_refused(name):
    adata = tissue()
    adata.obs["day"] = np.array(["control", "treated"])[adata.obs["day"]]
    assert_refused([adata], lambda: CASES[name].prepare([adata]), ValueError, "ordered=True")


@cases(only=GROUPED)
def test_missing_times_unused_categories_and_float32_labels(name):
    adata = ad.concat([tissue(), tissue((1, 1))], index_unique="-")
    times = np.float32([2, 8.1])[adata.obs["day"]]
    times[-2:] = np.nan
    adata.obs["day"] = pd.Categorical(times, np.float32([2, 5, 8.1]))
    with pytest.warns(UserWarning, match="2 cell"):
        problem = CASES[name].run(adata, **{} if name in ORDERED else {"control": 2})
    assert_as_clean(name, problem)
    assert problem[2, 8.1].shape == problem["2", np.float32(8.1)].shape == SIZES


@cases()
@pytest.mark.parametrize("form", ["csr of integers", "csc layer", "logged", "view", "backed", "frame without X"])
def test_forms_of_the_features(name, form, tmp_path):
    case, adata, features = CASES[name], tissue(), "X"
    if form == "csr of integers":
        adata.X = sp.csr_matrix(adata.X.astype(np.int32))
    elif form == "csc layer":
        adata.layers["counts"], adata.X, features = sp.csc_matrix(adata.X), -adata.X, "counts"
    elif form == "logged":
        # These cells have too few small counts to show their depth, so they get the total that counts are scaled to.
        total = np.median(case.objects(adata)[0].X.sum(1))
        adata.X = np.log1p(adata.X / adata.X.sum(1, keepdims=True) * total)
    elif form == "frame without X":
        adata.obsm["X_pca"], adata.X, features = pd.DataFrame(adata.obsm["X_pca"], adata.obs_names), None, "X_pca"
    objects = case.objects(adata)
    if form == "view":
        objects = [ad.concat([own, own[:2]], index_unique="-")[:-2] for own in objects]
    elif form == "backed":
        for side, own in enumerate(objects):
            own.write_h5ad(tmp_path / f"{side}.h5ad")
        objects = [ad.read_h5ad(tmp_path / f"{side}.h5ad", backed="r") for side in range(len(objects))]
    before = [None if own.X is None else own.X[:].copy() for own in objects]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ad.ImplicitModificationWarning)
        problem = case.solve(case.prepare(objects, features))
    assert_as_clean(name, problem, "X_pca" if features == "X_pca" else "X")
    for own, matrix in zip(objects, before, strict=True):
        assert_same(None if own.X is None else own.X[:], matrix)


@cases()
@pytest.mark.filterwarnings("ignore:Observation names are not unique")
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_awkward_names_are_saved_shuffled_and_drawn(name, suffix, tmp_path):
    case, adata, labels = CASES[name], tissue(), ["T/NK", "$\\bad{ $", "<b>Müller glia"]
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories(labels)
    adata.obs["row"], adata.obs_names = np.arange(adata.n_obs), [f"cell{row % 5}" for row in range(adata.n_obs)]
    objects = case.objects(adata)
    problem = case.solve(case.prepare(objects))
    if not case.graph:
        case.call(problem, "push", "kind", key_added="pushed")
    loaded = [through_file(own, tmp_path, suffix)[::-1].copy() for own in objects]
    again = case.kind.from_adata(*loaded)
    reversed_plan = case.plan(again).to_dense()[::-1, :: 1 if case.graph else -1]
    assert distance(reversed_plan, clean_plan(name)) < 1e-3
    assert "converged" in again._repr_html_()
    if case.graph:
        lr.pl.cluster_graph(again).figure.canvas.draw()
    else:
        table = case.call(again, "cell_transition", "kind")
        assert sorted(table.index) == sorted(labels)
        lr.pl.cell_transition(table).figure.canvas.draw()


@cases(only=IN_SPACE)
@pytest.mark.parametrize("form", ["integers", "columns", "3-D"])
def test_forms_of_the_coordinates(name, form):
    adata, key = tissue(), ["x", "y"] if form == "columns" else "spatial"
    points = adata.obsm.pop("spatial").astype(int)
    if form == "columns":
        adata.obs["x"], adata.obs["y"] = points.T
    else:
        adata.obsm["spatial"] = points if form == "integers" else np.c_[points, np.full(len(points), 3)]
    assert_as_clean(name, CASES[name].run(adata, spatial_key=key), tolerance=0.01)


@cases()
def test_a_missing_key_lists_the_nearest(name):
    case = CASES[name]
    objects = case.objects(tissue())
    assert_refused(objects, lambda: case.prepare(objects, "X_PCA"), KeyError, "nearest: 'X_pca'")
    for argument, key in case.arguments.items():
        if key in ("day", "spatial"):
            wrong = {argument: key + "s"}
            assert_refused(objects, lambda wrong=wrong: case.prepare(objects, **wrong), KeyError, f"nearest: '{key}'")


@cases(without=GRAPH)
def test_genes_in_another_case_or_column(name, caplog):
    case, adata = CASES[name], tissue()
    adata.var["symbol"], adata.var_names = GENES, [f"ENSG{number:011}.1" for number in range(12)]
    with caplog.at_level("INFO", "lrot_sc"):
        problem = case.run(adata, features="X", held_out_genes=["GENE0", "ENSG00000000004", "absent"])
    assert "2 of the 3" in caplog.text
    assert (case.call(problem, "score_expression")["pearson"] > 0.5).all()
    with pytest.raises(KeyError, match="absent"):
        case.call(problem, "transfer_expression", ["absent"])


def test_any_graph_but_a_negative_one():
    blocks = np.triu(np.kron(np.diag([1.0, 3]), np.ones((6, 6))))  # directed, weighted, apart, with loops
    graph = sp.block_diag([blocks, [[0]]], format="csr")
    problem = lr.GraphPartitionProblem.from_graph(graph).prepare().solve(n_clusters=2)
    labels = problem.adata.obs["partition"].to_numpy()
    assert {*labels[:6]} | {*labels[6:12]} == {"0", "1"}
    assert len({*labels[:6]}) == len({*labels[6:12]}) == 1
    with pytest.raises(ValueError, match="negative"):
        lr.GraphPartitionProblem.from_graph(-graph)


# After solving


@cases()
def test_a_subset_is_refused(name):
    case = CASES[name]
    objects = case.objects(tissue())
    case.solve(case.prepare(objects))
    with pytest.raises(ValueError, match="subset"):
        case.plan(case.kind.from_adata(*objects[:-1], objects[-1][3:].copy()))


@cases(without=GRAPH)
def test_different_annotations_and_little_memory(name):
    case, adata = CASES[name], tissue()
    adata.obs["coarse"] = adata.obs["kind"].map({"a": "A", "b": "A", "c": None})
    problem = case.run(adata)
    table = case.call(problem, "cell_transition", "kind", "coarse")
    assert (list(table.index), list(table.columns)) == (list("abc"), ["A", "NA"])
    assert (table.index.name[:9], table.columns.name[:9]) == ("from kind", "to coarse")
    assert table.attrs["normalization"] == "rows sum to 1"
    np.testing.assert_allclose(table.sum(axis=1), 1)

    dense, lr.settings.max_memory = case.plan(problem).to_dense(), 2000
    expected = dense.T @ adata.X[adata.obs["day"] == 0] / dense.sum(0)[:, None]
    np.testing.assert_allclose(case.call(problem, "transfer_expression").X, expected, rtol=1e-3)
    np.testing.assert_allclose(case.plan(problem).to_sparse(k=1).sum(1).A1, dense.max(1), rtol=1e-4)


@cases()
def test_what_is_too_large_to_be_dense_is_refused(name):
    case = CASES[name]
    objects = case.objects(tissue())
    problem, lr.settings.max_memory = case.solve(case.prepare(objects)), 800
    with pytest.raises(MemoryError, match=r"\d+ x \d+ needs .*to_sparse"):
        case.plan(problem).to_dense()
    assert_refused(objects, lambda: case.solve(problem, solver="sinkhorn"), MemoryError, "solver='auto'")


@cases(only=IN_SPACE)
def test_the_pose_of_the_input_does_not_matter(name):
    adata = tissue()
    later = (adata.obs["day"] == 1).to_numpy()
    adata.obsm["spatial"][later] = adata.obsm["spatial"][later] @ np.array([[0.6, 0.8], [-0.8, 0.6]]) + 3000
    problem = CASES[name].run(adata)
    assert_as_clean(name, problem, tolerance=0.01)
    assert name == "mapping" or not problem.summary()["reflection"][0]


@pytest.mark.parametrize("reference", [0, 1])
def test_cells_keep_their_order_in_a_star(reference):
    adata = tissue()
    maps = CASES["alignment"].run(adata, policy="star", reference=reference).align()
    for day in (0, 1):
        own = adata[adata.obs["day"] == day]
        np.testing.assert_allclose(own.obsm["spatial_aligned"], maps[day](own.obsm["spatial"]), atol=1e-6)
    np.testing.assert_array_equal(maps[reference].matrix, np.eye(3))


@cases(only=GROUPED)
def test_a_sankey_shows_mass_and_present_types(name):
    adata = tissue()
    adata.obs.loc[(adata.obs["day"] == 1) & (adata.obs["kind"] == "c"), "kind"] = "b"
    heights = [bar.get_height() for bar in lr.pl.sankey(CASES[name].run(adata), "kind").patches]
    dense, masses = clean_plan(name) / clean_plan(name).sum(), []
    for day in (0, 1):
        kinds = adata.obs["kind"][adata.obs["day"] == day]
        masses += sorted(pd.Series(dense.sum(1 - day), kinds.index).groupby(kinds, observed=True).sum())
    np.testing.assert_allclose(sorted(heights[:3]) + sorted(heights[3:]), masses, atol=1e-4)
