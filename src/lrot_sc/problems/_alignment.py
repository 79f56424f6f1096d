"""Aligning tissue sections."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError, check_choice, check_number
from lrot_sc.analysis._pose.deform import deformed
from lrot_sc.analysis._section import Section
from lrot_sc.analysis._transfer import match_confidence
from lrot_sc.analysis._transform import Transform, fit_transform
from lrot_sc.prepare._coordinates import read_coordinates
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._groups import Label, read_sections
from lrot_sc.prepare._pairs import section_pairs
from lrot_sc.problems._grouped import GroupedProblem
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._sections import pose_doubt, pose_summary, section_task, with_space
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._scaled import Task
from lrot_sc.storage._record import Pair
from lrot_sc.storage._transaction import Change, annotation, check_key, commit


class SpatialAlignmentProblem(GroupedProblem):
    """Matches the cells of tissue sections that may be turned, shifted and only partly overlapping.

    Each pair's pose is searched first. Unbalanced FGW on expression and position then matches the cells. The defaults
    of :meth:`solve` are ``alpha=0.5``, ``tau_a=tau_b=0.01`` and ``refine=True``. Any two sections can be the source and
    the target of an analysis, in either order.

    Parameters
    ----------
    adata
        The cells or spots of all sections.
    key
        The name under which results are stored, by default ``"lrot_alignment"``.

    Examples
    --------
    >>> sp = lr.SpatialAlignmentProblem(adata).prepare(batch_key="slice").solve()
    >>> sp.align(reference="A")
    """

    _default_key: ClassVar[str] = "lrot_alignment"
    _defaults: ClassVar[dict[str, Any]] = {"alpha": 0.5, "tau_a": 0.01, "tau_b": 0.01, "refine": True}
    _directed: ClassVar[bool] = False

    def prepare(
        self,
        batch_key: str,
        *,
        spatial_key: str | Sequence[str] = "spatial",
        joint_attr: FeatureSpec = None,
        policy: Literal["sequential", "star"] = "sequential",
        reference: Label | None = None,
        allow_reflection: bool = False,
        allow_scaling: bool = False,
        reach: float = 0.3,
        smoothing: float = 0.8,
        a: str | None = None,
        b: str | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        batch_key
            The column of ``adata.obs`` that names the sections. They are ordered by the numbers in their names, if
            there are any, and else as their categories are, or as they appear. An ordered categorical keeps its order.
        spatial_key
            A key of ``adata.obsm``, or two or three columns of ``adata.obs``.
        joint_attr, a, b, n_comps, held_out_genes
            As in :meth:`lrot_sc.TemporalProblem.prepare`.
        policy
            Whether to match each section with the next, or each with `reference`.
        reference
            The centre of ``policy="star"``; by default the first section.
        allow_reflection
            Whether a section may be a mirror image of the other.
        allow_scaling
            Whether sections may differ in scale or in units.
        reach
            How far, as a share of the tissue's size, a cell's partner may lie from where the pose puts it if that
            gains a typical difference in expression. Raise it for strongly deformed sections.
        smoothing
            The share of a cell's features that is taken from its neighbourhood. Near 1 the plan matches regions, and
            at 0 it matches cell types.
        """
        return self._prepare(
            batch_key=batch_key,
            spatial_key=spatial_key,
            joint_attr=joint_attr,
            policy=policy,
            reference=reference,
            allow_reflection=allow_reflection,
            allow_scaling=allow_scaling,
            reach=reach,
            smoothing=smoothing,
            a=a,
            b=b,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )

    def pose(self, source: Label, target: Label) -> Transform:
        """Return the rigid map, with a scale or a mirror if allowed, that lays `source` on `target`."""
        return Transform(self._pose(self._route(source, target)))

    def align(
        self,
        reference: Label | None = None,
        *,
        mode: Literal["rigid", "affine", "warp"] = "rigid",
        key_added: str = "spatial_aligned",
    ) -> dict[Label, Transform]:
        """Bring all sections into the coordinates of one.

        Writes the new coordinates to ``adata.obsm[key_added]``, and stores the maps for :meth:`transform`.

        Parameters
        ----------
        reference
            The section that stays. By default the centre of a star, or the first section.
        mode
            ``"rigid"`` applies the poses. ``"affine"`` and ``"warp"``, a smooth deformation, go on from there until the
            patterns of expression agree best in the overlap.
        key_added
            The key of ``adata.obsm``.

        Returns
        -------
        Each section's map, which also applies to other points.
        """
        check_choice("mode", mode, ["rigid", "affine", "warp"])
        check_key("key_added", key_added)
        record, labels = self._record(), self._groups.labels
        if reference is None:
            reference = record.setup["arguments"]["reference"]
        centre = 0 if reference is None else self._groups.find(reference)
        points, features = (np.asarray(self._store.cell_array(name)) for name in ("coordinates", "features"))
        maps, aligned = {centre: Transform(np.eye(points.shape[1] + 1))}, np.full(points.shape, np.nan)
        aligned[self._rows(centre)] = points[self._rows(centre)]
        routes = (self._route(label, labels[centre]) for group, label in enumerate(labels) if group != centre)
        for group, neighbor, *_ in sorted(routes, key=len):
            rows, others, pose = self._rows(group), self._rows(neighbor), Transform(self._pose([group, neighbor]))
            maps[group] = Transform(maps[neighbor].matrix @ pose.matrix)
            if mode != "rigid":
                sections = Section.pair((pose(points[rows]), points[others]), (features[rows], features[others]))
                goals = maps[neighbor](deformed(*sections, warp=mode == "warp"))
                maps[group] = fit_transform(maps[group], points[rows], goals, warp=mode == "warp")
            aligned[rows] = maps[group](points[rows])
        results = {name: array for name, array in record.results.items() if name.rsplit(" ", 2)[0] != key_added}
        for group, found in maps.items():
            results[f"{key_added} {group} matrix"] = found.matrix
            if found._bumps is not None:
                results[f"{key_added} {group} bumps"] = found._bumps
        self._store.save(replace(record, results=results), [Change(self.adata, "obsm", key_added, aligned)])
        return {label: maps[group] for group, label in enumerate(labels)}

    def transform(self, section: Label, *, aligned_key: str = "spatial_aligned") -> Transform:
        """Return the map that :meth:`align` stored for a section, under ``key_added=aligned_key``."""
        results, name = self._record().results, f"{aligned_key} {self._groups.find(section)}"
        if f"{name} matrix" not in results:
            present = {key.rsplit(" ", 2)[0] for key in results}
            raise MissingKeyError(aligned_key, "the alignments made since solving; call `align`", sorted(present))
        return Transform(results[f"{name} matrix"], results.get(f"{name} bumps"))

    def stack(
        self,
        z: float | Mapping[Label, float] | None = None,
        *,
        aligned_key: str = "spatial_aligned",
        key_added: str = "spatial_3d",
    ) -> None:
        """Put aligned serial sections on top of each other, in ``adata.obsm[key_added]``.

        Parameters
        ----------
        z
            The distance between sections, or each section's height, in the coordinates' units. By default the distance
            between neighbouring cells.
        aligned_key
            The `key_added` of :meth:`align`. Its first two columns are used.
        key_added
            The key of ``adata.obsm``.
        """
        groups, flat = self._groups, self._aligned(aligned_key)[:, :2]
        if isinstance(z, Mapping):
            heights = {groups.find(label): check_number("z", height) for label, height in z.items()}
            if missing := [label for group, label in enumerate(groups.labels) if group not in heights]:
                raise ValueError(f"`z` has no height for {missing}.")
        else:
            first = flat[self._rows(0)]
            step = Section(first, first).spacing if z is None else check_number("z", z)
            heights = {group: group * step for group in range(len(groups.labels))}
        stacked = np.c_[flat, np.full(len(flat), np.nan)]
        for group, height in heights.items():
            stacked[self._rows(group), 2] = height
        commit([Change(self.adata, "obsm", check_key("key_added", key_added), stacked)])

    def confidence(
        self, source: Label | None = None, target: Label | None = None, *, key_added: str | None = None
    ) -> pd.Series:
        """Return how well each cell is matched: its mass as a share of a typical matched cell's, from 0 to 1.

        Parameters
        ----------
        source, target
            Two sections, for the confidence of their cells in each other. By default all cells, each with its best
            over the solved pairs.
        key_added
            Also write it to ``adata.obs[key_added]``.
        """
        if (source is None) != (target is None):
            raise ValueError("Give both `source` and `target`, or neither.")
        routes = (
            [list(pair) for pair in self._record().pairs]
            if source is None or target is None
            else [self._route(source, target)]
        )
        best = np.full(self.adata.n_obs, np.nan)
        for route in routes:
            for side, marginal in enumerate(self._chain(route).marginals):
                group = route[-side]
                rows = self._rows(group)
                best[rows] = np.fmax(best[rows], match_confidence(marginal, self._weights(side, group)))
        rows = np.flatnonzero(~np.isnan(best))
        result = pd.Series(best[rows], self.adata.obs_names[rows], name="confidence")
        if key_added is not None:
            commit([annotation(self.adata, key_added, [(rows, result)])])
        return result

    def _aligned(self, key: str, made_by: str = "align") -> Array:
        if key not in self.adata.obsm:
            raise MissingKeyError(key, f"`adata.obsm`; call `{made_by}` first", self.adata.obsm)
        return read_coordinates(self.adata, key, np.asarray(self._store.cell_array("cells"))[:, 0] >= 0)

    def _pose(self, route: list[int]) -> Array:
        matrices = [
            self._stored(pair).arrays["pose"]
            if pair in self._record().pairs
            else np.linalg.inv(self._stored(pair[::-1]).arrays["pose"])
            for pair in pairwise(route)
        ]
        return matrices[0] if len(matrices) == 1 else np.linalg.multi_dot(matrices[::-1])

    def _read(self, **arguments: Any) -> Inputs:
        groups, codes = read_sections(self.adata, arguments["batch_key"])
        pairs = section_pairs(groups, arguments["policy"], arguments["reference"])
        arguments["reference"] = groups.labels[pairs[0][1]] if arguments["policy"] == "star" else None
        # The coordinates are checked before the PCA, which takes longer.
        points = read_coordinates(self.adata, arguments["spatial_key"], codes >= 0)
        return with_space(Inputs.read(self.adata, groups, codes, pairs, arguments), points, arguments)

    @classmethod
    def _task(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, dict[str, Array]]:
        return section_task(inputs, pair, serial=True)

    _describe = staticmethod(pose_summary)
    _doubt = staticmethod(pose_doubt)
