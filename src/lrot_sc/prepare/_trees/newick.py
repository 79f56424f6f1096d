"""Reads Newick texts. The parser is our own so that it has no limit on depth, and names the place of a fault."""

import re
from collections.abc import Iterator
from itertools import chain

from lrot_sc.prepare._trees.tree import Tree, checked_length

Tokens = Iterator[re.Match[str]]

_TOKEN = re.compile(
    r"""(?P<blank> \s+ | \[ (?: [^\[\]] | \[[^\[\]]*\] )*+ \] | \[[^\]]*\] )  # also a comment, which may hold another
      | (?P<quoted> '(?:[^']|'')*' | "(?:[^"]|"")*" )
      | (?P<word> [^\s()\[\]',:;]+ )
      | (?P<sign> . )""",
    re.DOTALL | re.VERBOSE,
)


def tokens_of(text: str) -> Tokens:
    """Split a text into names and signs, without its blanks and comments."""
    return (token for token in _TOKEN.finditer(text) if token.lastgroup != "blank")


def name_of(token: re.Match[str]) -> str:
    """Return a token without its quotes."""
    text = token[0]
    return text[1:-1].replace(2 * text[0], text[0]) if token.lastgroup == "quoted" else text


def newick_trees(text: str) -> list[Tree]:
    """Return every tree of a text."""
    tokens = tokens_of(text)
    return [next_tree(chain([first], tokens), text) for first in tokens if first[0] != ";"]


def next_tree(tokens: Tokens, text: str) -> Tree:
    """Read one tree, up to its semicolon or the end of the text."""
    tree = Tree()
    root = node = tree.add(0)
    # What has been read of the present node: "nothing", "children", "name", "colon" or "length".
    state = "nothing"
    for token in tokens:
        sign = token["sign"]
        if sign == "(" and state == "nothing":
            node = tree.add(node)
        elif sign == "," and state != "colon" and node != root:
            node, state = tree.add(tree.parents[node]), "nothing"
        elif sign == ")" and state != "colon" and node != root:
            node, state = tree.parents[node], "children"
        elif sign == ";" and state != "colon" and node == root:
            break
        elif sign == ":" and state in ("nothing", "children", "name"):
            state = "colon"
        elif not sign and state in ("nothing", "children"):
            tree.names[node], state = name_of(token), "name"
        elif token["word"] and state == "colon":
            tree.lengths[node], state = checked_length(token[0], f"at character {token.start() + 1}"), "length"
        else:
            around = text[max(token.start() - 20, 0) : token.end() + 20]
            raise ValueError(f"The Newick text cannot have {token[0]!r} at character {token.start() + 1}: {around!r}.")
    if node != root or state == "colon":
        raise ValueError(f"The Newick text ends too early, after {text.rstrip()[-20:]!r}.")
    if len(tree.parents) == root + 1:
        raise ValueError(f"{tree.names[root][:40]!r} is no Newick tree: it has no brackets.")
    _drop_support_values(tree)
    return tree


def _drop_support_values(tree: Tree) -> None:
    """Remove the inner labels if they are support values, so that none is taken for a numbered cell."""
    inner = set(tree.parents[1:])
    labels = [tree.names[node] for node in inner if tree.names[node]]
    if not all(re.fullmatch(r"[\d./]+", label) for label in labels):
        return
    # Numbers that name ancestors are whole, and no other node has the same.
    are_names = all(map(str.isdigit, labels)) and len(set(labels).difference(tree.leaf_names())) == len(labels)
    if not are_names:
        tree.names = ["" if node in inner else name for node, name in enumerate(tree.names)]
