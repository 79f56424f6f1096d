"""Chooses which groups are coupled."""

from collections.abc import Sequence
from itertools import combinations, pairwise

from lrot_sc._core.checks import check_choice
from lrot_sc.storage._groups import Groups, Pair


def time_pairs(groups: Groups, policy: str, subset: Sequence[tuple[object, object]] | None) -> list[Pair]:
    """Return the pairs of a time course, each from an earlier to a later time."""
    check_choice("policy", policy, ["sequential", "all_pairs", "explicit"])
    if (policy == "explicit") != (subset is not None):
        raise ValueError("policy='explicit' and `subset=[(source, target), ...]` go together: give both or neither.")
    if subset is None:
        positions = range(len(groups.labels))
        return list(pairwise(positions) if policy == "sequential" else combinations(positions, 2))
    listed = list(subset)
    if not listed or any(not isinstance(pair, tuple | list) or len(pair) != 2 for pair in listed):
        raise ValueError(f"`subset` must be a list of (source, target) pairs, not {subset!r}.")
    pairs = [(groups.find(source), groups.find(target)) for source, target in listed]
    for (source, target), given in zip(pairs, listed, strict=True):
        if source >= target:
            raise ValueError(f"In the pair {tuple(given)!r} the source does not come before the target.")
    return sorted(set(pairs))


def section_pairs(groups: Groups, policy: str, reference: object) -> list[Pair]:
    """Return the pairs of a series of sections: each with the next, or each with a reference."""
    check_choice("policy", policy, ["sequential", "star"])
    positions = range(len(groups.labels))
    if policy == "sequential":
        if reference is not None:
            raise ValueError("`reference` is the centre of policy='star'. To align to any section, pass it to `align`.")
        return list(pairwise(positions))
    centre = 0 if reference is None else groups.find(reference)
    return [(position, centre) for position in positions if position != centre]
