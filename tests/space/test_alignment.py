import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr
from lrot_sc.analysis import Transform, score_labels
from tests.helpers import assert_same, snapshot, through_file


def solved(adata, **arguments):
    return lr.SpatialAlignmentProblem(adata).prepare("section", **arguments).solve()


def error(adata, rows=slice(None)):
    """The mean distance from the true places; a section is 1000 wide."""
    return np.linalg.norm(adata.obsm["spatial_aligned"] - adata.obsm["spatial_true"], axis=1)[rows].mean()


@pytest.fixture(scope="module")
def three():
    adata = lr.datasets.simulate_sections((1500, 2000, 1200))
    adata = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    problem = solved(adata)
    problem.align()
    return problem


def test_poses_overlaps_and_confidence_come_back(three):
    adata, summary = three.adata, three.summary()
    assert error(adata) < 15
    np.testing.assert_allclose(summary[["overlap_source", "overlap_target"]], 0.7, atol=0.07)
    assert not summary["reflection"].any()
    assert abs(Transform(adata.uns["poses"][1] @ three.pose("s0", "s1").matrix).angle) < 2
    confidence = three.confidence("s0", "s1")
    x = pd.Series(adata.obsm["spatial_true"][:, 0], adata.obs_names)[confidence.index]
    assert confidence[(x < 250) | (x > 1050)].max() < 0.1
    assert confidence[x.between(350, 950)].median() > 0.7


def test_labels_and_expression_are_transferred_either_way(three):
    adata = three.adata
    for source, target in (("s0", "s1"), ("s1", "s0")):
        found = three.transfer_labels(source, target, "domain", key_added="moved")
        inside = found.index[three.confidence(source, target)[found.index] > 0.3]
        assert score_labels(adata.obs["moved"][inside], adata.obs["domain"][inside])["accuracy"] > 0.85
    dense, sources = three["s0", "s1"].to_dense().astype("f8"), adata[adata.obs["section"] == "s0"]
    moved, matched = three.transfer_expression("s0", "s1", ["3", "5"]), dense.sum(0) > 0
    np.testing.assert_allclose(
        moved.X[matched], (dense.T @ sources.X[:, [3, 5]])[matched] / dense.sum(0)[matched, None], atol=1e-4
    )
    frame = pd.DataFrame({"moved": moved.X[:, 0], "measured": adata[moved.obs_names].X[:, 3]})
    scores = three.score_expression("s0", "s1", ["3"]).iloc[0]
    np.testing.assert_allclose(scores, [frame.corr(method).iloc[0, 1] for method in scores.index], atol=1e-5)


def test_any_reference_stored_transforms_and_the_stack(three, tmp_path):
    problem = lr.SpatialAlignmentProblem.from_adata(three.adata.copy())
    problem.align("s2", mode="warp", key_added="warped")
    problem.stack({"s0": 0, "s1": 5, "s2": 20})
    adata = through_file(problem.adata, tmp_path)[::-1].copy()
    first, last = (adata[adata.obs["section"] == name] for name in ("s0", "s2"))
    transform = lr.SpatialAlignmentProblem.from_adata(adata).transform("s0", aligned_key="warped")
    np.testing.assert_allclose(transform(first.obsm["spatial"]), first.obsm["warped"], atol=1e-6)
    np.testing.assert_array_equal(last.obsm["warped"], last.obsm["spatial"])
    np.testing.assert_array_equal(last.obsm["spatial_3d"], np.c_[last.obsm["spatial_aligned"], np.full(1200, 20)])


def test_the_result_does_not_depend_on_pose_or_units():
    adata = lr.datasets.simulate_sections((600, 700), seed=1)
    moved = adata.copy()
    moved.obsm["spatial"][moved.obs["section"] == "s1"] @= np.array([[0.6, -0.8], [0.8, 0.6]])
    moved.obsm["spatial"] = moved.obsm["spatial"] * 1e-4 + 50
    for problem in map(solved, (adata, moved)):
        problem.align()
    np.testing.assert_allclose((moved.obsm["spatial_aligned"] - 50) * 1e4, adata.obsm["spatial_aligned"], atol=0.5)


@pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")
def test_mirror_images_and_scales_only_when_allowed():
    adata = lr.datasets.simulate_sections((1500, 1500), seed=2)
    adata.obsm["spatial"][adata.obs["section"] == "s1"] *= [3, -3]
    strict = solved(adata, allow_reflection=False, allow_scaling=False).pose("s1", "s0")
    assert (strict.reflection, strict.scale) == (False, pytest.approx(1))
    problem = solved(adata, allow_reflection=True, allow_scaling=True)
    assert problem.align()["s1"].reflection
    assert error(adata) < 25


def test_a_symmetric_tissue_gets_a_warning():
    points = np.random.default_rng(0).uniform([-2, -1], [2, 1], (1600, 2))
    adata = ad.AnnData(np.cos(points @ [[2, 0, 1], [0, 3, 2]]), obsm={"spatial": points})
    adata.obs["section"] = np.arange(1600) % 2
    with pytest.warns(lr.AmbiguousMatchWarning, match="second pose"):
        assert solved(adata).summary()["runner_up"][0] > 0.9


def test_a_warp_is_undone():
    adata = lr.datasets.simulate_sections((5000, 5000), overlap=1, warp=0.05)
    problem, errors = solved(adata), []
    for mode in ("rigid", "affine", "warp"):
        problem.align(mode=mode)
        errors.append(error(adata))
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < 0.6 * errors[0]


