"""What problems between two AnnData objects share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import on_host
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._data import Data, in_obsm, in_uns, readings
from lrot_sc.prepare._shared import Shared
from lrot_sc.prepare._technologies import comparable_arrays
from lrot_sc.prepare._weights import read_weights
from lrot_sc.storage._groups import Groups, Label


@dataclass(frozen=True, kw_only=True, eq=False)
class PairedData(Data):
    """Two objects. `features` are those that both have, and the batches are the targets' sections."""

    own: Array = in_obsm()  # each side's own features, padded with zeros to one width
    widths: Array = in_uns()  # of these, without the padding
    matched: Array | None = in_obsm()
    trial: Array | None = in_obsm()
    held: Array | None = in_obsm()
    depths: Array | None = in_obsm()  # the molecules of the shared genes, if they are known

    def own_features(self, side: int) -> Array:
        """Return a side's own features, without their padding."""
        return self.own[self.rows(side), : self.widths[side]]

    def deciding(self) -> dict[str, Any]:
        return {"widths": self.widths.tolist()} | super().deciding()


def paired_data(
    arguments: Arguments, objects: Sequence[AnnData], names: list[Label], own: Sequence[Array], shared: Array | None
) -> PairedData:
    """Join the sides' arrays."""
    sizes = [adata.n_obs for adata in objects]
    groups = Groups("side", names)
    widths = np.array([part.shape[1] for part in own])

    def weights(side: int, key: str | None) -> Array | None:
        if key is None:
            return None
        parts = [np.zeros(size) for size in sizes]
        parts[side] = read_weights(objects[side], key, groups, np.full(sizes[side], side), [side])
        return np.concatenate(parts)[:, None]

    return PairedData(
        arguments=arguments,
        groups=groups,
        codes=np.repeat([0, 1], sizes),
        pairs=[(0, 1)],
        features=shared,
        a=weights(0, arguments.a),
        b=weights(1, arguments.b),
        own=np.concatenate([np.pad(part, ((0, 0), (0, widths.max() - part.shape[1]))) for part in own]),
        widths=widths,
    )


def with_shared(data: PairedData, shared: Shared, batches: Array) -> PairedData:
    """Add what soft matching needs. `batches` numbers the targets' sections."""
    with on_host():
        arrays: dict[str, Any] = comparable_arrays(shared, batches, data.arguments.n_comps)
    if shared.depths is not None:
        arrays["depths"] = shared.depths[:, None].astype(np.float32)
    if batches.any():
        arrays["batches"] = np.pad(batches, (data.sizes[0], 0))[:, None].astype(np.int32)
    kinds = readings(shared.kinds)
    return replace(data, values=data.values if kinds is None else kinds, **arrays)
