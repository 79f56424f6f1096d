"""What the models of two AnnData objects share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import on_host
from lrot_sc.models._base import Model
from lrot_sc.models._inputs import Inputs, kinds_to_store
from lrot_sc.models._technologies import comparable_arrays, unshared_components
from lrot_sc.prepare._shared import Shared
from lrot_sc.prepare._weights import read_weights
from lrot_sc.storage._groups import Groups, Label


def paired_inputs(
    model: Model, objects: Sequence[AnnData], names: list[Label], own: Sequence[Array], shared: Array | None
) -> Inputs:
    """Join the sides' arrays. Each side's own features are padded with zeros to one width."""
    sizes = [adata.n_obs for adata in objects]
    groups = Groups("side", names)
    widths = [part.shape[1] for part in own]
    arrays = {"own": np.concatenate([np.pad(part, ((0, 0), (0, max(widths) - part.shape[1]))) for part in own])}
    if shared is not None:
        arrays["features"] = shared
    for side, key in enumerate((model.a, model.b)):
        if key is not None:
            parts = [np.zeros(size) for size in sizes]
            parts[side] = read_weights(objects[side], key, groups, np.full(sizes[side], side), [side])
            arrays["ab"[side]] = np.concatenate(parts)[:, None]
    codes = np.repeat([0, 1], sizes)
    return Inputs(model, groups, codes, [(0, 1)], arrays, (), {"widths": np.array(widths)}, {"widths": widths})


def own_features(inputs: Inputs, side: int) -> Array:
    """Return a side's own features, without their padding."""
    return inputs.of("own", side)[:, : inputs.arrays["widths"][side]]


def shared_inputs(inputs: Inputs, shared: Shared, batches: Array) -> Inputs:
    """Add what soft matching needs. `batches` numbers the targets' sections."""
    with on_host():
        arrays = comparable_arrays(shared, batches, inputs.model.n_comps)
        if shared.unshared is not None:
            components = unshared_components(shared.unshared, (inputs.model.n_comps + 1) // 2)
            arrays["unshared"] = np.pad(components, ((0, inputs.sizes[1]), (0, 0)))
    if batches.any():
        arrays["batches"] = np.pad(batches, (inputs.sizes[0], 0))[:, None].astype(np.int32)
    return replace(inputs, arrays=inputs.arrays | kinds_to_store(shared.kinds)).extended(arrays, {})
