"""Turns an alignment into the transformations of a SpatialData object."""

from contextlib import suppress

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._alignment import Sections, align, stored_transform
from lrot_sc.geometry._transform import Transform, Warp
from lrot_sc.prepare._spatialdata import Scene
from lrot_sc.storage._aligned import aligned_key_of
from lrot_sc.storage._groups import Label
from lrot_sc.storage._slot import ChangedError


def warn_of_moved_sections(results: Sections, centres: Array) -> None:
    """Say so if the cells are no longer where they were solved."""
    # A table that was subset is refused later, by whatever needs its cells.
    with suppress(ChangedError):
        for group, label in enumerate(results.groups.labels):
            if not _are_same(centres[results.rows(group)], results.cell_array("coordinates", group)):
                warn(
                    f"The place of {label!r} has changed since solving, or it is read in another coordinate system. "
                    "`pose` and `transform` start from the coordinates that were solved. To use the present ones, "
                    "prepare and solve again."
                )


def write_alignment(results: Sections, scene: Scene, name: str, reference: Label | None) -> None:
    """Write the stored alignment, or else a rigid one. All that can fail comes before the first change."""
    labels = results.groups.labels
    centre = None if reference is None else results.groups.find(reference)
    centres = scene.coordinates()
    links = scene.links(name)
    solved = [results.cell_array("coordinates", group) for group in range(len(labels))]
    returns = [_way_back(centres[results.rows(group)], solved[group], label) for group, label in enumerate(labels)]

    key = _aligned_key(results)
    if key is None:
        maps = list(align(results, reference, "rigid", True, "spatial_aligned").values())
    else:
        maps = [stored_transform(results, label, key) for label in labels]
    poses = [
        _affine_fit(points, found(points)) if isinstance(found, Warp) else found.matrix
        for found, points in zip(maps, solved, strict=True)
    ]
    if any(isinstance(found, Warp) for found in maps):
        gap = max(
            np.linalg.norm(found(points) - Transform(pose)(points), axis=1).max()
            for found, pose, points in zip(maps, poses, solved, strict=True)
        )
        warn(
            f"A SpatialData transformation cannot hold a warp, so {name!r} gets the nearest affine map, which is off "
            f"by up to {gap:.3g}. The warped centres stay in the table's `obsm[{key!r}]`."
        )
    frame = np.eye(3) if centre is None else np.linalg.inv(poses[centre])
    scene.write(links, {str(label): frame @ poses[group] @ returns[group] for group, label in enumerate(labels)}, name)


def _aligned_key(results: Sections) -> str | None:
    """Return the `key_added` of the alignment to write; None if there is none yet."""
    keys = sorted({aligned_key_of(name) for name in results.record.results if name.endswith("matrix")})
    if "spatial_aligned" in keys:
        return "spatial_aligned"
    if len(keys) > 1:
        raise ValueError(f"There are several alignments, {keys}. To choose, call `align` with its default `key_added`.")
    return keys[0] if keys else None


def _way_back(present: Array, solved: Array, label: Label) -> Array:
    """Return the matrix that undoes what was done to a section's transformation since solving."""
    if _are_same(present, solved):
        return np.eye(3)
    if np.isfinite(present).all():
        matrix = _affine_fit(present, solved)
        if _are_same(Transform(matrix)(present), solved):
            return matrix
    raise ChangedError(
        f"The cells of {label!r} have changed their places since solving, by more than a transformation. Prepare and "
        "solve again."
    )


def _affine_fit(points: Array, goals: Array) -> Array:
    """Return the affine map that takes `points` nearest to `goals`, by least squares."""
    start, end = points.mean(0), goals.mean(0)
    matrix = np.eye(3)
    # Fitting the change leaves alone a direction that the points do not span.
    matrix[:2, :2] += np.linalg.lstsq(points - start, (goals - end) - (points - start), rcond=None)[0].T
    matrix[:2, 2] = end - matrix[:2, :2] @ start
    return matrix


def _are_same(points: Array, solved: Array) -> bool:
    """Whether two sets of places differ by no more than rounding. SpatialData may keep points in float32."""
    return bool(np.abs(points - solved).max() <= 1e-4 * np.ptp(solved, axis=0).max())
