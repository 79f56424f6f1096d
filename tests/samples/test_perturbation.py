"""Effects, predictions and distances of treatments, against planted ones."""

import anndata as ad
import numpy as np
import ot
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import kstest, spearmanr

import lrot_sc as lr
from tests.helpers import assert_same, distance, snapshot, through_file

MEANS = 6 * np.eye(3, 10)
EFFECTS = np.zeros((3, 10))
EFFECTS[:, 5], EFFECTS[0, 6] = 2, 2


def cells(shares, effect, seed, n=360):
    rng = np.random.default_rng(seed)
    kinds = np.repeat(range(3), np.rint(np.multiply(shares, n)).astype(int))
    obs = pd.DataFrame({"kind": pd.Categorical.from_codes(kinds, list("abc")), "donor": rng.choice(list("wxyz"), n)})
    return ad.AnnData(MEANS[kinds] + effect * EFFECTS[kinds] + 0.5 * rng.normal(size=(n, 10)), obs.rename(index=str))


def experiment():
    parts = {"drug": cells([0.1, 0.3, 0.6], 1, 1), "none": cells([0.4, 0.3, 0.3], 0, 0)}
    return ad.concat(parts, label="condition", index_unique="-")


@pytest.mark.parametrize("batch_key", [None, "donor"])
def test_effects_are_not_confounded_by_composition(batch_key, tmp_path):
    adata = experiment()
    lr.PerturbationProblem(adata).prepare("condition", "none", batch_key=batch_key).solve()
    problem = lr.PerturbationProblem.from_adata(through_file(adata, tmp_path))
    found = problem.effects("drug")
    truth = EFFECTS[found.obs["kind"].cat.codes]
    naive = adata.X[:360].mean(0) - adata.X[360:].mean(0)
    assert np.linalg.norm(found.X - truth) < 0.5 * np.linalg.norm(naive - truth)
    new = cells([0.5, 0.25, 0.25], 0, 2, 60)
    changes = pd.DataFrame(problem.predict(new[:, ::-1].copy(), "drug").X - new.X).groupby(
        new.obs["kind"].cat.codes.values
    )
    np.testing.assert_allclose(changes.mean(), EFFECTS, atol=0.35)

    table = problem.responses("drug", "kind")
    assert table.attrs["resampled"] == ("donors" if batch_key else "cells")
    np.testing.assert_allclose(table["response"], [8**0.5, 2, 2], atol=0.3)
    np.testing.assert_allclose(table["log2_abundance"], [-2, 0, 1], atol=0.1)
    assert (table["log2_abundance_low"] < [-2, 0, 1]).all()
    assert (table["log2_abundance_high"] > [-2, 0, 1]).all()
    assert len(lr.pl.responses(table)) == 2
    if batch_key:
        assert np.trace(problem.cell_transition("none", "drug", "donor")) > 3.99


def test_counts_are_predicted_on_the_solved_scale():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(np.repeat(2 + np.eye(2, 8), 60, axis=0))).astype("f4")
    adata = ad.AnnData(np.r_[counts, counts], obs={"condition": np.repeat(["ctrl", "same"], 120)})
    problem = lr.PerturbationProblem(adata).prepare("condition", "ctrl").solve()
    expected = np.log1p(counts / counts.sum(1, keepdims=True) * np.median(counts.sum(1)))
    assert np.abs(problem.predict(ad.AnnData(5 * counts), "same").X - expected).mean() < 0.02


def test_distances_rank_as_exact_ones_do():
    parts = {f"dose {dose}": cells([0.4, 0.3, 0.3], 0.1 * dose**2, dose, 100) for dose in range(7)}
    adata, method = ad.concat(parts, label="condition", index_unique="-"), lr.methods.LatentTransport(rank=3)
    table = lr.PerturbationProblem(adata).prepare("condition", "dose 0").solve(method=method).distances()
    pairs = list(zip(*np.triu_indices(7, 1), strict=True))
    costs = [cdist(parts[table.index[i]].X, parts[table.index[j]].X, "sqeuclidean") for i, j in pairs]
    assert spearmanr([table.iloc[pair] for pair in pairs], [ot.emd2([], [], c) for c in costs])[0] > 0.98
    np.testing.assert_allclose(table, table.T)
    assert len(lr.pl.distances(table).get_xticklabels()) == 7


def test_p_values_are_uniform_where_nothing_differs():
    rng = np.random.default_rng(0)
    values = []
    for shift in [0] * 30 + [1]:
        adata = ad.AnnData(rng.normal(size=(40, 4)), obs={"condition": np.repeat(["ctrl", "other"], 20)})
        adata.X[20:] += shift
        problem = lr.PerturbationProblem(adata).prepare("condition", "ctrl").solve(method=lr.methods.Transport(rank=2))
        values.append(problem.distance_test(n_permutations=29)["p_value"].item())
    assert kstest(values[:-1], "uniform").pvalue > 0.02
    assert values[-1] == 1 / 30


@pytest.mark.parametrize(
    ("asked", "name"),
    [({}, "epsilon"), ({}, "seed"), *(({"alpha": 0, "rank": 3}, name) for name in ("tau_a", "epsilon", "solver"))],
)
def test_passing_back_a_shown_value_keeps_the_method(asked, name):
    first = lr.PerturbationProblem(experiment()).prepare("condition", "none").solve(**asked)
    arguments = asked | {name: getattr(first.method, name)}
    second = lr.PerturbationProblem(experiment()).prepare("condition", "none").solve(**arguments)
    assert second.method == first.method
    assert distance(second["none", "drug"], first["none", "drug"]) < 1e-5


def test_the_shown_method_is_passed_back_whole_and_no_argument_swaps_it():
    shown = lr.PerturbationProblem(experiment()).prepare("condition", "none").solve().method
    problem = lr.PerturbationProblem(experiment()).prepare("condition", "none")
    assert problem.solve(method=shown).method == shown
    for name, value in {"rank": 3, "tau_a": shown.tau, "refine": True}.items():
        with pytest.raises(ValueError, match=f"SharedStates has no `{name}`.*LatentTransport"):
            problem.solve(**{name: value})


def test_bad_input_is_named_and_changes_nothing():
    adata = experiment()
    before = snapshot(adata)
    with pytest.raises(KeyError, match="drug"):
        lr.PerturbationProblem(adata).prepare("condition", "drugs")
    assert_same(snapshot(adata), before)
    problem = (
        lr.PerturbationProblem(adata).prepare("condition", "none").solve(method=lr.methods.LatentTransport(rank=3))
    )
    with pytest.raises(ValueError, match="is the control"):
        problem.effects("none")
    with pytest.raises(ValueError, match="lack 2 genes"):
        problem.predict(adata[:, 2:].copy(), "drug")
