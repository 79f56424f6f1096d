"""Aligning tissue sections."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, Self

import pandas as pd

from lrot_sc.analysis import (
    _alignment,
    _unmatched,
)
from lrot_sc.geometry._transform import Transform
from lrot_sc.models._sections import AlignmentModel
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.problems._grouped import GroupedProblem
from lrot_sc.problems._transport import TransportProblem
from lrot_sc.storage._groups import Label


class SpatialAlignmentProblem(GroupedProblem[AlignmentModel], TransportProblem[AlignmentModel]):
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

    _model_type = AlignmentModel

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
        model = AlignmentModel(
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
        self._workflow.prepare(model)
        return self

    def pose(self, source: Label, target: Label) -> Transform:
        """Return the rigid map, with a scale or a mirror if allowed, that lays `source` on `target`."""
        results = self._results()
        return _alignment.pose(results, results.route(source, target))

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
        return _alignment.align(self._results(), reference, mode, key_added)

    def transform(self, section: Label, *, aligned_key: str = "spatial_aligned") -> Transform:
        """Return the map that :meth:`align` stored for a section, under ``key_added=aligned_key``."""
        return _alignment.stored_transform(self._results(), section, aligned_key)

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
        _alignment.stack(self._results(), z, aligned_key, key_added)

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
        return _unmatched.confidence(self._results(), source, target, key_added)
