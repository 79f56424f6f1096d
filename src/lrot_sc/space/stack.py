"""Makes a volume of aligned sections, or one section that pools them all."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from lrot_sc._utils.arrays import Array, as_tensor
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.validation import MissingKeyError, check_number
from lrot_sc.base.cells import match_confidence
from lrot_sc.base.labels import compared_points
from lrot_sc.base.link import CellGroup, CoupledGroups, MatrixChoice, at_places_of, transfer_values
from lrot_sc.io.annotations import annotation, map_name
from lrot_sc.io.coordinates import read_coordinates
from lrot_sc.io.fields import in_memory
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.space.align import SectionResults, reference_index
from lrot_sc.space.data import SpatialArguments, are_stacked
from lrot_sc.space.section import Section


def stack(results: SectionResults, z: float | Mapping[Label, float] | None, aligned_key: str, key_added: str) -> None:
    """Write the aligned coordinates with a height for each section."""
    adata = results.adata
    groups = results.groups
    if aligned_key not in adata.obsm:
        raise MissingKeyError(aligned_key, "`adata.obsm`; call `align` first", adata.obsm)
    codes = results.codes()
    rows = np.flatnonzero(codes >= 0)
    points, codes = read_coordinates(adata, aligned_key, codes >= 0)[rows], codes[rows]
    heights: Array = np.bincount(codes, points[:, -1]) / np.bincount(codes)
    if isinstance(z, Mapping):
        given = {groups.find(label): check_number("z", height) for label, height in z.items()}
        if missing := [label for group, label in enumerate(groups.labels) if group not in given]:
            raise ValueError(f"`z` has no height for {missing}.")
        heights = np.array([given[group] for group in range(len(groups.labels))])
        points = np.c_[points[:, :2], heights[codes]]
    elif z is not None or points.shape[1] == 2 or not are_stacked(heights, points[:, 2], codes):
        step = Section.without_features(points[codes == 0, :2]).spacing if z is None else check_number("z", z)
        heights = step * np.arange(len(groups.labels))
        points = np.c_[points[:, :2], heights[codes]]
    change = annotation(adata, key_added, rows, points)
    results.save(results.record.results | {map_name(key_added, 0, "heights"): heights}, [change])


@compared_points.register
def _position_and_expression(arguments: SpatialArguments, results: Results[Any], group: int) -> Array:
    """Return a section's coordinates and features, weighed as in the cost between sections."""
    smoothing, reach = arguments.smoothing, arguments.reach
    features = results.features(group)
    points = arguments.without_heights(results.cell_array("coordinates", group))
    section = Section(points, as_tensor(features - features[0], "features").float())
    mixed = section.features.lerp(section.smooth, smoothing).numpy()
    spread = np.sqrt(mixed.var(0, dtype=np.float64).sum()) or 1.0
    return np.hstack([mixed * (reach / spread), (section.points - section.centre) / section.radius])


def consensus(
    results: SectionResults, reference: Label | None, genes: str | Iterable[str] | None, matrix: MatrixChoice
) -> AnnData:
    """Return the mean over the sections at each cell of the reference. A section counts where it has partners."""
    centre = reference_index(results, reference)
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
