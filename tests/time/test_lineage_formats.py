"""Trees and character matrices as other programs write them."""

import gzip

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from anndata import AnnData
from hypothesis import given, settings
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.time.costs import TreeCost, edit_distances
from lrot_sc.time.data import LineageArguments, read_characters
from lrot_sc.time.trees import read_tree
from tests.helpers import through_file

seeded = settings(max_examples=25, deadline=None, derandomize=True)
EXPECTED = [[0, 3, 4.5], [3, 0, 5.5], [4.5, 5.5, 0]]


def tree_distances(given_tree, cells):
    tree = read_tree(given_tree)
    return TreeCost.of(np.array(tree.parents), np.array(tree.lengths), tree.nodes_of(pd.Index(cells))).to_dense()


def steps_apart(characters):
    cells = pd.DataFrame(index=[f"c{row}" for row in range(characters.shape[0])])
    if isinstance(characters, pd.DataFrame):
        characters = characters.set_axis(cells.index)
    return edit_distances(read_characters(AnnData(obs=cells, obsm={"edits": characters}), "edits")).to_dense()


def timed_graph(key):
    graph = nx.DiGraph([("p", "a"), ("p", "b"), ("root", "p"), ("root", "c")])
    nx.set_node_attributes(graph, {"root": 0, "p": 0.5, "a": 1.5, "b": 2.5, "c": 3}, key)
    return graph


@pytest.mark.parametrize("support", ["1", "100", "95/100", "0.98[&label=[1,2]]", "'2'", '"80.5/3"'])
def test_a_leaf_wins_over_a_support_value(support):
    found = tree_distances(f"((100:1,1:2){support}:0.5,2:3){support};", ["100", "1", "2"])
    np.testing.assert_allclose(found, EXPECTED)


def test_a_support_value_does_not_stand_in_for_a_missing_cell():
    with pytest.raises(ValueError, match="not in the tree, first '90'"):
        tree_distances("((1,2)90,(3,4)100,(5,6)100);", ["1", "90"])


def test_numbered_ancestors_are_still_cells():
    assert tree_distances("((1,2)5:2,(3,4)6:3);", ["5", "6"])[0, 1] == 5


def test_underscores_stand_for_blanks_unless_the_exact_name_is_there():
    np.testing.assert_allclose(tree_distances("((a_1:1,'b 1':2):.5,\"c 1\":3);", ["a 1", "b_1", "c 1"]), EXPECTED)
    np.testing.assert_allclose(tree_distances("((a_1:1,'a 1':2):.5,c:3);", ["a_1", "a 1", "c"]), EXPECTED)


@pytest.mark.parametrize(
    "body",
    [
        "begin trees; tree one = [&R] ((a:1,'b;':2):0.5,c:3); end;",
        "[it's; a note]\nBEGIN TREES;\nTRANSLATE\n1 c,\n2 a,\n3 'b;',\n;\n"
        "TREE t=((2[&x={1,2}]:[&r=1]1,3:2)1:.5,1:3);END;",
        "begin taxa; taxlabels c a 'b;'; end; begin trees; utree 't 1' [&p=1] = ((2:1,3:2):.5,1:3); end;",
        "begin notes; tree not = (x,y); end; begin trees; tree t = ((a:1,'b;':2):.5,c:3); endblock;",
        "begin trees; tree other = (a,('b;',c)); tree * best = ((a:1,'b;':2):.5,c:3); end;",
        "begin trees; tree early = (x,y); tree late = ((a:1,'b;':2):.5,c:3); end;",
    ],
)
def test_forms_of_nexus(body, tmp_path):
    text = f"#NEXUS\n{body}\n"
    (tmp_path / "tree (1).nex").write_text(text)
    (tmp_path / "tree.gz").write_bytes(gzip.compress(text.lower().encode()))
    for tree in (text, str(tmp_path / "tree (1).nex"), tmp_path / "tree.gz"):
        np.testing.assert_allclose(tree_distances(tree, ["a", "b;", "c"]), EXPECTED)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("begin data; end;", "no tree"),
        ("begin trees; tree x = (a,b); tree y = (b,a); end;", "2 trees.*'a'"),
        ("begin trees; translate 1 a 2 b; tree x = (1,2); end;", "TRANSLATE"),
        ("begin trees; translate 1 a, 1 b; tree x = (1,2); end;", "TRANSLATE"),
        ("begin trees; tree x = ((a,b)", "ends too early"),
    ],
)
def test_bad_nexus_is_refused(body, message):
    with pytest.raises(ValueError, match=message):
        read_tree(f"#NEXUS\n{body}")


@seeded
@given(
    st.lists(st.text("ab1 _'(;,:[é", min_size=1, max_size=4), min_size=2, max_size=8, unique=True), st.integers(0, 99)
)
def test_any_names_survive_newick_and_nexus(names, seed):
    rng = np.random.default_rng(seed)
    quoted = ["'" + name.replace("'", "''") + "'" for name in names]
    graph, clades = nx.Graph(), [(leaf, f"{{{leaf}}}") for leaf in range(len(names))]
    while len(clades) > 1:
        parent, parts = len(names) + len(clades), []
        for _ in range(2):
            node, text = clades.pop(rng.integers(len(clades)))
            graph.add_edge(parent, node, weight=rng.integers(9) / 4)
            parts.append(f"{text}:{graph[parent][node]['weight']}")
        clades.append((parent, f"({','.join(parts)})1"))
    expected = nx.floyd_warshall_numpy(graph, sorted(graph))[: len(names), : len(names)]
    table = ",".join(f"{number} {name}" for number, name in enumerate(quoted))
    nexus = f"#NEXUS begin trees; translate {table}; tree t = {clades[0][1].format(*range(len(names)))}; end;"
    for text in (clades[0][1].format(*quoted), nexus):
        np.testing.assert_allclose(tree_distances(text, names), expected, atol=1e-6)


