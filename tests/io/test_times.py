import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.io.groups import read_times
from tests.helpers import through_file, time_course

READABLE = [
    ([2, 10, 11], [2, 10, 11]),
    ([-0.5, 2.0, 10.0], [-0.5, 2, 10]),
    (["2", "10", "1e2"], [2, 10, 100]),
    (["E8.5", "E9", "E10.5"], [8.5, 9, 10.5]),
    (["day 3", "Day 12", "day_20"], [3, 12, 20]),
    (["day-2", "day-10"], [2, 10]),
    (["D-2", "D-1", "D0"], [-2, -1, 0]),
    (["day -2", "day -1"], [-2, -1]),
    (["0h", "3h", "12h"], [0, 3, 12]),
    (["0", "3h", "12 hours"], [0, 3, 12]),
    (["30min", "12h", "2d", "1 week"], [1 / 48, 0.5, 2, 7]),
    (["18hpf", "2dpf"], [0.75, 2]),
    (["< 100", "100-130", "210-270", "> 650"], [100, 115, 240, 650]),
    (["8,5", "9", "10,25"], [8.5, 9, 10.25]),
    (["S1_day3", "S1_day12"], [3, 12]),
    (["2023-12-30", "2024-1-9"], [0, 10]),
    (["30.12.2023", "09.01.2024"], [0, 10]),
    (["30 Dec 2023", "9 Jan 2024"], [0, 10]),
    (list(pd.to_datetime(["2023-12-30", "2024-01-09"])), [0, 10]),
    (list(pd.to_timedelta(["12h", "2D"])), [0.5, 2]),
]


@pytest.mark.parametrize(("labels", "times"), READABLE)
@pytest.mark.parametrize("categorical", [False, True])
def test_labels_are_ordered_by_value(labels, times, categorical):
    adata = time_course(labels, n=3)
    column = adata.obs["day"].copy()
    if categorical:
        adata.obs["day"] = pd.Categorical(column, categories=labels[::-1])
    groups, codes = read_times(adata, "day")
    np.testing.assert_allclose(groups.times, times, rtol=1e-5)
    assert [labels[code] for code in codes] == list(column)
    assert [groups.find(label) for label in labels] == list(range(len(labels)))


@given(
    st.lists(st.integers(0, 9999), min_size=2, max_size=6, unique=True), st.sampled_from(["E{}", "{}h", "day {}", "{}"])
)
def test_any_numbers_in_one_form(numbers, form):
    groups, _ = read_times(time_course([form.format(number / 10) for number in numbers], n=1), "day")
    assert groups.labels == [form.format(number / 10) for number in sorted(numbers)]


@pytest.mark.parametrize(
    ("labels", "reason"),
    [
        (["early", "late"], "holds no number"),
        (["E18.5", "P0"], "not in comparable units"),
        (["12hpf", "2dpi"], "not in comparable units"),
        (["12", "2d"], "not in comparable units"),
        (["24h", "1d"], "the same time"),
        (["2", "2.0"], "the same time"),
        (["500", "1,000"], "decimals or thousands"),
        (["01/02/2024", "02/01/2024"], "day/month or month/day"),
        (["d1_rep2", "d2_rep1"], "more than one"),
    ],
)
def test_labels_with_no_order_are_refused_with_a_hint(labels, reason):
    with pytest.raises(ValueError, match=f"{reason}.*ordered=True"):
        read_times(time_course(labels, n=2), "day")


@pytest.mark.parametrize("order", [["late", "unused", "early"], [5, 3, 1]])
def test_an_ordered_categorical_keeps_its_order(order):
    adata = time_course(order[::2], n=2)
    adata.obs["day"] = pd.Categorical(adata.obs["day"], categories=order, ordered=True)
    assert read_times(adata, "day")[0].labels == order[::2]


@pytest.mark.parametrize(
    ("labels", "asked"),
    [
        ([2.0, 4.0], (2, "4")),
        (["2", "4"], (2, 4.0)),
        (np.array([8.1, 9.3], "f4"), (8.1, np.float32(9.3))),
        (np.array([8.1, 9.3], "f4").astype("f8"), (8.1, 9.3)),
        (["E8.5", "E10"], (8.5, "E10")),
    ],
)
def test_pairs_are_found_whatever_the_type(labels, asked, tmp_path):
    adata = time_course(labels, n=6)
    lr.TemporalProblem(adata).prepare("day").solve()
    assert lr.TemporalProblem.from_adata(through_file(adata, tmp_path))[asked].shape == (6, 6)


@pytest.mark.parametrize(
    "labels", [[0, 1, np.nan], ["0h", "2h", None], ["0", "2", "nan"], pd.array([0, 1, None], "Int64")]
)
def test_cells_with_no_time_are_left_out_and_counted(labels):
    adata = time_course(labels, n=6)
    adata.obsm["X_pca"][adata.obs["day"].isna().to_numpy()] = np.nan
    with pytest.warns(UserWarning, match="6 cell"):
        problem = lr.TemporalProblem(adata).prepare("day")
    assert problem.solve()[problem.pairs[0]].shape == (6, 6)
    assert len(problem.pairs) == 1


@pytest.mark.parametrize(("labels", "message"), [([3], "at least two"), ([0, np.inf], "is infinite")])
def test_unusable_times(labels, message):
    with pytest.raises(ValueError, match=message):
        read_times(time_course(labels, n=2), "day")
