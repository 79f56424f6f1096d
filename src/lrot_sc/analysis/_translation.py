"""One object's cells in the other's own space: its features, or its coordinates."""

from typing import Any

from lrot_sc._core.arrays import Array
from lrot_sc.analysis import _scores
from lrot_sc.analysis._link import End, Link
from lrot_sc.analysis._transfer import transfer_values
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import commit


def translate(results: Results[Any], forward: bool, key_added: str | None) -> Array:
    """Return each cell of one side at the mean of its partners."""
    link = Link.of_two(results, not forward)
    points = own_features(results, int(forward))
    if not points.shape[1]:
        raise ValueError("The targets have no places, since `prepare` got spatial_key=None.")
    # The means are taken in float32, which would lose digits far from the origin.
    origin = points.mean(0)
    moved = transfer_values(link.plan, points - origin) + origin
    if key_added is not None:
        commit([annotation(link.target.adata, key_added, link.target.rows, moved)])
    return moved


def foscttm(results: Results[Any], forward: bool) -> float:
    """Score `translate` on the cells that have the same name in both objects."""
    moved, fixed = (End.of(results, side).names for side in ((0, 1) if forward else (1, 0)))
    common = moved.intersection(fixed)
    if len(common) < 2 or not (moved.is_unique and fixed.is_unique):
        raise ValueError("FOSCTTM needs `obs_names` that are unique, and that name the same cells in both objects.")
    translated = translate(results, forward, None)[moved.get_indexer(common)]
    return _scores.foscttm(translated, own_features(results, int(forward))[fixed.get_indexer(common)])


def own_features(results: Results[Any], side: int) -> Array:
    """Return a side's own features as they were solved."""
    return results.cell_array("own", side)[:, : results.record.arrays["widths"][side]]
