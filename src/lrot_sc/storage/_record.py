"""What a problem keeps in `.uns`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.couplings import Diagnostics
from lrot_sc.storage._groups import Groups, Pair

FORMAT = "lrot-sc"
FORMAT_VERSION = 3


@dataclass(frozen=True)
class PairRecord:
    """One solved pair, without its per-cell part."""

    form: str  # "low_rank", "sparse", or from version 3 on "states": low-rank with one state for each cell
    rank: int
    first_column: int  # where its factors start in the matrix of all factors
    options: dict[str, Any]  # the method as it was asked for; before version 3, the options of `solve`
    diagnostics: Diagnostics
    arrays: dict[str, Array]  # the latent coupling, and the method's details
    checksum: list[float] | None = None  # version 1 has none
    checked_cells: int | None = None  # if the checksum covers only the first cells of each side
    method: dict[str, Any] | None = None  # with every field filled in; from version 3 on
    relaxed_targets: bool = False  # whether the targets may receive less than their weights

    def is_same_solve(self, other: PairRecord) -> bool:
        """Whether both describe one run of a solver. Its duration, to the nanosecond, tells it from a repeat."""
        return self.options == other.options and self.diagnostics.seconds == other.diagnostics.seconds


@dataclass(frozen=True)
class Record:
    """One problem, without its per-cell part."""

    problem: str
    fingerprint: str  # of all that went into the plans but the method
    arguments: dict[str, Any]  # of `prepare`
    groups: Groups
    cost_model: dict[str, Any]  # the arguments that the fingerprint covers
    sizes: list[int]  # of the groups
    pairs: list[Pair]
    cell_arrays: list[str]  # our keys in `obsm`, without their prefix
    borrowed: list[str]  # the per-cell inputs that the AnnData had already, which are not stored again
    feature_checksums: list[str] | None = None  # of each group's borrowed features; version 1 has none
    arrays: dict[str, Array] = field(default_factory=dict)
    solved: dict[Pair, PairRecord] = field(default_factory=dict)
    results: dict[str, Array] = field(default_factory=dict)  # derived from the plans, and dropped when one changes
    checks: list[list[Any]] | None = None  # the rows of those that `solve` ran, if it ran any

    def unsolved(self) -> Record:
        """Return the record as it was before any pair was solved."""
        return replace(self, solved={}, results={}, checks=None)

    def continues(self, earlier: Record) -> bool:
        """Whether this is the same problem, with all the plans that it had then."""
        return self.fingerprint == earlier.fingerprint and all(
            pair in self.solved and self.solved[pair].is_same_solve(stored) for pair, stored in earlier.solved.items()
        )


_SETUP = ("arguments", "groups", "cost_model", "borrowed")
_ABOUT = ("problem", "fingerprint", "sizes", "pairs", "cell_arrays", "feature_checksums", "checks")


def encode(record: Record) -> dict[str, Any]:
    """Return texts, numbers and arrays only. Users' labels are inside JSON texts, never in a key."""
    solved = {}
    for (source, target), stored in record.solved.items():
        about = asdict(stored)
        arrays = about.pop("arrays")
        history = about["diagnostics"].pop("history")
        solved[f"{source}_{target}"] = {"about": json.dumps(about), "history": history, "arrays": arrays}
    about = {name: getattr(record, name) for name in _ABOUT}
    about["setup"] = {name: getattr(record, name) for name in _SETUP} | {"groups": asdict(record.groups)}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "about": json.dumps(about),
        "arrays": dict(record.arrays),
        "solved": solved,
        "results": dict(record.results),
    }


def is_record(entry: object) -> bool:
    """Whether an entry of `.uns` is ours."""
    return isinstance(entry, Mapping) and str(entry.get("format")) == FORMAT


def decode(entry: Any, key: str) -> Record:
    """Read what `encode` wrote. Earlier formats lack only fields that have a default."""
    place = f"`adata.uns[{key!r}]`"
    if not is_record(entry):
        raise ValueError(f"{place} holds something that lrot-sc did not write. Choose another `key`.")
    try:
        version = int(entry["format_version"])
        if version <= FORMAT_VERSION:
            return _decode(entry)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{place} is damaged ({error!r}), as it is after joining objects that were solved apart. Delete it and "
            "solve again."
        ) from error
    raise ValueError(
        f"{place} is in format version {version}, and this release of lrot-sc reads up to version {FORMAT_VERSION}. "
        "Upgrade lrot-sc."
    )


def _decode(entry: Any) -> Record:
    about = json.loads(str(entry["about"]))
    about |= about.pop("setup")
    about["groups"] = Groups(**about["groups"])
    about["pairs"] = [tuple(pair) for pair in about["pairs"]]
    solved = {}
    for name, part in entry.get("solved", {}).items():
        source, target = map(int, name.split("_"))
        stored = json.loads(str(part["about"]))
        stored["diagnostics"] = Diagnostics(**stored["diagnostics"], history=_arrays(part, "history"))
        if "relaxed_targets" not in stored:
            stored["relaxed_targets"] = stored["options"]["tau_b"] < 1 or "tau_b" in stored["options"].get("chosen", ())
        solved[source, target] = PairRecord(**stored, arrays=_arrays(part, "arrays"))
    return Record(**about, arrays=_arrays(entry, "arrays"), solved=solved, results=_arrays(entry, "results"))


def _arrays(entry: Any, name: str) -> dict[str, Array]:
    return {key: np.array(value) for key, value in entry.get(name, {}).items()}
