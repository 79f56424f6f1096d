"""Slides as they come: in pieces, in other units, with heights, landmarks or several specimens."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr
from lrot_sc.io.groups import read_sections
from tests.helpers import through_file
from tests.space.test_scanned_sections import pattern, solved, turn

pytestmark = pytest.mark.filterwarnings("error::lrot_sc.AmbiguousMatchWarning", "error::lrot_sc.FailedCheckWarning")


def slides(features=pattern, **places):
    """Each section is given as its true places and its measured ones."""
    rng = np.random.default_rng(0)
    parts = {
        name: ad.AnnData(
            features(true) + 0.3 * rng.normal(size=features(true).shape), obsm={"true": true, "spatial": measured}
        )
        for name, (true, measured) in places.items()
    }
    return ad.concat(parts, label="section", index_unique="-")


def square(seed, n=400):
    return np.random.default_rng(seed).random((n, 2))


def errors(adata):
    return np.linalg.norm(adata.obsm["spatial_aligned"][:, :2] - adata.obsm["true"], axis=1)


@pytest.fixture(scope="module")
def torn():
    """The right 40% of the second section hangs on the rest by its lower corner."""
    first, second = square(1, 600), square(2, 600)
    is_flap = second[:, 0] > 0.6
    measured = np.where(is_flap[:, None], (second - [0.6, 0]) @ turn(30) + [0.62, 0], second)
    return solved(slides(a=(first, first), b=(second, measured @ turn(100))), allow_reflection=False), is_flap


def test_a_torn_flap_is_put_back_named_and_stored(torn, tmp_path):
    problem, is_flap = torn
    problem.align("a")
    adata = problem.adata
    assert np.quantile(errors(adata), 0.98) < 0.03
    names = adata.obs["spatial_aligned_piece"].to_numpy()
    assert set(names[:600]) == {"a"}
    assert np.mean(names[600:] == np.where(is_flap, "b, piece 2", "b, piece 1")) > 0.97
    transform = lr.SpatialAlignmentProblem.from_adata(through_file(adata, tmp_path)[::-1].copy()).transform("b")
    np.testing.assert_allclose(transform(adata.obsm["spatial"][600:]), adata.obsm["spatial_aligned"][600:])
    plan = problem["a", "b"]
    partners = plan.push(adata.obsm["true"][:600])[is_flap] / plan.marginals[1][is_flap, None].clip(1e-30)
    assert np.median(np.linalg.norm(partners - adata.obsm["true"][600:][is_flap], axis=1)) < 0.05


def test_a_torn_reference_stays_and_the_other_follows_it(torn):
    problem, _ = torn
    problem.align("b", key_added="on_b")
    points, true = problem.adata.obsm["on_b"], problem.adata.obsm["true"]
    np.testing.assert_array_equal(points[600:], problem.adata.obsm["spatial"][600:])
    twins = np.linalg.norm(true[:600, None] - true[600:], axis=2).argmin(1)
    assert np.quantile(np.linalg.norm(points[:600] - points[600:][twins], axis=1), 0.9) < 0.06


def test_cores_that_changed_places_are_found():
    shift = np.repeat([[0, 0], [1.4, 0]], 300, axis=0)
    first, second = square(1, 600) + shift, square(2, 600) + shift
    measured = np.r_[second[:300] @ turn(50) + [3, 0], second[300:] @ turn(200) + [1, 0]]
    adata = slides(a=(first, first), b=(second, measured))
    solved(adata, allow_reflection=False).align("a")
    assert errors(adata).max() < 0.05


def test_a_small_field_of_cells_is_found_among_spots_in_other_units():
    spots, cells = np.indices((30, 30)).reshape(2, -1).T / 15, square(1, 700) + np.array([0.2, 0.7])
    adata = slides(spots=(spots, spots), cells=(cells, 17 * cells @ turn(40)))
    problem = solved(adata, allow_reflection=False)
    assert problem.align("spots")["cells"].scale == pytest.approx(1 / 17, rel=0.03)
    assert errors(adata).max() < 0.04


def test_strips_of_layers_do_not_slide_along_them():
    first, second = square(1, 700) * [2, 1], square(2, 700) * [2, 1]
    adata = slides(lambda points: pattern(points * [1, 0]), a=(first, first), b=(second, second @ turn(70)))
    solved(adata, allow_reflection=False).align("a")
    assert errors(adata)[700:].mean() < 0.015


def test_given_heights_survive_and_order_the_sections():
    places = {name: (square(seed, 200), square(seed, 200) @ turn(50 * seed)) for seed, name in enumerate("acb")}
    adata = slides(**{name: places[name] for name in "abc"})
    heights = adata.obs["section"].map({"a": 0.0, "b": 0.5, "c": 0.2}).to_numpy(float)
    adata.obsm["spatial"] = np.c_[adata.obsm["spatial"], heights]
    problem = solved(adata, allow_reflection=False)
    assert problem.pairs == [("a", "c"), ("c", "b")]
    transform = problem.align(joint=False)["b"]
    problem.stack()
    np.testing.assert_array_equal(adata.obsm["spatial_3d"][:, 2], heights)
    assert errors(adata).max() < 0.06
    assert transform.angle == pytest.approx(100, abs=3)
    np.testing.assert_allclose(transform.inverse()(problem.transform("b")([1, 2, 3])), [1, 2, 3])

    ax = lr.pl.stack(problem, color="3")
    np.testing.assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(adata.X[:, 3]), atol=1e-5)
    ratios = ax.get_box_aspect() / np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1)
    np.testing.assert_allclose(ratios, ratios[0])


@pytest.mark.parametrize(
    "names", [["slide4_s9", "slide4_s10", "slide5_s11"], ["m1_s2", "m1_s10", "m2_s1"], ["A2", "A10", "B1"]]
)
def test_sections_are_ordered_by_all_the_numbers_in_their_names(names):
    adata = ad.AnnData(obs=pd.DataFrame({"section": pd.Categorical(names)}, list("xyz")))
    assert read_sections(adata, "section")[0].labels == names


def test_sections_of_two_patients_fail_the_check():
    waves = 5 * np.random.default_rng(7).normal(size=(2, 10))
    adata = slides(a=(square(1), square(1)), b=(square(2), square(2)))
    adata.X[400:] += np.sin(square(2) @ waves) - pattern(square(2))
    with pytest.warns((lr.FailedCheckWarning, lr.AmbiguousMatchWarning)) as caught:
        solved(adata, allow_reflection=False, allow_scaling=False)
    assert any("by chance" in str(warning.message) for warning in caught)


def ring(seed):
    angles, radii = np.random.default_rng(seed).uniform([0, 0.5], [2 * np.pi, 1], (400, 2)).T
    return radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


MARKS = np.array([[1, 0], [0, 1], [-0.6, -0.6], [0, -0.7]])


@pytest.mark.parametrize("has_expression", [True, False])
def test_landmarks_decide_a_symmetric_tissue(has_expression, tmp_path):
    linear = 3 * turn(115)
    adata = slides(lambda p: 5 * np.hypot(*p.T)[:, None], a=(ring(1), ring(1)), b=(ring(2), ring(2) @ linear))
    adata = adata if has_expression else adata[:, []].copy()
    landmarks = {"a": MARKS, "b": np.r_[MARKS[:3] @ linear, [[np.nan, np.nan]]]}
    solved(adata, landmarks=landmarks)
    problem = lr.SpatialAlignmentProblem.from_adata(through_file(adata, tmp_path))
    problem.solve(seed=1).align("a", mode="affine")
    assert errors(problem.adata)[400:].mean() < 0.03


def test_expression_corrects_sloppy_landmarks_and_swapped_ones_fail_a_check():
    adata = slides(a=(square(1), square(1)), b=(square(2), square(2) @ turn(70)))
    marks = (MARKS + 1) / 2
    solved(adata, landmarks={"a": marks + np.array([0.03, 0]), "b": marks @ turn(70)}).align("a")
    assert errors(adata)[400:].mean() < 0.02
    with pytest.warns(lr.FailedCheckWarning, match="landmarks stay far apart"):
        solved(adata.copy(), landmarks={"a": marks[[1, 0, 2, 3]], "b": marks @ turn(70)})


@pytest.mark.parametrize(
    ("landmarks", "message"),
    [
        ([MARKS, MARKS], "must be a mapping"),
        ({"a": MARKS}, "at least two sections"),
        ({"a": MARKS, "b": MARKS[:3]}, "same number of rows"),
        ({"a": MARKS[:1], "b": MARKS[:1]}, "share 2"),
        ({"a": MARKS, "b": MARKS.T}, "2 finite coordinates"),
        ({"a": MARKS, "b": 100 * MARKS}, "far from its cells"),
        ({"a": MARKS, "b": 0 * MARKS}, "repeat one place"),
        ({"a": MARKS, "z": MARKS}, "not in the groups"),
    ],
)
def test_bad_landmarks_are_refused(landmarks, message):
    adata = slides(a=(square(1, 30),) * 2, b=(square(2, 30),) * 2)
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        lr.SpatialAlignmentProblem(adata).prepare("section", landmarks=landmarks)


@pytest.mark.parametrize("piece_key", [None, "specimen"])
def test_each_specimen_of_a_stage_gets_a_pose(piece_key):
    early, late = square(1, 500), square(2)
    # Named specimens may each have coordinates of their own, which lie on top of each other.
    measured = np.r_[early[:260] @ turn(30), early[260:] @ turn(160) + (0 if piece_key else 3)]
    adata = slides(E9=(early, 0.7 * measured), E10=(late, late))
    adata.obs["specimen"] = np.repeat(list("pqr"), [260, 240, 400])
    problem = lr.SpatioTemporalProblem(adata).prepare("section", piece_key=piece_key).solve()
    problem.align()
    assert errors(adata).max() < 0.06
    assert list(adata.obs["spatial_aligned_piece"].value_counts()) == [400, 260, 240]
    assert problem.pose("E9", "E10").scale == pytest.approx(1 / 0.7, rel=0.04)
    drawn = lr.pl.alignment(problem, color="3")
    assert [len(ax.collections[0].get_offsets()) for ax in drawn] == [500, 400, 500, 400]
