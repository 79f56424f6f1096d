"""Reads the trees of a NEXUS text: commands that end in a semicolon, grouped into blocks."""

import re
from itertools import chain, groupby, takewhile

from lrot_sc.prepare._trees.newick import Tokens, name_of, next_tree, tokens_of
from lrot_sc.prepare._trees.tree import Tree


def nexus_trees(text: str) -> tuple[list[Tree], Tree | None]:
    """Return every tree, and the one that a star marks as the default."""
    tokens = tokens_of(text)
    trees, default = [], None
    block = ""
    taxa: dict[str, str] = {}
    translation: dict[str, str] = {}
    for token in tokens:
        command = token[0].lower()
        if command in ("#nexus", ";"):
            continue
        if block == "trees" and command.rstrip("*") in ("tree", "utree"):
            title, bracket = _title(tokens, token.start())
            tree = next_tree(chain([bracket], tokens), text)
            # Without a table, a number is a place in the list of taxa.
            tree.names = [(translation or taxa).get(name, name) for name in tree.names]
            trees.append(tree)
            if command.endswith("*") or title.startswith("*"):
                default = tree
            continue
        words = list(takewhile(lambda word: word[0] != ";", tokens))
        if command in ("begin", "end", "endblock"):
            block = "".join(word[0].lower() for word in words)
            translation = {}
        elif command == "taxlabels":
            labels = [name_of(word) for word in words]
            taxa = {str(place): label for place, label in enumerate(labels, 1)} | {label: label for label in labels}
        elif block == "trees" and command == "translate":
            translation = _translation(words)
    return trees, default


def _title(tokens: Tokens, start: int) -> tuple[str, re.Match[str]]:
    """Return what a TREE command has before its first bracket, and that bracket."""
    title = ""
    for token in takewhile(lambda word: word[0] != ";", tokens):
        if token[0] == "(":
            return title, token
        title += token[0]
    raise ValueError(f"The TREE command at character {start + 1} has no brackets.")


def _translation(words: list[re.Match[str]]) -> dict[str, str]:
    table = {}
    entries = (list(entry) for is_comma, entry in groupby(words, lambda word: word[0] == ",") if not is_comma)
    for entry in entries:
        names = [name_of(word) for word in entry]
        if len(names) != 2 or names[0] in table:
            raise ValueError(
                "Each entry of a TRANSLATE table must be a new key and one name, followed by a comma. At character "
                f"{entry[0].start() + 1} it has {names[:4]}."
            )
        table[names[0]] = names[1]
    return table
