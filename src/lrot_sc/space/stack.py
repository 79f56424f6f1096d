"""Brings all sections into one system of coordinates, and pools them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy.linalg import expm

from lrot_sc._utils.arrays import Array, as_tensor
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.validation import MissingKeyError, check_choice, check_flag, check_number
from lrot_sc.base.cells import match_confidence
from lrot_sc.base.labels import compared_points
from lrot_sc.base.link import CellGroup, CoupledGroups, MatrixChoice, at_places_of, transfer_values
from lrot_sc.base.method import for_pair, stored_method
from lrot_sc.io.annotations import aligned_key_of, annotation, map_name
from lrot_sc.io.coordinates import read_coordinates
from lrot_sc.io.fields import in_memory
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label, Pair
from lrot_sc.io.results import Results
from lrot_sc.io.store import check_key
from lrot_sc.space.data import SectionArguments, SpatialArguments
from lrot_sc.space.method import Alignment, pose_between
from lrot_sc.space.pose import SAME_SIZE, Deformation
from lrot_sc.space.section import Section
from lrot_sc.space.transform import (
    Transform,
    Warp,
    fit_transform,
    homogeneous,
    probe_points,
    rotation_generators,
)

# In the joint adjustment, a pair counts by this power of its score, so that one good pair outweighs the two that a torn
# section spoils.
_SCORE_POWER = 4
# A pair has half of its weight if it disagrees with the rest by this much, in radii of a section.
_OUTLIER_DISTANCE = 0.02
_ADJUSTMENT_STEPS = 15

SectionResults = Results[SectionArguments]


class PairPose(NamedTuple):
    """The pose that lays one section on another, and its score."""

    source: int
    target: int
    matrix: Array
    score: float


def pose(results: SectionResults, route: Sequence[int]) -> Transform:
    """Return the map that lays the first section of a route on the last."""
    matrices = []
    for first, second in pairwise(route):
        if (first, second) in results.pairs:
            matrices.append(results.details((first, second))["pose"])
        else:
            matrices.append(np.linalg.inv(results.details((second, first))["pose"]))
    return Transform(matrices[0] if len(matrices) == 1 else np.linalg.multi_dot(matrices[::-1]))


def align(
    results: SectionResults, reference: Label | None, mode: str, joint: bool, key_added: str
) -> dict[Label, Transform]:
    """Write the aligned coordinates, store each section's map, and return the maps."""
    check_choice("mode", mode, ["rigid", "affine", "warp"])
    check_key("key_added", key_added)
    labels = results.groups.labels
    centre = _reference_index(results, reference)
    points = [results.cell_array("coordinates", group) for group in range(len(labels))]

    # Going outwards from the reference, each section is laid on its neighbour, which has its map already.
    steps = [(route[-2], route[-1]) for route in list(results.routes(centre).values())[1:]]
    poses = _poses_in_one_frame(results, points, centre, steps, check_flag("joint", joint))
    maps = {centre: Transform(np.eye(points[0].shape[1] + 1))}
    for neighbor, group in steps:
        rigid = Transform(np.linalg.solve(poses[neighbor], poses[group]))
        maps[group] = Transform(maps[neighbor].matrix @ rigid.matrix)
        if mode != "rigid":
            features = results.features(group), results.features(neighbor)
            sections = Section.pair((rigid(points[group]), points[neighbor]), features)
            deformation = Deformation() if mode == "warp" else Deformation(n_bumps=0)
            targets = maps[neighbor](deformation.register(*sections))
            # These points also hold the neighbour's warp, so the map needs more Gaussians than one step does.
            maps[group] = fit_transform(maps[group], points[group], targets, 4 * deformation.n_bumps)

    stored = {name: array for name, array in results.record.results.items() if aligned_key_of(name) != key_added}
    for group, found in maps.items():
        stored[map_name(key_added, group, "matrix")] = found.matrix
        if isinstance(found, Warp):
            stored[map_name(key_added, group, "bumps")] = found.bumps
    rows = np.concatenate([results.rows(group) for group in maps])
    aligned = np.concatenate([found(points[group]) for group, found in maps.items()])
    results.save(stored, [annotation(results.adata, key_added, rows, aligned)])
    return {label: maps[group] for group, label in enumerate(labels)}


