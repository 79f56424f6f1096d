"""The costs of kinship against shortest paths, and `LineageProblem` against planted clades."""

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.time.costs import TreeCost, edit_distances, founder_mismatch
from lrot_sc.time.trees import read_tree
from tests.helpers import assert_same, snapshot, through_file
from tests.pitfalls.cases import CASES, tissue


def distances(tree, names):
    nodes = np.array([tree.names.index(name) for name in names])
    return TreeCost.of(np.array(tree.parents), np.array(tree.lengths), nodes)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(2, 40), st.integers(0, 100))
def test_tree_products_equal_those_of_shortest_paths(n, seed):
    rng = np.random.default_rng(seed)
    graph = nx.Graph()
    for node in rng.permutation(np.arange(1, n)):
        graph.add_edge(int(node), int(rng.integers(node)), length=rng.random())
    picks = rng.permutation(n)[: n // 2 + 1]
    expected = 3 * nx.floyd_warshall_numpy(graph, range(n), "length")[np.ix_(picks, picks)]
    cost = distances(read_tree(graph), map(str, picks)).scaled(3)
    masses = rng.random(len(picks))
    np.testing.assert_allclose(cost @ masses, expected @ masses, atol=1e-9)
    np.testing.assert_allclose(cost.apply_squared(torch.from_numpy(masses)), expected**2 @ masses, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "((a:1,'b c':2):0.5,d:3);",
        "\ufeff( (a , 'b c' : 2e0)inner:.5 [a, (comment)],\r\n\td:3 )root:0;\r\n",
        "((a,'b c':2):0.5,d:3)",
    ],
)
def test_forms_of_newick(text, tmp_path):
    (tmp_path / "tree.nwk").write_text(text, encoding="utf-8")
    (tmp_path / "wide.nwk").write_text(text.lstrip("\ufeff"), encoding="utf-16")
    for given_tree in (text, tmp_path / "tree.nwk", tmp_path / "wide.nwk"):
        found = distances(read_tree(given_tree), ["a", "b c", "d"]).to_dense()
        np.testing.assert_allclose(found, [[0, 3, 4.5], [3, 0, 5.5], [4.5, 5.5, 0]])


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ("((a,b),c;", "';' at character 9"),
        ("(a,b));", r"'\)' at character 6"),
        ("(a:x,b);", "'x' at character 4"),
        ("(a:-1,b);", "'-1' at character 4"),
        ("(a,'b);", "at character 4"),
        ("(a,b);(b,a);", "2 trees, and several hold 'a'"),
        ("(a,b)(c,d);", "at character 6"),
        ("((a,b)", "ends too early"),
        ("tree.nwk", "is no file"),
        ("(cell0,other);", "first 'cell1'.*'other'"),
        ("(cell0,cell0);", "several nodes named 'cell0'"),
        (nx.cycle_graph(3), "cycle"),
        (nx.empty_graph(2), "2 separate parts"),
    ],
)
def test_a_bad_tree_is_refused_at_its_place(tree, message):
    adata = lr.datasets.simulate_lineage(8)
    before = snapshot(adata)
    with pytest.raises(ValueError, match=message):
        lr.LineageProblem(adata).prepare("day", tree=tree)
    assert_same(snapshot(adata), before)


def test_a_missing_site_counts_by_its_frequencies():
    found = edit_distances(np.array([[0, 1], [0, 2], [1, 2], [-1, 2]])).to_dense()
    np.testing.assert_allclose(found[0], [0, 2, 3, 2 + 1 / 3], atol=1e-6)


@pytest.mark.parametrize("source", ["tree", "barcodes"])
def test_kinship_tells_convergent_fates_apart(source, tmp_path):
    def right(problem):
        return np.trace(problem.cell_transition(0, 1, "founder", forward=False)) / 4

    adata = lr.datasets.simulate_lineage(200, seed=3)
    arguments = {"tree": adata.uns["tree"]} if source == "tree" else {"barcodes_key": "barcodes"}
    lr.LineageProblem(adata).prepare("day", **arguments).solve()
    again = lr.LineageProblem.from_adata(through_file(adata, tmp_path)[::-1].copy())
    assert right(again) > 0.95
    assert right(again.solve(rank=8)) > 0.95
    assert right(lr.TemporalProblem(adata).prepare("day").solve()) < 0.8


@pytest.mark.parametrize("seed", [0, 1, 2, 7])
def test_tight_clones_keep_their_ancestors_under_a_soft_marginal(seed):
    """They make the solver very cold, so that one step could throw all the mass onto one clone."""
    case, adata = CASES["lineage"], tissue()
    assert case.agreement(case.prepare(case.objects(adata)).solve(seed=seed), adata) > 0.99


@pytest.mark.parametrize("stray", [0, 0.002])
@pytest.mark.parametrize("shares_edits", [True, False])
def test_founders_with_sites_of_their_own_are_found(shares_edits, stray):
    adata = lr.datasets.simulate_lineage(100)
    edits, founders = adata.obsm["barcodes"], adata.obs["founder"].cat.codes.to_numpy()
    if not shares_edits:
        edits = np.where(edits > 0, edits + 100 * adata.obs[["day"]].to_numpy(), edits)
    wide = np.hstack([np.where(founders[:, None] == founder, edits, -1) for founder in range(4)])
    wide[np.random.default_rng(0).random(wide.shape) < stray] = 0
    adata.obsm["wide"] = wide
    problem = lr.LineageProblem(adata).prepare("day", barcodes_key="wide").solve()
    assert np.diag(problem.cell_transition(0, 1, "founder", forward=False)).min() > 0.97


@given(seed=st.integers(0, 99), most_missing=st.floats(0, 0.8))
def test_sites_that_are_missing_by_chance_make_no_founders(seed, most_missing):
    rng = np.random.default_rng(seed)
    is_missing = rng.random((80, 20)) < rng.uniform(0, most_missing, (80, 1))
    assert founder_mismatch(*np.split(np.where(is_missing, -1, 0), 2)) is None
