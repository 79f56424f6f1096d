"""The checks of sections."""

from collections.abc import Iterator

from lrot_sc._core.sizes import LEAST_CELLS
from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.analysis._checks.common import coverage

# About what the best pose scores on noise.
_BY_CHANCE = 0.25


def quick(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    results = case.results
    # Where the search was in doubt, it has also scored the best pose with one section's cells shuffled.
    scores = {}
    for pair in results.pairs:
        details = results.stored(pair).arrays
        if "pose_score" in details and min(results.record.sizes[group] for group in pair) >= LEAST_CELLS:
            scores[pair] = float(details["pose_score"][0]), max(details.get("rival_scores", [0, 0])[1], _BY_CHANCE)
    if scores:
        failed = [results.groups.pair_name(pair) for pair, (score, null) in scores.items() if score <= 2 * null]
        score, null = min(scores.values(), key=lambda own: own[0] / own[1])
        advice = (
            f"In {', '.join(failed[:5])}, no pose fits much better than with the cells shuffled. Check that the "
            "sections are of one tissue, and overlap."
        )
        yield Check(
            "signal: the sections' patterns agree twice as well as shuffled ones", score, null, not failed, advice
        )
    yield from coverage(case, 0.8, "Look at `lr.pl.alignment`.")
