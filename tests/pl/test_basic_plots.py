import matplotlib.pyplot as plt
import numpy as np
import pytest

import lrot_sc as lr
from tests.helpers import time_course


@pytest.fixture(scope="module")
def solved():
    adata = time_course()
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories([r"$\bad{$", "_hidden", "é/x"])
    return lr.TemporalProblem(adata).prepare("day").solve(rank=6)


def test_cell_transition_shows_the_table(solved):
    given = plt.subplots()[1]
    ax = lr.pl.cell_transition(solved, 0, 2, "kind", ax=given)
    ax.figure.canvas.draw()
    assert ax is given
    np.testing.assert_allclose(ax.images[0].get_array(), solved.cell_transition(0, 2, "kind"))
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$\bad{\$", "_hidden", "é/x"]


def test_convergence_shows_each_pairs_history(solved):
    ax = lr.pl.convergence(solved)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), solved[1, 2].diagnostics.history["objective"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0 -> 1", "1 -> 2"]
    assert lr.pl.convergence(solved[0, 1], quantity="marginal_error").get_yscale() == "log"
    with pytest.raises(ValueError, match="no history"):
        lr.pl.convergence(solved[0, 2])


def test_convergence_of_problems_without_pairs():
    adata = time_course()
    clusters = lr.GraphPartitionProblem(adata).prepare(use_rep="X_pca").solve()
    for problem in (clusters, lr.IntegrationProblem(adata).prepare("day").solve()):
        assert [text.get_text() for text in lr.pl.convergence(problem).get_legend().texts] == ["fit"]


def test_axes_and_legends_are_named(solved):
    ax = lr.pl.velocity(solved, "pca", "kind")
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_legend().get_title().get_text()) == ("PC 1", "PC 2", "kind")
    assert "_hidden" in [text.get_text() for text in ax.get_legend().get_texts()]
