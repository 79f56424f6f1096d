"""Completes docstrings with the text of arguments that many calls share, so that `?` shows every argument."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")

_HEADING = "Parameters\n----------\n"
_NEXT_SECTION = re.compile(r"^[A-Z][\w ]+\n-+$", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*)\n((?:    .*\n)+)", re.MULTILINE)


def documented(*texts: Mapping[str, str]) -> Callable[[T], T]:
    """Return a decorator for a function, or for a class and its public methods.

    An argument that a docstring does not describe gets its text from the last of `texts` that has one.
    """
    shared = {name: text for table in texts for name, text in table.items()}

    def complete(subject: Any) -> Any:
        members = vars(subject).items() if inspect.isclass(subject) else ()
        methods = [getattr(member, "__func__", member) for name, member in members if not name.startswith("_")]
        for function in [subject, *filter(inspect.isfunction, methods)]:
            # Python drops all docstrings under -OO.
            if function.__doc__:
                function.__doc__ = _completed(inspect.cleandoc(function.__doc__), inspect.signature(function), shared)
        return subject

    return complete


def _completed(docstring: str, signature: inspect.Signature, shared: Mapping[str, str]) -> str:
    """Return a docstring whose arguments are all there, in the order of the signature."""
    docstring += "\n\n"
    first = _NEXT_SECTION.search(docstring)
    summary, rest = docstring[: first and first.start()], docstring[first.start() :] if first else ""
    own = {}
    if rest.startswith(_HEADING):
        following = _NEXT_SECTION.search(rest, len(_HEADING))
        end = following.start() if following else len(rest)
        own = {name: entry[0] for entry in _ENTRY.finditer(rest[:end]) for name in entry[1].split(", ")}
        rest = rest[end:]
    entries = [
        own.get(name) or f"{name}\n{textwrap.indent(textwrap.fill(shared[name], 112), '    ')}\n"
        for name in signature.parameters
        if name in own or name in shared
    ]
    # An entry that describes several arguments stands once.
    parameters = _HEADING + "".join(dict.fromkeys(entries)) + "\n" if entries else ""
    return (summary + parameters + rest).strip()
