"""The checks of sections."""

from collections.abc import Iterator

from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.analysis._checks.common import coverage


def quick(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    results = case.results
    # The search has scored the best pose of each pair with one section's cells shuffled.
    scores = {
        pair: (float(own["pose_score"][0]), float(own["rival_scores"][1]))
        for pair in results.pairs
        if "rival_scores" in (own := results.stored(pair).arrays)
    }
    if scores:
        failed = [results.groups.pair_name(pair) for pair, (score, null) in scores.items() if score <= 2 * null]
        score, null = min(scores.values(), key=lambda own: own[0] / max(own[1], 1e-3))
        advice = (
            f"In {', '.join(failed[:5])}, no pose fits much better than with the cells shuffled. Check that the "
            "sections are of one tissue, and overlap."
        )
        yield Check(
            "signal: the sections' patterns agree twice as well as shuffled ones", score, null, not failed, advice
        )
    yield from coverage(case, 0.8, "Look at `lr.pl.alignment`.")
