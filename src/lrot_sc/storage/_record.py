"""What a problem keeps in `.uns`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.couplings import Coupling, Diagnostics
from lrot_sc.couplings._low_rank import LatentCoupling

FORMAT = "lrot-sc"
FORMAT_VERSION = 1

Pair = tuple[int, int]


@dataclass(frozen=True)
class PairRecord:
    """One solved pair, without its per-cell part."""

    form: str  # "low_rank" or "sparse"
    rank: int
    first_column: int  # where its factors start in the matrix of all factors
    options: dict[str, Any]
    diagnostics: Diagnostics
    arrays: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Coupling, first_column: int, options: dict[str, Any], details: dict[str, Array]) -> PairRecord:
        """Describe a plan that a solver made."""
        assert plan.diagnostics is not None
        if not isinstance(plan, LatentCoupling):
            return cls("sparse", plan.rank, 0, options, plan.diagnostics, details)
        arrays = {"latent": plan.latent.astype(np.float32), **details}
        return cls("low_rank", plan.rank, first_column, options, plan.diagnostics, arrays)


@dataclass(frozen=True)
class Record:
    """One problem, without its per-cell part."""

    problem: str
    fingerprint: str  # of all that went into the plans but the solver's options
    setup: dict[str, Any]  # the arguments of `prepare`, and the groups
    sizes: list[int]  # of the groups
    pairs: list[Pair]
    cell_arrays: list[str] = field(default_factory=list)  # our keys in `obsm`, without their prefix
    arrays: dict[str, Array] = field(default_factory=dict)
    solved: dict[Pair, PairRecord] = field(default_factory=dict)
    results: dict[str, Array] = field(default_factory=dict)  # derived from the plans, and dropped when one changes


def encode(record: Record) -> dict[str, Any]:
    """Return texts, numbers and arrays only. Users' labels are inside JSON texts, never in a key."""
    solved = {}
    for (source, target), pair in record.solved.items():
        diagnostics = asdict(pair.diagnostics)
        history = diagnostics.pop("history")
        about = {"form": pair.form, "rank": pair.rank, "first_column": pair.first_column, "options": pair.options}
        solved[f"{source}_{target}"] = {
            "about": json.dumps({**about, "diagnostics": diagnostics}),
            "history": history,
            "arrays": dict(pair.arrays),
        }
    names = ("problem", "fingerprint", "setup", "sizes", "pairs", "cell_arrays")
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "about": json.dumps({name: getattr(record, name) for name in names}),
        "arrays": dict(record.arrays),
        "solved": solved,
        "results": dict(record.results),
    }


def is_record(entry: object) -> bool:
    """Whether an entry of `.uns` is ours."""
    return isinstance(entry, Mapping) and str(entry.get("format")) == FORMAT


def decode(entry: Any, key: str) -> Record:
    """Read what `encode` wrote, in this or an earlier release."""
    place = f"`adata.uns[{key!r}]`"
    if not is_record(entry):
        raise ValueError(f"{place} holds something that lrot-sc did not write. Choose another `key`.")
    try:
        version = int(entry["format_version"])
        if version <= FORMAT_VERSION:
            about = json.loads(str(entry["about"]))
            about["pairs"] = [tuple(pair) for pair in about["pairs"]]
            solved = dict(map(_decode_pair, entry.get("solved", {}).items()))
            return Record(**about, arrays=_arrays(entry, "arrays"), solved=solved, results=_arrays(entry, "results"))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{place} is damaged ({error!r}). Delete it and solve again.") from error
    raise ValueError(
        f"{place} is in format version {version}, and this release of lrot-sc reads up to version {FORMAT_VERSION}. "
        "Upgrade lrot-sc."
    )


def _decode_pair(item: tuple[str, Any]) -> tuple[Pair, PairRecord]:
    name, entry = item
    source, target = map(int, name.split("_"))
    about = json.loads(str(entry["about"]))
    about["diagnostics"] = Diagnostics(**about["diagnostics"], history=_arrays(entry, "history"))
    return (source, target), PairRecord(**about, arrays=_arrays(entry, "arrays"))


def _arrays(entry: Any, name: str) -> dict[str, Array]:
    return {key: np.array(value) for key, value in entry.get(name, {}).items()}
