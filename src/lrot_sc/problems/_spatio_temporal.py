"""Following tissue sections through time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

from lrot_sc._core.arguments import PREPARE
from lrot_sc._core.docstrings import documented
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._kinds.courses import SpatioTemporalArguments
from lrot_sc.prepare._values import Kind
from lrot_sc.problems import _time_course
from lrot_sc.problems._grouped import GroupedProblem
from lrot_sc.storage._groups import Label


@documented(PREPARE)
class SpatioTemporalProblem(GroupedProblem):
    """Couples sections of a growing tissue over time, by expression and by position.

    Each pair gets the pose search and the fused cost of :class:`lrot_sc.SpatialAlignmentProblem`, and the result has
    the analyses of :class:`lrot_sc.TemporalProblem`. Every later cell must have an ancestor, while the earlier cells'
    masses are free to show growth: the defaults of :meth:`solve` are ``alpha=0.5``, ``tau_a=0.1``, ``tau_b=1`` and
    ``refine=True``.

    Parameters
    ----------
    adata
        The cells or spots of all time points, one section each.
    key
        The name under which results are stored, by default ``"lrot_spatiotemporal"``.

    Examples
    --------
    >>> embryo = lr.datasets.simulate_sections((200, 300), overlap=1)
    >>> embryo.obs["stage"] = embryo.obs["section"].cat.codes
    >>> st = lr.SpatioTemporalProblem(embryo).prepare(time_key="stage").solve()
    """

    _arguments_type = SpatioTemporalArguments

    score_growth = _time_course.score_growth
    growth = _time_course.growth
    fate_probabilities = _time_course.fate_probabilities
    driver_genes = _time_course.driver_genes
    gene_trends = _time_course.gene_trends
    interpolate = _time_course.interpolate
    leave_one_out = _time_course.leave_one_out
    to_cellrank = _time_course.to_cellrank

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
            spatial_key=spatial_key,
            allow_reflection=allow_reflection,
            allow_scaling=allow_scaling,
            reach=reach,
            smoothing=smoothing,
        )
        self._workflow.prepare(arguments)
        return self