def _poses_in_one_frame(
    results: SectionResults, points: list[Array], centre: int, steps: list[Pair], joint: bool
) -> list[Array]:
    """Return the matrix that lays each section on the reference, which is the section `centre`."""
    poses = [np.eye(points[0].shape[1] + 1)] * len(points)
    for neighbor, group in steps:
        poses[group] = poses[neighbor] @ pose(results, [group, neighbor]).matrix
    details = {pair: results.details(pair) for pair in results.pairs}
    is_stack = results.arguments.policy == "sequential" and len(points) > 2
    # Poses are weighed by their scores, so all pairs need one.
    if not (joint and is_stack and all("pose_score" in arrays for arrays in details.values())):
        return poses
    pair_poses = [PairPose(*pair, arrays["pose"], arrays["pose_score"][0]) for pair, arrays in details.items()]
    labels = results.groups.labels
    method = stored_method(results)
    assert isinstance(method, Alignment)
    for first in range(len(points) - 2):
        ends = first, first + 2
        sections = Section.pair([points[end] for end in ends], [results.features(end) for end in ends])
        found = pose_between(for_pair(method, (labels[first], labels[first + 1])), *sections)
        chained = pose(results, range(first, first + 3))
        # Rotations and shifts cannot mend a disagreement about a reflection or the scale.
        direct = Transform(found.matrix)
        if direct.reflection == chained.reflection and abs(np.log(direct.scale / chained.scale)) < np.log(SAME_SIZE):
            pair_poses.append(PairPose(*ends, found.matrix, found.score))
    return adjust_poses(poses, pair_poses, [probe_points(section) for section in points], centre)


def adjust_poses(
    poses: Sequence[Array], pair_poses: Sequence[PairPose], probes: Sequence[Array], fixed: int
) -> list[Array]:
    """Return the sections' poses, each rotated and shifted to agree best with those of the pairs.

    This is pose-graph optimisation by Gauss-Newton steps, under Cauchy's robust loss. `probes` holds some points of
    each section, and the section `fixed` stays where it is.
    """
    poses = list(poses)
    d = probes[0].shape[1]
    anchors = Transform(poses[fixed])(probes[fixed])
    centre = anchors.mean(0)
    radius = float(np.sqrt(anchors.var(0).sum())) or 1.0
    generators = np.array(rotation_generators(d))
    n_motions = d + len(generators)
    best_score = max(pair.score for pair in pair_poses) or 1.0
    is_free = np.repeat(np.arange(len(poses)) != fixed, n_motions)
    for step in range(_ADJUSTMENT_STEPS):
        hessian = np.zeros((len(poses), n_motions, len(poses), n_motions))
        descent = np.zeros((len(poses), n_motions))
        for source, target, matrix, score in pair_poses:
            points = (Transform(poses[source])(probes[source]) - centre) / radius
            residuals = (Transform(poses[target] @ matrix)(probes[source]) - centre) / radius - points
            weight = (score / best_score) ** _SCORE_POWER + 1e-6
            # The first step goes by the scores alone: the start fits adjacent pairs exactly, however wrong they are.
            if step:
                weight /= 1 + np.square(residuals).sum(1).mean() / _OUTLIER_DISTANCE**2
            rotating = np.einsum("gab,pb->pag", generators, points)
            jacobian = np.concatenate([np.broadcast_to(np.eye(d), (len(points), d, d)), rotating], axis=2)
            block = weight * np.einsum("pai,paj->ij", jacobian, jacobian) / len(points)
            pair_descent = weight * np.einsum("pai,pa->i", jacobian, residuals) / len(points)
            for one, other, sign in ((source, target, 1), (target, source, -1)):
                hessian[one, :, one] += block
                hessian[one, :, other] -= block
                descent[one] += sign * pair_descent
        system = hessian.reshape(len(is_free), -1)[is_free][:, is_free]
        changes = np.zeros(len(is_free))
        changes[is_free] = np.linalg.solve(system + 1e-12 * np.eye(len(system)), descent.ravel()[is_free])
        for index, change in enumerate(changes.reshape(-1, n_motions)):
            rotation = expm(np.tensordot(change[d:], generators, 1))
            poses[index] = homogeneous(rotation, centre - rotation @ centre + radius * change[:d]) @ poses[index]
    return poses


