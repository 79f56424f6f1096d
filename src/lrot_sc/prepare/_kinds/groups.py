"""What all groups within one AnnData have: weights and features."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.prepare._annotations import read_batches, samples_of
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._comparable import read_comparable_features
from lrot_sc.prepare._data import Data, readings
from lrot_sc.prepare._genes import match_genes
from lrot_sc.prepare._values import checked_kinds
from lrot_sc.prepare._weights import read_weights
from lrot_sc.storage._groups import Groups, Pair


def read_groups(
    arguments: Arguments, adata: AnnData, groups: Groups, codes: Array, pairs: list[Pair], batch_key: str | None = None
) -> Data:
    """Return data of the arguments' kind, with its weights and features."""
    a, b = (
        None if key is None else read_weights(adata, key, groups, codes, (pair[side] for pair in pairs))[:, None]
        for side, key in enumerate((arguments.a, arguments.b))
    )
    held_out = None
    columns = None
    if arguments.held_out_genes is not None:
        found = match_genes(adata, arguments.held_out_genes, "held-out genes")
        held_out = list(found)
        columns = np.concatenate(list(found.values()))
    paired_codes = np.where(np.isin(codes, pairs), codes, -1)
    stated = checked_kinds(arguments.values, 1)
    samples = paired_codes if batch_key is None else samples_of(paired_codes, read_batches(adata, batch_key))
    features = read_comparable_features(
        adata,
        arguments.joint_attr,
        groups,
        paired_codes,
        samples,
        arguments.difference,
        n_comps=arguments.n_comps,
        held_out=columns,
        stated=stated,
        lazy=arguments.streams,
    )
    joint_attr = features.location.as_argument()
    return arguments.data_type(
        arguments=replace(arguments, joint_attr=joint_attr, n_comps=int(arguments.n_comps), held_out_genes=held_out),
        groups=groups,
        codes=codes,
        pairs=pairs,
        a=a,
        b=b,
        features=features.values,
        values=readings([features.kind]),
        projection=features.projection,
        borrows_features=features.projection is None,
    )
