import anndata as ad
import mudata
import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc._utils.sizes import PROBED_CELLS
from tests.helpers import assert_same, distance, snapshot, through_file


def modalities(sizes=(90, 50, 20), centres=((0, 0), (6, 0), (0, 11))):
    rng = np.random.default_rng(0)
    labels = np.repeat(range(len(sizes)), sizes)
    state = np.array(centres)[labels] + rng.normal(size=(len(labels), 2))
    obs = pd.DataFrame({"kind": pd.Categorical(labels)}, index=[f"c{i}" for i in range(len(labels))])
    first, second = (
        ad.AnnData(
            state @ np.linalg.qr(rng.normal(size=(d, d)))[0][:2],
            obs=obs.copy(),
            obsm={"hint": state + rng.normal(size=state.shape)},
        )
        for d in (4, 7)
    )
    return first, second[rng.permutation(len(labels))].copy()


@pytest.mark.parametrize(
    ("arguments", "alpha"), [({}, None), ({"cost": "sqeuclidean"}, None), ({"joint_attr": "hint"}, 0.5)]
)
def test_translation_finds_the_planted_kinds(arguments, alpha):
    first, second = modalities()
    problem = lr.TranslationProblem(first, second).prepare(**arguments).solve(rank=20, alpha=alpha)
    np.testing.assert_allclose(problem.cell_transition("kind"), np.eye(3), atol=0.06)
    labels = problem.transfer_labels("kind", forward=False, key_added="found")
    assert (first.obs["found"] == first.obs["kind"]).mean() > 0.95
    assert labels.index.equals(first.obs_names)


def test_paths_start_from_few_of_1700_cells(monkeypatch):
    """From all of them, the paths would take longer than a whole solve of more cells."""
    starts = []

    def counting(graph, indices):
        if graph.shape[0] > PROBED_CELLS:  # The checks take a sample of this size, however many cells there are.
            starts.append(len(indices))
        return dijkstra(graph, indices=indices)

    monkeypatch.setattr("lrot_sc.ot.metric_costs.dijkstra", counting)
    problem = lr.TranslationProblem(*modalities((900, 550, 250))).prepare().solve(rank=20)
    np.testing.assert_allclose(problem.cell_transition("kind"), np.eye(3), atol=0.06)
    assert 0 < sum(starts) < 1700


def test_translate_and_foscttm_against_their_formulas():
    first, second = modalities()
    first.obsm["own"], second.obsm["own"] = first.X, second.X
    problem = lr.TranslationProblem(first, second).prepare("own", "own").solve(rank=20)
    dense = problem.coupling.to_dense()
    np.testing.assert_allclose(
        problem.translate(key_added="moved"), dense @ second.X / dense.sum(1)[:, None], atol=1e-4
    )
    np.testing.assert_allclose(problem.translate(forward=False), dense.T @ first.X / dense.sum(0)[:, None], atol=1e-4)
    gaps = cdist(first.obsm["moved"], second[first.obs_names].X)
    closer = ((gaps < np.diag(gaps)).sum() + (gaps < np.diag(gaps)[:, None]).sum()) / (2 * 160 * 159)
    assert problem.foscttm() == pytest.approx(closer, abs=0.02)


def test_clusters_that_geometry_cannot_tell_apart_get_a_warning():
    with pytest.warns(lr.AmbiguousMatchWarning, match="different matching"):
        lr.TranslationProblem(*modalities((80, 80), ((0, 0), (30, 0)))).prepare(cost="sqeuclidean").solve(rank=6)


@pytest.mark.parametrize("options", [{"rank": 10}, {"refine": True}, {"solver": "sinkhorn", "epsilon": 0.05}])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_both_objects_are_saved_and_shuffled(tmp_path, options, suffix):
    first, second = modalities()
    first.obs["w"] = np.arange(160) % 3
    problem = lr.TranslationProblem(first, second).prepare(joint_attr="hint", a="w")
    dense = problem.solve(method=lr.methods.GromovWasserstein(alpha=0.5), **options).coupling.to_dense()
    order = np.random.default_rng(1).permutation(160)
    first, second = (
        through_file(first, tmp_path, suffix)[order].copy(),
        through_file(second, tmp_path, suffix)[::-1].copy(),
    )
    assert distance(lr.TranslationProblem.from_adata(first, second).coupling, dense[order, ::-1]) < 1e-6
    with pytest.raises(ValueError, match="subset"):
        lr.TranslationProblem.from_adata(first, second[1:]).translate()


