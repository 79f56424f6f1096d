"""What `prepare` reads."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.cluster import Client
from lrot_sc._core.lazy import is_lazy
from lrot_sc.prepare._features import read_features
from lrot_sc.prepare._genes import find_genes
from lrot_sc.prepare._groups import Groups
from lrot_sc.prepare._weights import read_weights
from lrot_sc.storage._record import Pair


@dataclass(frozen=True)
class Inputs:
    """Per-cell arrays have a row for every cell of the AnnData."""

    arguments: dict[str, Any]  # enough to read it all again
    groups: Groups
    codes: Array
    pairs: list[Pair]
    cell_arrays: dict[str, Any]  # arrays, but the features may be a `LazyMatrix`
    borrowed: tuple[str, ...] = ()  # the cell arrays that the AnnData has already, which are not stored again
    arrays: dict[str, Array] = field(default_factory=dict)
    cost_model: dict[str, Any] = field(default_factory=dict)  # what else decides the plans
    graph: Any = None

    @classmethod
    def read(
        cls,
        adata: AnnData,
        groups: Groups,
        codes: Array,
        pairs: list[Pair],
        arguments: Mapping[str, Any],
        *,
        lazy: bool = False,
    ) -> Inputs:
        """Read the weights and the features of groups that share an AnnData."""
        cell_arrays = {
            name: read_weights(adata, arguments[name], groups, codes, (pair[side] for pair in pairs))[:, None]
            for side, name in enumerate("ab")
            if arguments[name] is not None
        }
        held_out, columns = None, None
        if arguments["held_out_genes"] is not None:
            held_out, columns = find_genes(adata, arguments["held_out_genes"], "held-out genes")
        features = read_features(
            adata, arguments["joint_attr"], np.isin(codes, pairs), arguments["n_comps"], columns, lazy=lazy
        )
        projection = asdict(features.projection) if features.projection else {}
        plain = {"joint_attr": features.spec, "n_comps": int(arguments["n_comps"]), "held_out_genes": held_out}
        return cls(
            arguments={**arguments, **plain},
            groups=groups,
            codes=codes,
            pairs=pairs,
            cell_arrays=cell_arrays | {"features": features.values},
            borrowed=() if features.projection else ("features",),
            arrays={f"pca_{name}": np.atleast_1d(value) for name, value in projection.items()},
        )

    def extended(
        self, arguments: Mapping[str, Any], cell_arrays: Mapping[str, Array], cost_model: Mapping[str, Any]
    ) -> Inputs:
        """Return these inputs with more."""
        return replace(
            self,
            arguments={**self.arguments, **arguments},
            cell_arrays={**self.cell_arrays, **cell_arrays},
            cost_model={**self.cost_model, **cost_model},
        )

    def restricted(self, rows: Array) -> Inputs:
        """Return the inputs of some cells, which may repeat."""
        return replace(
            self, codes=self.codes[rows], cell_arrays={name: values[rows] for name, values in self.cell_arrays.items()}
        )

    @property
    def is_lazy(self) -> bool:
        """Whether the features are read in blocks."""
        return any(map(is_lazy, self.cell_arrays.values()))

    def for_worker(self, groups: Sequence[int], client: Client | None) -> Inputs:
        """Return no more than a job on these groups needs, if it must travel."""
        used = np.isin(self.codes, groups)
        return self if client is None or used.all() else self.restricted(np.flatnonzero(used))

    def rows(self, group: int) -> Array:
        """Return the rows of one group."""
        return np.flatnonzero(self.codes == group)

    def of(self, name: str, group: int) -> Any:
        """Return one group's part of a cell array."""
        return self.cell_arrays[name][self.rows(group)]

    def weights(self, pair: Pair) -> tuple[Array | None, Array | None]:
        """Return the pair's weights, each with a sum of 1; None for equal ones."""
        a, b = (
            self.of(name, group) if name in self.cell_arrays else None for name, group in zip("ab", pair, strict=True)
        )
        return None if a is None else a / a.sum(), None if b is None else b / b.sum()
