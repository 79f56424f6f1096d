"""What a problem needs from its model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.warnings import AmbiguousMatchWarning
from lrot_sc.prepare._comparable import Difference
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._values import Stated, stated_for
from lrot_sc.solvers import Auto, Solver
from lrot_sc.solvers._options import Options, Rank
from lrot_sc.solvers._shared.units import Scale
from lrot_sc.solvers._solve import Solved, find_plan
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair
from lrot_sc.storage._results import Results

if TYPE_CHECKING:
    from lrot_sc.models._inputs import Inputs

Details = dict[str, Array]  # what a model found out about a pair; it is stored with the plan


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of a problem's `solve`, unchecked. None asks for the model's default."""

    rank: Rank = "auto"
    alpha: float | None = None
    tau_a: float | None = None
    tau_b: float | None = None
    epsilon: float = 0.0
    scale_cost: Scale = "mean"
    solver: str | Solver = "auto"
    refine: bool | None = None
    device: str | torch.device = "auto"
    seed: int = 0

    @property
    def leaves_the_form_open(self) -> bool:
        """Whether neither a rank nor a paper's solver was named."""
        return self.rank == "auto" and (self.solver == "auto" or isinstance(self.solver, Auto))

    def with_defaults(self, *, alpha: float, tau_a: float, tau_b: float, refine: bool) -> Options:
        """Fill in what was left open, and check all of it."""
        return Options.checked(
            rank=self.rank,
            alpha=alpha if self.alpha is None else self.alpha,
            tau_a=tau_a if self.tau_a is None else self.tau_a,
            tau_b=tau_b if self.tau_b is None else self.tau_b,
            epsilon=self.epsilon,
            scale_cost=self.scale_cost,
            solver=self.solver,
            refine=refine if self.refine is None else self.refine,
            device=self.device,
            seed=self.seed,
        )


class Doubt(NamedTuple):
    """A warning about a pair, as the rest of a sentence that starts with the pair's name."""

    text: str
    category: type[Warning] = AmbiguousMatchWarning


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """The arguments of `prepare`. After `read` they are plain values, which the record stores under the same names.

    A field that is added later needs a default that gives the earlier behaviour, because older files lack it.
    """

    joint_attr: FeatureSpec = None
    n_comps: int = 30
    a: str | None = None
    b: str | None = None
    held_out_genes: Iterable[str] | None = None
    values: Stated = None

    problem: ClassVar[str]  # the public class's name
    default_key: ClassVar[str]
    directed: ClassVar[bool] = True  # whether targets descend from sources
    streams: ClassVar[bool] = False  # whether the features may stay in a Dask array
    difference: ClassVar[Difference] = "part"  # what the difference between its groups is to the user

    def stated_kind(self, side: int, layer: str | None) -> str | None:
        """Return what the user said that a matrix holds. `values` speaks for the features' matrix, or else for `.X`."""
        is_layer = isinstance(self.joint_attr, Mapping) and self.joint_attr["attr"] == "layers"
        own = self.joint_attr["key"] if isinstance(self.joint_attr, Mapping) and is_layer else None
        return stated_for(self.values, side) if layer == own else None

    @abstractmethod
    def read(self, objects: Sequence[AnnData]) -> Inputs:
        """Read and check the data."""

    @abstractmethod
    def options(self, request: Request, inputs: Inputs) -> Options:
        """Return the options that `solve` was asked for, with this model's defaults."""

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        """Return a pair's costs and weights. A cost that `alpha` does not weigh may be None."""
        raise TypeError(f"A {self.problem} has no cost between cells.")

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        """Return a pair's plan."""
        task, details = self.task(inputs, pair, options)
        return find_plan(task, options).with_details(details)

    def likeness(self, results: Results[Any], group: int) -> Array:
        """Return points whose distances say how well the plans can tell the cells of a group apart."""
        return results.features(group) if results.has("features") else results.cell_array("own", group)

    def describe(self, details: Details) -> dict[str, Any]:
        """Return the columns that a pair's details add to the summary."""
        return {}

    def doubts(self, details: Details) -> list[Doubt]:
        """Return what to warn of in a pair's details."""
        return []