def test_objects_of_different_runs_do_not_mix():
    first, second = modalities()
    problem = lr.TranslationProblem(first, second).prepare(cost="sqeuclidean").solve(rank=5)
    earlier = second.copy()
    problem.solve(rank=6)
    with pytest.raises(KeyError, match="solved problems"):
        lr.TranslationProblem.from_adata(first, earlier)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_mudata_and_one_object_on_both_sides(tmp_path):
    mdata = mudata.MuData(dict(zip(("atac", "rna"), modalities(), strict=True)))
    before = lr.TranslationProblem.from_mudata(mdata, "atac", "rna").prepare().solve(rank=8).foscttm()
    mdata.write(tmp_path / "both.h5mu")
    assert lr.TranslationProblem.from_mudata(mudata.read(tmp_path / "both.h5mu"), "atac", "rna").foscttm() == before
    one = modalities()[0]
    assert lr.TranslationProblem(one, one).prepare("X", "hint").solve(rank=8).foscttm() < 0.3


def test_snare_seq_with_defaults(real_data):
    real_data("SNAREseq_rna_feat.npy")
    atac, rna = lr.datasets.snare_seq()
    assert lr.TranslationProblem(atac, rna[::-1].copy()).prepare("X_features", "X_features").solve().foscttm() < 0.16


@pytest.fixture
def cells_and_section():
    adata = lr.datasets.simulate_sections((900, 700), overlap=1)
    cells, section = (adata[adata.obs["section"] == name].copy() for name in ("s1", "s0"))
    del cells.obsm["spatial"]
    cells.var_names = [f"ENSG{i:011}.2" for i in range(20)]
    cells.var["symbol"] = [f"GENE{i}" for i in range(20)]
    section.var_names = [f"Gene{i}" for i in range(20)]
    return cells, section[:, ::-1][:, :17].copy()


def test_mapping_imputes_labels_and_locates(cells_and_section, tmp_path):
    cells, section = cells_and_section
    problem = lr.MappingProblem(cells, section).prepare(held_out_genes=["gene10", "gene11"]).solve()
    assert problem.score_expression()["pearson"].min() > 0.5
    assert (problem.transfer_labels("cell_type")["label"] == section.obs["cell_type"]).mean() > 0.8
    lr.settings.max_memory = "100kB"
    imputed = problem.transfer_expression()
    lr.settings.max_memory = None
    dense = problem.coupling.to_dense()
    np.testing.assert_allclose(imputed.X, dense.T @ cells.X / dense.sum(0)[:, None], atol=1e-4)
    truth = cells.obsm["spatial_true"]
    np.testing.assert_allclose(problem.locate(), dense @ section.obsm["spatial"] / dense.sum(1)[:, None], atol=0.1)
    # Putting every cell at the section's centre would leave all the variance.
    assert np.square(problem.locate() - truth).mean() < 0.9 * truth.var(0).mean()
    np.testing.assert_allclose(problem.push("cell_type").sum(), 1, rtol=1e-5)
    again = lr.MappingProblem.from_adata(through_file(cells, tmp_path), through_file(section, tmp_path))
    lr.pl.cell_transition(again, "cell_type", "domain").figure.canvas.draw()


def test_tune_by_held_out_genes(cells_and_section):
    problem = lr.MappingProblem(*cells_and_section).prepare(held_out_genes=["gene10", "gene11"])
    table = problem.tune({"rank": [2, 30]}, method=lr.methods.Transport(alpha=0.1, tau_a=0.5))
    assert (list(table["best"]), problem.coupling.rank) == ([False, True], 30)
    assert table["score"].max() == pytest.approx(problem.score_expression()["pearson"].mean(), abs=1e-4)


def test_bad_input_changes_nothing(cells_and_section):
    cells, section = cells_and_section
    del cells.var["symbol"]
    before = snapshot(cells), snapshot(section)
    with pytest.raises(ValueError, match="share no gene"):
        lr.MappingProblem(cells, section).prepare()
    with pytest.raises(ValueError, match="needs shared features"):
        lr.TranslationProblem(cells, section).prepare().solve(alpha=0.5)
    for adata, old in zip(cells_and_section, before, strict=True):
        assert_same(snapshot(adata), old)


def test_a_rise_of_the_objective_does_not_unsettle_the_states(real_data):
    real_data("151673.h5ad")
    adata = lr.datasets.dlpfc()
    sections = (adata[adata.obs["section"] == name].copy() for name in ("151673", "151674"))
    method = lr.methods.Transport(alpha=0.1, tau_a=0.5, solver=lr.solvers.Auto(tolerance=0, max_iter=7))
    with pytest.warns(lr.ConvergenceWarning):
        problem = lr.MappingProblem(*sections).prepare().solve(method=method)
    values = problem.coupling.diagnostics.history["objective"]
    assert (values < 1.01 * np.minimum.accumulate(values)).all()
    assert values[-1] < 1.01 * values.min()
