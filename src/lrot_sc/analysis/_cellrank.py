"""Hands a time course to CellRank."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.checks import check_integer
from lrot_sc._core.optional import require
from lrot_sc._core.random import global_seed_kept
from lrot_sc.couplings._plans.draws import sampled_rows
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import Change, commit

# CellRank's own default for the moves within the last time.
_NEIGHBORS = 30


def real_time_kernel(results: Results[Any], n_partners: int, seed: int) -> Any:
    """Return the kernel. CellRank finds the last time by sorting, so it gets numbers in place of the labels."""
    count = check_integer("n_partners", n_partners, at_least=1)
    cellrank = require("cellrank", extra="cellrank")
    adata = results.adata
    labels = results.groups.labels
    rng = np.random.default_rng(seed)
    couplings = {
        (step, step + 1): sampled_rows(results.chain(results.route(*pair)).operator, count, rng)
        for step, pair in enumerate(pairwise(labels))
    }
    codes = results.codes()
    n_last = len(results.features(len(labels) - 1))  # which also checks that the features are those solved on
    if not adata.obs_names.is_unique:
        raise ValueError(
            "CellRank needs unique cell names. Call `adata.obs_names_make_unique()`; the plans stay valid."
        )
    if adata.X is None:
        raise ValueError("CellRank's estimators need `adata.X`. An empty sparse matrix will do.")
    if (codes < 0).any():
        raise ValueError(
            "CellRank needs a time for every cell. Drop the others, and reload the problem with `from_adata`."
        )
    key = f"{results.store.key}_step"
    before = adata.obs.get(key)
    commit([Change(adata, "obs", key, pd.Categorical(codes))])
    try:
        kernel = cellrank.kernels.RealTimeKernel(adata, time_key=key, couplings=couplings)
        # scanpy's default method would first spend a minute compiling UMAP.
        neighbors = {"method": "gauss", "use_rep": results.key_of("features"), "n_neighbors": min(_NEIGHBORS, n_last)}
        with global_seed_kept():
            return kernel.compute_transition_matrix(
                threshold=None, self_transitions="connectivities", conn_kwargs=neighbors
            )
    except BaseException:
        commit([Change(adata, "obs", key, before)])
        raise
