"""The arguments of `prepare`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from anndata import AnnData

from lrot_sc.prepare._comparable import Difference
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._values import Stated, stated_for

if TYPE_CHECKING:
    from lrot_sc.prepare._data import Data


@dataclass(frozen=True, kw_only=True)
class Arguments(ABC):
    """After `read` they are plain values, which the record stores under the same names.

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
    data_type: ClassVar[type[Data]]
    directed: ClassVar[bool] = True  # whether targets descend from sources
    streams: ClassVar[bool] = False  # whether the features may stay in a Dask array
    difference: ClassVar[Difference] = "part"  # what the difference between its groups is to the user

    @abstractmethod
    def read(self, objects: Sequence[AnnData]) -> Data:
        """Read and check the data."""

    def deciding(self) -> dict[str, Any]:
        """Return the values that change the plans, other than through the arrays. They enter the checksum."""
        return {}

    def stated_kind(self, side: int, layer: str | None) -> str | None:
        """Return what the user said that a matrix holds. `values` speaks for the features' matrix, or else for `.X`."""
        is_layer = isinstance(self.joint_attr, Mapping) and self.joint_attr["attr"] == "layers"
        own = self.joint_attr["key"] if isinstance(self.joint_attr, Mapping) and is_layer else None
        return stated_for(self.values, side) if layer == own else None
