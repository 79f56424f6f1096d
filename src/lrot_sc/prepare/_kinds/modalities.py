"""Two modalities."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc._core.checks import check_choice, check_flag, check_integer
from lrot_sc.costs._named import COST_NAMES
from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._data import Data, readings
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._kinds.two_objects import PairedData, paired_data, with_shared
from lrot_sc.prepare._shared import read_shared
from lrot_sc.prepare._values import checked_kinds, stated_for

# The neighbourhoods to try, as shares of the cells. Tuned on SNARE-seq, which the manual reports.
_NEIGHBOR_SHARES = (0.02, 0.05, 0.1)


@dataclass(frozen=True, kw_only=True)
class TranslationArguments(Arguments):
    """Each side has features of its own, and there may be shared ones."""

    source_attr: FeatureSpec = None
    target_attr: FeatureSpec = None
    cost: str = "geodesic"
    n_neighbors: Any = None
    normalize: bool | None = False

    problem: ClassVar[str] = "TranslationProblem"
    default_key: ClassVar[str] = "lrot_translation"
    data_type: ClassVar[type[Data]] = PairedData

    def read(self, objects: Sequence[AnnData]) -> PairedData:
        check_choice("cost", self.cost, COST_NAMES)
        normalize = None if self.normalize is None else check_flag("normalize", self.normalize)
        counts = self._neighbor_counts(min(adata.n_obs for adata in objects))
        stated = checked_kinds(self.values, 2)
        samples = [read_batches(adata, None) for adata in objects]
        source, target = (
            read_features(objects[side], spec, samples[side], self.n_comps, stated=stated_for(stated, side))
            for side, spec in enumerate((self.source_attr, self.target_attr))
        )
        arguments = replace(
            self,
            source_attr=source.location.as_argument(),
            target_attr=target.location.as_argument(),
            n_neighbors=counts,
            normalize=normalize,
            n_comps=int(self.n_comps),
            values=stated,
        )
        shared = None
        if self.joint_attr is not None:
            shared = read_shared(objects, self.joint_attr, self.held_out_genes, stated, samples[1])
            arguments = replace(arguments, joint_attr=shared.location.as_argument(), held_out_genes=shared.held_out)
        elif self.held_out_genes is not None:
            raise ValueError("`held_out_genes` are left out of the shared features; name those in `joint_attr`.")
        joint = None if shared is None else shared.joint_features(self.n_comps)
        data = paired_data(arguments, objects, ["source", "target"], [source.values, target.values], joint)
        data = replace(data, values=readings([source.kind, target.kind]))
        if shared is not None:
            data = with_shared(data, shared, samples[1])
        return data

    def deciding(self) -> dict[str, Any]:
        normalizing = {} if self.normalize is False else {"normalize": self.normalize}
        return {"cost": self.cost, "n_neighbors": self.n_neighbors} | normalizing

    def _neighbor_counts(self, n_cells: int) -> list[int]:
        given = self.n_neighbors
        if given is None:
            given = [int(np.clip(share * min(n_cells, 1000), 5, 100)) for share in _NEIGHBOR_SHARES]
        given = given if isinstance(given, Iterable) else [given]
        counts = sorted({check_integer("n_neighbors", count, at_least=1) for count in given})
        if not counts:
            raise ValueError("`n_neighbors` is empty.")
        return counts
