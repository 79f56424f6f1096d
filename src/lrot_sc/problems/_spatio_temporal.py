"""Following tissue sections through time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.prepare._coordinates import read_coordinates
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._groups import Label
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._sections import pose_doubt, pose_summary, section_task, with_space
from lrot_sc.problems._time_course import TimeCourse
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._scaled import Task
from lrot_sc.storage._record import Pair


class SpatioTemporalProblem(TimeCourse):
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
    """

    _default_key: ClassVar[str] = "lrot_spatiotemporal"
    _defaults: ClassVar[dict[str, Any]] = {"alpha": 0.5, "tau_a": 0.1, "tau_b": 1.0, "refine": True}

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
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        The arguments are those of :meth:`lrot_sc.TemporalProblem.prepare` and of
        :meth:`lrot_sc.SpatialAlignmentProblem.prepare`. The defaults allow for a tissue that grows and deforms, and no
        difference in expression between times is taken for a batch effect.
        """
        return self._prepare(
            time_key=time_key,
            spatial_key=spatial_key,
            joint_attr=joint_attr,
            policy=policy,
            subset=subset,
            allow_reflection=allow_reflection,
            allow_scaling=allow_scaling,
            reach=reach,
            smoothing=smoothing,
            a=a,
            b=b,
            growth_key=growth_key,
            penalties=penalties,
            penalty_key=penalty_key,
            clone_key=clone_key,
            clone_penalty=clone_penalty,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )

    def _read(self, **arguments: Any) -> Inputs:
        inputs = super()._read(**arguments)
        points = read_coordinates(self.adata, arguments["spatial_key"], np.isin(inputs.codes, inputs.pairs))
        return with_space(inputs, points, arguments)

    @classmethod
    def _task(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, dict[str, Array]]:
        return section_task(inputs, pair, serial=False)

    _describe = staticmethod(pose_summary)
    _doubt = staticmethod(pose_doubt)
