"""The problem classes of sections, and of sections through time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import ArrayLike
from lrot_sc._utils.docstrings import ANALYSIS, PREPARE, documented
from lrot_sc.base import cells as _cells
from lrot_sc.base.grouped import GroupedProblem
from lrot_sc.base.link import MatrixChoice
from lrot_sc.base.method import Method
from lrot_sc.io.features import FeatureSpec
from lrot_sc.io.groups import Label
from lrot_sc.io.store import Change, check_key, commit
from lrot_sc.io.values import Kind
from lrot_sc.space import align as _align
from lrot_sc.space import stack as _stack
from lrot_sc.space.data import SectionArguments, SpatioTemporalArguments
from lrot_sc.space.method import Alignment, section_checks
from lrot_sc.space.spatialdata import Scene, read_scene, warn_of_moved_sections, write_alignment
from lrot_sc.space.transform import Transform
from lrot_sc.time.questions import CourseProblem

# The key of `obsm` for the centres of a SpatialData object's cells. The table's own "spatial" is left alone.
_CENTRES = "spatialdata"


@documented(ANALYSIS)
class _PosedProblem(GroupedProblem):
    """What sections and stages share: their poses, and the maps into one system of coordinates."""

    _methods = (Alignment,)
    _quick_checks = section_checks

    def pose(self, source: Label, target: Label) -> Transform:
        """Return the rigid map, with a scale or a mirror if allowed, that lays `source` on `target`.

        Where pieces of tissue lie differently in the two, each has a rigid map of its own.

        Parameters
        ----------
        source, target
            Two sections.

        Returns
        -------
        A :class:`~lrot_sc.analysis.Transform`.

        Examples
        --------
        >>> sp.pose("s1", "s0").angle
        """
        return _align.pose(self._results(), source, target)

    def align(
        self,
        reference: Label | None = None,
        *,
        mode: Literal["rigid", "affine", "warp"] = "rigid",
        joint: bool = True,
        key_added: str = "spatial_aligned",
    ) -> dict[Label, Transform]:
        """Bring all sections into the coordinates of one.

        Writes the new coordinates to ``adata.obsm[key_added]``, and stores the maps for :meth:`transform`. Given
        heights of flat sections are kept. If pieces of a section have poses of their own, they are named in
        ``adata.obs[f"{key_added}_piece"]``.

        Parameters
        ----------
        reference
            The section that stays where it is. By default the centre of a star, or the first section, or the last
            stage. The other specimens of a stage are laid on its largest.
        mode
            ``"rigid"`` applies the poses. ``"affine"`` and ``"warp"``, a smooth deformation, go on from there until the
            patterns of expression agree best in the overlap. A warp never folds the tissue.
        joint
            Whether to adjust the poses of three or more serial sections together, with the poses between next-but-one
            sections. If false they are composed along the pairs, as in :meth:`pose`.
        key_added
            The key of ``adata.obsm``.

        Returns
        -------
        Each section's map, which also applies to other points.

        Examples
        --------
        >>> maps = sp.align(reference="s0", mode="affine")
        """
        return _align.align(self._results(), reference, mode, joint, key_added)

    def transform(self, section: Label, *, aligned_key: str = "spatial_aligned") -> Transform:
        """Return the map that :meth:`align` stored for a section.

        Parameters
        ----------
        section
            The section's name.

        Returns
        -------
        A :class:`~lrot_sc.analysis.Transform`.

        Examples
        --------
        >>> sp.transform("s1")([[0, 0], [100, 100]])
        """
        return _align.stored_transform(self._results(), section, aligned_key)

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

        Returns
        -------
        A value for each cell.

        Examples
        --------
        >>> sp.confidence(key_added="confidence")
        """
        return _cells.confidence(self._results(), source, target, key_added)