@seeded
@given(
    st.sampled_from(["(", "#NEXUS begin trees; tree t = ", "#NEXUS begin trees; translate "]), st.text("(),:;'[]a1 ")
)
def test_any_text_is_read_or_refused(start, rest):
    try:
        tree = read_tree(start + rest)
    except ValueError:
        return
    assert all(parent < node for node, parent in enumerate(tree.parents))


@pytest.mark.parametrize("key", ["depth", "time"])
def test_depths_of_nodes_give_the_lengths(key):
    class TreeData:
        def __init__(self):
            self.obst = {"tree": timed_graph(key)}

    class CassiopeiaTree:
        nodes = edges = ()

        def get_tree_topology(self):
            return timed_graph(key)

    for tree in (timed_graph(key), TreeData(), TreeData().obst, CassiopeiaTree(), {0: CassiopeiaTree()}):
        np.testing.assert_allclose(tree_distances(tree, list("abc")), EXPECTED)


def test_lengths_win_over_times_and_times_over_depths():
    graph = timed_graph("time")
    nx.set_node_attributes(graph, nx.shortest_path_length(graph, "root"), "depth")
    np.testing.assert_allclose(tree_distances(graph, list("abc")), EXPECTED)
    nx.set_edge_attributes(graph, 4, "length")
    assert tree_distances(graph, list("ab"))[0, 1] == 8


def test_faulty_depths_are_named():
    graph = timed_graph("time")
    graph.nodes["a"]["time"] = 0.2
    with pytest.raises(ValueError, match="between 'p' and 'a'"):
        read_tree(graph)
    del graph.nodes["a"]["time"]
    with pytest.warns(UserWarning, match="'a' has no 'time'"):
        read_tree(graph)


def test_clones_are_joined_at_their_roots():
    clones = {"first": timed_graph("time"), "second": nx.DiGraph([("founder", "x")])}
    found = tree_distances(clones, ["a", "c", "x"])
    assert found[1, 2] - found[0, 2] == 1.5


@seeded
@given(st.integers(0, 99), st.sampled_from(["?", "-", "-1", "", "NA", None]))
def test_every_form_of_a_character_matrix_gives_the_steps_between_cells(seed, sign):
    states = np.random.default_rng(seed).integers(-1, 4, (6, 3))
    states[0] = 0
    drawn = [[[state] if state >= 0 else site[site >= 0] for state in site] for site in states.T]
    expected = sum(
        np.array([[np.mean([(a != b) * (int(a > 0) + int(b > 0)) for a in x for b in y]) for x in site] for y in site])
        for site in drawn
    )
    texts = pd.DataFrame(np.where(states < 0, sign, states.astype(str)))
    forms = [
        states,
        sp.csr_matrix(states),
        pd.DataFrame(states).mask(states < 0).astype("Int64"),
        texts,
        texts.astype("category"),
        texts.to_numpy(),
        texts.replace({"0": "*", "1": "2D", "2": "1I", "3": " 3.0"}),
        pd.DataFrame(texts.fillna("?").agg("|".join, axis=1)),
        pd.DataFrame(["".join(row) for row in np.where(states < 0, "?", states.astype(str))]),
    ]
    for form in forms:
        np.testing.assert_allclose(steps_apart(form), expected, atol=1e-5)


def test_the_lowest_edit_is_not_taken_for_uncut():
    np.testing.assert_allclose(steps_apart(np.array([[3], [5], [7]])), 2 - 2 * np.eye(3))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["1"], ["0.5"]], "'0.5'.*'c1'"),
        ([["?"], ["-"]], "missing"),
        ([["1|2"], ["1"]], "'c1'"),
        ([["None"], ["1"]], "'None'"),
        ([[1, (1, 2)], [0, 1]], r"\(1, 2\)"),
    ],
)
def test_a_bad_character_matrix_is_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        steps_apart(pd.DataFrame(rows))


def test_named_states_with_none_uncut_get_a_warning():
    with pytest.warns(UserWarning, match="uncut"):
        steps_apart(np.array([["WT"], ["2D"]]))


def test_a_problem_stored_with_one_step_between_edits_keeps_it(tmp_path):
    adata = lr.datasets.simulate_lineage(20)
    earlier = lr.LineageProblem(adata)
    earlier._workflow.prepare(LineageArguments(time_key="day", barcodes_key="barcodes"))
    plan = earlier.solve(rank=4)[0, 1].to_dense()
    again = lr.LineageProblem.from_adata(through_file(adata, tmp_path))
    np.testing.assert_allclose(again.solve(rank=3).solve(rank=4)[0, 1].to_dense(), plan, atol=1e-6)
    assert not np.allclose(again.prepare("day", barcodes_key="barcodes").solve(rank=4)[0, 1].to_dense(), plan)
