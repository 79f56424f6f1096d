"""Figures of very many labels keep a bounded size, and names that can be read."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr


def square(n):
    names = [f"type {i}" for i in range(n - 1)] + ["a very long name " * 30]
    return pd.DataFrame(np.eye(n, dtype="f4"), names, names)


def responses(n):
    columns = [name + end for name in ("response", "log2_abundance") for end in ("", "_low", "_high")]
    return pd.DataFrame(dict.fromkeys(columns, np.arange(n)), square(n).index)


@pytest.mark.parametrize("n", [70, 400])
@pytest.mark.parametrize("plot", ["cell_transition", "distances", "responses"])
def test_figures_are_bounded_and_names_do_not_overlap(plot, n):
    ax = np.ravel(getattr(lr.pl, plot)(responses(n) if plot == "responses" else square(n)))[0]
    assert max(ax.figure.get_size_inches()) <= 16
    ax.figure.draw_without_rendering()
    for names in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [name.get_window_extent() for name in names]
        assert not any(first.overlaps(second) for first, second in pairwise(boxes))


def test_one_large_entry_among_thousands_of_labels_is_seen_in_its_place():
    values = np.zeros((5000, 900), "f4")
    values[4321, 123] = 1
    ax = lr.pl.cell_transition(pd.DataFrame(values))
    assert max(ax.figure.get_size_inches()) <= 16
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    x, y = ax.transData.transform((123, 4321)).astype(int)
    assert pixels[-y - 2 : -y + 2, x - 2 : x + 2, 0].min() < 50
    assert all(name.get_text() == str(name.get_position()[1]) for name in ax.get_yticklabels())
    assert "of 5,000 named" in ax.get_ylabel()


@pytest.mark.parametrize("plot", ["cell_transition", "distances", "composition"])
def test_labels_of_several_parts_are_not_drawn_as_tuples(plot):
    names = pd.MultiIndex.from_product([["drug"], [1, 10]])
    ax = getattr(lr.pl, plot)(pd.DataFrame(np.eye(2), names, names))
    assert {name.get_text() for name in ax.get_yticklabels()} == {"drug / 1", "drug / 10"}


@pytest.mark.parametrize("n_names", [0, 3])
def test_a_volcano_names_as_many_genes_as_asked_for(n_names):
    p_values = np.geomspace(1e-20, 1e-3, 10)
    table = pd.DataFrame({"gene": list("abcdefghij"), "effect": np.arange(10.0), "p_value": p_values})
    (ax,) = lr.pl.volcano(table.assign(group="all", q_value=p_values), n_names=n_names)
    assert [text.get_text() for text in ax.texts] == list("abc")[:n_names]


def test_tuning_draws_every_setting_also_those_left_open():
    table = pd.DataFrame({"rank": [(4, 2), 8] * 2, "epsilon": [None, None, 0.1, 0.1], "score": [1.0, 2, 3, 4]})
    ax = lr.pl.tuning(table.assign(best=table["score"] == 4))
    assert [list(line.get_ydata()) for line in ax.lines] == [[1, 2], [3, 4]]
    assert [name.get_text() for name in ax.get_xticklabels()] == ["4 / 2", "8"]