def stored_transform(results: SectionResults, section: Label, aligned_key: str) -> Transform:
    """Return a map that `align` stored."""
    stored = results.record.results
    matrix, bumps = (map_name(aligned_key, results.groups.find(section), part) for part in ("matrix", "bumps"))
    if matrix not in stored:
        present = {aligned_key_of(name) for name in stored if name.endswith("matrix")}
        raise MissingKeyError(aligned_key, "the alignments made since solving; call `align`", sorted(present))
    return Warp(stored[matrix], stored[bumps]) if bumps in stored else Transform(stored[matrix])


def _reference_index(results: SectionResults, reference: Label | None) -> int:
    """Return the section that is named, or else the centre of a star, or else the first."""
    reference = results.arguments.reference if reference is None else reference
    return 0 if reference is None else results.groups.find(reference)


def stack(results: SectionResults, z: float | Mapping[Label, float] | None, aligned_key: str, key_added: str) -> None:
    """Write the aligned coordinates with a height for each section."""
    adata = results.adata
    groups = results.groups
    if aligned_key not in adata.obsm:
        raise MissingKeyError(aligned_key, "`adata.obsm`; call `align` first", adata.obsm)
    codes = results.codes()
    flat = read_coordinates(adata, aligned_key, codes >= 0)[:, :2]
    if isinstance(z, Mapping):
        given = {groups.find(label): check_number("z", height) for label, height in z.items()}
        if missing := [label for group, label in enumerate(groups.labels) if group not in given]:
            raise ValueError(f"`z` has no height for {missing}.")
        heights = np.array([given[group] for group in range(len(groups.labels))])
    else:
        first = flat[results.rows(0)]
        step = Section.without_features(first).spacing if z is None else check_number("z", z)
        heights = step * np.arange(len(groups.labels))
    rows = np.flatnonzero(codes >= 0)
    change = annotation(adata, key_added, rows, np.c_[flat[rows], heights[codes[rows]]])
    results.save(results.record.results | {map_name(key_added, 0, "heights"): heights}, [change])


@compared_points.register
def _position_and_expression(arguments: SpatialArguments, results: Results[Any], group: int) -> Array:
    """Return a section's coordinates and features, weighed as in the cost between sections."""
    smoothing, reach = arguments.smoothing, arguments.reach
    features = results.features(group)
    section = Section(results.cell_array("coordinates", group), as_tensor(features - features[0], "features").float())
    mixed = section.features.lerp(section.smooth, smoothing).numpy()
    spread = np.sqrt(mixed.var(0, dtype=np.float64).sum()) or 1.0
    return np.hstack([mixed * (reach / spread), (section.points - section.centre) / section.radius])


def consensus(
    results: SectionResults, reference: Label | None, genes: str | Iterable[str] | None, matrix: MatrixChoice
) -> AnnData:
    """Return the mean over the sections at each cell of the reference. A section counts where it has partners."""
    centre = _reference_index(results, reference)
    base = CellGroup.of(results, centre)
    gene_source = base.genes(matrix)
    columns = slice(None) if genes is None else find_genes(gene_source.adata, genes, "genes to pool", matrix.layer)[1]
    expression = gene_source.expression(matrix.layer)
    scale = expression.log_scale(base.rows)
    total = np.array(dense_block(expression.logged(base.rows, scale)[:, columns]), dtype=np.float32)
    # For each section: how much it counts at each cell, and which genes it measured.
    weights = [np.ones(len(total))]
    measured = [~expression.lacking(base.rows)[columns]]
    for route in list(results.routes(centre).values())[1:]:
        link = CoupledGroups.along(results, route[::-1])
        side = 0 if (centre, route[1]) in results.pairs else 1
        weights.append(match_confidence(link.plan.marginals[1], results.weights(centre, side)))
        measured.append(~expression.lacking(link.source.rows)[columns])
        values = expression.logged(link.source.rows, scale)[:, columns]
        for part in blocks(total.shape[1], 8 * len(total), block_bytes=LARGE_BLOCK_BYTES):
            total[:, part] += transfer_values(link.plan, values[:, part]) * weights[-1][:, None].astype(np.float32)
    for part in blocks(total.shape[1], 8 * len(total)):
        coverage = np.transpose(weights) @ np.array(measured)[:, part]
        total[:, part] /= np.where(coverage > 0, coverage, np.nan)
    pooled = at_places_of(base, total, in_memory(gene_source.adata.var).iloc[columns])
    pooled.obs["n_sections"] = np.sum(weights, axis=0)
    return pooled