def test_volumes():
    adata = lr.datasets.simulate_sections((2500, 2500), dimensions=3)
    solved(adata, allow_reflection=False).align()
    assert error(adata) < 25


def test_star_policy_with_integer_columns_and_a_constant_z():
    adata = lr.datasets.simulate_sections((900, 800, 700), overlap=0.9, seed=4)
    adata.obs[["x", "y"]], adata.obs["z"] = adata.obsm["spatial"].astype(int), adata.obs["section"].cat.codes * 10
    problem = solved(adata, spatial_key=["x", "y", "z"], policy="star", reference="s1")
    assert problem.pairs == [("s0", "s1"), ("s2", "s1")]
    problem.align("s0")
    assert np.linalg.norm(adata.obsm["spatial_aligned"][:, :2] - adata.obsm["spatial_true"], axis=1).mean() < 25
    assert problem["s0", "s2"].shape == (900, 700)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("sizes", "constant"), [((1, 40), False), ((3, 5), False), ((200, 200), True)])
def test_tiny_sections_and_constant_features(sizes, constant):
    adata = lr.datasets.simulate_sections(sizes)
    adata.X = np.ones_like(adata.X) if constant else adata.X
    solved(adata).align(mode="warp")
    assert np.isfinite(adata.obsm["spatial_aligned"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.align(mode="elastic"), "`mode` must be one of"),
        (lambda p: p.align("s9"), "not in the groups"),
        (lambda p: p.transform("s0", aligned_key="x"), "call `align`"),
        (lambda p: p.stack({"s0": 1}), "no height"),
        (lambda p: p.prepare("section", spatial_key="spatail"), "nearest: 'spatial'"),
        (lambda p: p.prepare("section", spatial_key="lrot_alignment_features"), "2 or 3 columns"),
        (lambda p: p.prepare("section", reference="s1"), "policy='star'"),
        (lambda p: p.score_expression("s0", "s1"), "held_out_genes"),
    ],
)
def test_a_failed_call_changes_nothing(three, call, message):
    before = snapshot(three.adata)
    with pytest.raises((KeyError, ValueError), match=message):
        call(three)
    assert_same(snapshot(three.adata), before)


def test_plots_and_squidpy(three):
    three.stack()
    before, after = lr.pl.alignment(three, color="domain")
    drawn = np.sort(after.collections[0].get_offsets(), axis=0)
    np.testing.assert_allclose(drawn, np.sort(three.adata.obsm["spatial_aligned"], axis=0))
    assert len(lr.pl.matches(three, "s0", "s1", n_lines=7).collections[1].get_segments()) == 7
    for ax in (before, lr.pl.confidence(three, "s0", "s1")[0], lr.pl.stack(three)):
        ax.figure.canvas.draw()
    squidpy = pytest.importorskip("squidpy")
    ax = squidpy.pl.spatial_scatter(
        three.adata.copy(), color="domain", spatial_key="spatial_aligned", shape=None, return_ax=True
    )
    np.testing.assert_allclose(np.sort(ax.collections[0].get_offsets(), axis=0), drawn)


def test_growth_of_a_region_over_time():
    adata = lr.datasets.simulate_sections((1200, 2400), overlap=1, seed=5)
    later, grower = adata.obs["section"] == "s1", adata.obs["domain"] == adata.obs["domain"].mode()[0]
    adata.obsm["spatial"][later] *= 1.5
    adata.obs["stage"] = np.where(later, "E10.5", "E9.5")
    adata = adata[~later | grower | (np.arange(adata.n_obs) % 2 == 0)].copy()
    problem = lr.SpatioTemporalProblem(adata).prepare("stage").solve()
    assert problem.summary()["scale"][0] == pytest.approx(1.5, rel=0.05)
    sent, received = problem["E9.5", "E10.5"].marginals
    grown = grower[:1200].to_numpy()
    assert sent[grown].mean() / sent[~grown].mean() == pytest.approx(2, rel=0.25)
    np.testing.assert_allclose(received, 1 / len(received), rtol=1e-3)


def test_dlpfc_from_raw_counts_with_held_out_genes(real_data):
    real_data("151673.h5ad")
    adata = lr.datasets.dlpfc()
    adata.obsm["spatial"] = np.where(adata.obs[["section"]] == "151674", -adata.obsm["spatial"], adata.obsm["spatial"])
    problem = solved(adata, held_out_genes=["mbp", "ENSG00000123560", "no such gene"])
    flows = problem.cell_transition("151673", "151674", "layer", normalize=False)
    assert np.trace(flows) / flows.to_numpy().sum() > 0.78
    assert problem.score_expression("151673", "151674")["pearson"].gt(0.5).to_dict() == {
        "mbp": True,
        "ENSG00000123560": True,
    }
    assert "MBP" not in adata.uns["lrot_alignment"]["arrays"]["pca_genes"]


def test_breast_loader_and_coordinates_in_obs(real_data):
    adata = ad.read_h5ad(real_data("formats/sceasy_VISIUM.h5ad"))
    adata.obs["section"] = np.arange(adata.n_obs) % 2
    assert abs(solved(adata, spatial_key=["spatial1", "spatial2"]).pose(0, 1).angle) < 1
    assert lr.datasets.breast_cancer().obs["section"].value_counts().between(240, 270).sum() == 4
