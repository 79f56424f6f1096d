"""A model's inputs as a record."""

from dataclasses import asdict

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.models._inputs import Inputs
from lrot_sc.storage._checksums import edge_summary, feature_checksums, fingerprint, group_checksums
from lrot_sc.storage._record import Record


def record_of(inputs: Inputs, ids: Array) -> Record:
    """Return the record of a problem that is not solved yet."""
    n_groups = len(inputs.groups.labels)
    codes = inputs.codes.astype(np.int32, copy=False)
    arrays = dict(inputs.cell_arrays)
    borrowed = list(inputs.borrowed)
    if inputs.graph is not None:
        arrays["edges"] = edge_summary(inputs.graph, ids)
        borrowed.append("edges")
    sums = {name: group_checksums(values, ids, codes, n_groups) for name, values in arrays.items()}
    checksums = None
    if "features" in borrowed:
        features = arrays["features"]
        is_float32 = features.dtype == np.float32  # then the pass above has computed them already
        checksums = (
            list(map(str, sums["features"][:-1])) if is_float32 else feature_checksums(features, ids, codes, n_groups)
        )
    return Record(
        problem=inputs.model.problem,
        fingerprint=fingerprint(inputs.groups, inputs.cost_model, group_checksums(codes, ids, codes, n_groups), sums),
        arguments=asdict(inputs.model),
        groups=inputs.groups,
        cost_model=inputs.cost_model,
        sizes=inputs.sizes,
        pairs=inputs.pairs,
        cell_arrays=sorted(name for name in arrays if name not in borrowed),
        borrowed=borrowed,
        feature_checksums=checksums,
        arrays=inputs.arrays,
    )