@documented(ANALYSIS, PREPARE)
class SpatialAlignmentProblem(_PosedProblem):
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
    >>> sections = lr.datasets.simulate_sections((300, 300))
    >>> sp = lr.SpatialAlignmentProblem(sections).prepare(batch_key="section").solve()
    >>> sp.align(reference="s0")
    """

    _arguments_type = SectionArguments
    _scene: Scene | None = None

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        return Alignment(**data.arguments.spatial_options())

    @classmethod
    def from_spatialdata(
        cls,
        sdata: Any,
        table: str | Sequence[str] = "table",
        *,
        coordinate_system: str | None = None,
        key: str | None = None,
    ) -> Self:
        """Return a problem on the tables of a SpatialData object. Each element that they annotate is a section.

        Writes the centres of the shapes, points or labels to the table's ``obsm["spatialdata"]``, which :meth:`prepare`
        then uses by default. A problem that is stored in the table is reloaded.

        Parameters
        ----------
        sdata
            The SpatialData object. This needs the ``spatial`` extra.
        table
            The name of the table, or a list with one for each sample. If there is none named ``"table"``, the default
            is all that annotate an element. Several are joined on the genes that they share, into a new table
            ``"<key>_table"`` that holds the results.
        coordinate_system
            The system to read the centres in; by default each section's own.
        key
            The name under which results are stored in the table.

        Returns
        -------
        The problem.

        Examples
        --------
        >>> scene = lr.SpatialAlignmentProblem.from_spatialdata(sdata).prepare().solve()
        """
        key = check_key("key", SectionArguments.default_key if key is None else key)
        scene = read_scene(sdata, table, coordinate_system, f"{key}_table")
        centres = scene.coordinates()
        problem: Self = cls(scene.table, key=key)
        if problem._workflow.stored_record() is not None:
            problem._workflow.reload()
            if problem._uses_element_centres(scene):
                warn_of_moved_sections(problem._results(), centres)
        scene.table.obsm[_CENTRES] = centres
        problem._scene = scene
        return problem

    def to_spatialdata(self, coordinate_system: str = "aligned", *, reference: Label | None = None) -> None:
        """Write the result of :meth:`align` into the SpatialData object, as a transformation of each section.

        If there is none yet, the sections are aligned rigidly first. A transformation cannot hold a warp or pieces:
        the nearest affine map is written, with a warning. Images and other elements move with a section if they share a
        coordinate system with that section alone.

        Parameters
        ----------
        coordinate_system
            The name of the new system.
        reference
            The section that stays where it is. By default the one that did in :meth:`align`.

        Examples
        --------
        >>> scene.to_spatialdata(coordinate_system="aligned")
        """
        if self._scene is None:
            raise ValueError("This problem has no SpatialData object. Make it with `from_spatialdata`.")
        if not self._uses_element_centres(self._scene):
            raise ValueError("To write poses, call `prepare` without `batch_key` and `spatial_key`.")
        write_alignment(self._results(), self._scene, coordinate_system, reference)

    def _uses_element_centres(self, scene: Scene) -> bool:
        arguments = self._results().arguments
        return (arguments.batch_key, arguments.spatial_key) == (scene.region_key, _CENTRES)

    def prepare(
        self,
        batch_key: str | None = None,
        *,
        spatial_key: str | Sequence[str] | None = None,
        joint_attr: FeatureSpec = None,
        policy: Literal["sequential", "star"] = "sequential",
        reference: Label | None = None,
        allow_reflection: bool | None = None,
        allow_scaling: bool | None = None,
        reach: float = 0.3,
        smoothing: float = 0.8,
        a: str | None = None,
        b: str | None = None,
        values: Kind | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
        landmarks: Mapping[Label, ArrayLike] | None = None,
        piece_key: str | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written, but after :meth:`from_spatialdata` the centres are renewed.

        Parameters
        ----------
        batch_key
            The column of ``adata.obs`` that names the sections. They are ordered by the numbers in their names, if
            there are any, and else as their categories are, or as they appear. An ordered categorical keeps its order.
            But flat sections at given heights are ordered by those. After :meth:`from_spatialdata` it may be left out.
        policy
            Whether to match each section with the next, or each with `reference`.
        reference
            The centre of ``policy="star"``; by default the first section.
        allow_reflection
            Whether a section may be a mirror image of the other. By default it may not, but a warning says if a mirror
            image fits clearly better.
        allow_scaling
            By default the scale is 1, or the ratio of two lattices of spots, unless another fits clearly better. True
            always fits a free scale, as for a tissue that has shrunk a little. False keeps the scale at 1.
        landmarks
            For some sections, points in their coordinates. Row i is the same place in every section, or NaN where one
            lacks it. Two sections that share two points, or three in space, start from the pose that these give. The
            expression, if there is any, and the outline then refine it.
        piece_key
            A column of ``adata.obs`` that names the pieces or cores of a section. By default they are found by the
            gaps between them.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> sp.prepare(batch_key="section", allow_reflection=True).solve().align()
        """
        if spatial_key is None:
            spatial_key = "spatial" if self._scene is None else _CENTRES
        if batch_key is None:
            if self._scene is None:
                raise TypeError("Give `batch_key`, the column of `adata.obs` that names the sections.")
            batch_key = self._scene.region_key
        arguments = SectionArguments(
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
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
            landmarks=landmarks,
            piece_key=piece_key,
        )
        if self._scene is None or not isinstance(spatial_key, str) or spatial_key != _CENTRES:
            self._workflow.prepare(arguments)
            return self
        # A transformation may have changed since the centres were read.
        undo = Change(self.adata, "obsm", _CENTRES, self.adata.obsm.get(_CENTRES))
        self.adata.obsm[_CENTRES] = self._scene.coordinates()
        try:
            self._workflow.prepare(arguments)
        except BaseException:
            commit([undo])
            raise
        return self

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
            The distance between sections, or each section's height, in the coordinates' units. By default the heights
            that the coordinates came with, or else the distance between neighbouring cells.
        aligned_key
            The `key_added` of :meth:`align`, or coordinates that another tool aligned.
        key_added
            The key of ``adata.obsm``.

        Examples
        --------
        >>> sp.stack(z=10)
        """
        _stack.stack(self._results(), z, aligned_key, key_added)

    def consensus(
        self,
        reference: Label | None = None,
        genes: str | Iterable[str] | None = None,
        *,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> AnnData:
        """Return one section that pools them all: at each spot of the reference, the mean of its partners.

        Parameters
        ----------
        reference
            The section whose spots are kept. By default the centre of a star, or the first section.
        genes
            The genes to pool; by default all.
        layer, use_raw
            The matrix to read; by default ``.X``. Raw counts are normalised and log-transformed first.

        Returns
        -------
        An AnnData of the reference's spots. ``obs["n_sections"]`` says how many sections cover each.

        Examples
        --------
        >>> pooled = sp.consensus()
        """
        return _stack.consensus(self._results(), reference, genes, MatrixChoice(layer, use_raw))


@documented(PREPARE)
class SpatioTemporalProblem(_PosedProblem, CourseProblem):
    """Couples sections of a growing tissue over time, by expression and by position.

    Each pair gets the pose search and the fused cost of :class:`lrot_sc.SpatialAlignmentProblem`, and the result has
    the analyses of :class:`lrot_sc.TemporalProblem`. Every later cell must have an ancestor, while the earlier cells'
    masses are free to show growth: the defaults of :meth:`solve` are ``alpha=0.5``, ``tau_a=0.1``, ``tau_b=1`` and
    ``refine=True``.

    Parameters
    ----------
    adata
        The cells or spots of all time points. A time may have several specimens.
    key
        The name under which results are stored, by default ``"lrot_spatiotemporal"``.

    Examples
    --------
    >>> embryo = lr.datasets.simulate_sections((200, 300), overlap=1)
    >>> embryo.obs["stage"] = embryo.obs["section"].cat.codes
    >>> st = lr.SpatioTemporalProblem(embryo).prepare(time_key="stage").solve()
    """

    _arguments_type = SpatioTemporalArguments

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        return Alignment(tau_a=0.1, tau_b=1.0, **data.arguments.spatial_options())

    def prepare(
        self,
        time_key: str,
        *,
        spatial_key: str | Sequence[str] = "spatial",
        joint_attr: FeatureSpec = None,
        policy: Literal["sequential", "all_pairs", "explicit"] = "sequential",
        subset: Sequence[tuple[Label, Label]] | None = None,
        allow_reflection: bool = False,
        allow_scaling: bool = True,
        reach: float = 1.0,
        smoothing: float = 0.3,
        a: str | None = None,
        b: str | None = None,
        growth_key: str | None = None,
        penalties: Mapping[tuple[Any, Any], float] | None = None,
        penalty_key: str | None = None,
        clone_key: str | None = None,
        clone_penalty: float = 1.0,
        batch_key: str | None = None,
        values: Kind | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
        landmarks: Mapping[Label, ArrayLike] | None = None,
        piece_key: str | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        The defaults allow for a tissue that grows and deforms, and no difference in expression between times is taken
        for a batch effect.

        Parameters
        ----------
        allow_reflection
            Whether a section may be a mirror image of the one before.
        allow_scaling
            Whether the tissue may change its size.
        landmarks
            For some times, points in their coordinates. Row i is the same place at every time, or NaN where one lacks
            it. With several specimens, give them on the largest.
        piece_key
            A column of ``adata.obs`` that names the specimens, each of which gets a pose. By default they are found by
            the gaps between them, and by their likeness to the largest.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> st.prepare(time_key="stage", allow_scaling=False)
        """
        arguments = SpatioTemporalArguments(
            time_key=time_key,
            joint_attr=joint_attr,
            policy=policy,
            subset=subset,
            a=a,
            b=b,
            growth_key=growth_key,
            penalties=penalties,
            penalty_key=penalty_key,
            clone_key=clone_key,
            clone_penalty=clone_penalty,
            batch_key=batch_key,
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
            landmarks=landmarks,
            piece_key=piece_key,
            spatial_key=spatial_key,
            allow_reflection=allow_reflection,
            allow_scaling=allow_scaling,
            reach=reach,
            smoothing=smoothing,
        )
        self._workflow.prepare(arguments)
        return self
