"""Hands a time course to CellRank."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.optional import require
from lrot_sc.couplings._draws import sampled_rows
from lrot_sc.problems._routes import RoutedProblem
from lrot_sc.storage._transaction import Change, commit


def real_time_kernel(problem: RoutedProblem, count: int, seed: int) -> Any:
    """Return the kernel. CellRank finds the last time by sorting, so it gets numbers in place of the labels."""
    cellrank, adata, labels = require("cellrank", extra="cellrank"), problem.adata, problem._groups.labels
    rng = np.random.default_rng(seed)
    couplings = {
        (step, step + 1): sampled_rows(problem[pair], count, rng) for step, pair in enumerate(pairwise(labels))
    }
    codes = np.asarray(problem._store.cell_array("cells"))[:, 0]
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
    key, before = f"{problem._store.key}_step", adata.obs.get(f"{problem._store.key}_step")
    commit([Change(adata, "obs", key, pd.Categorical(codes))])
    try:
        kernel = cellrank.kernels.RealTimeKernel(adata, time_key=key, couplings=couplings)
        # scanpy's default method would first spend a minute compiling UMAP.
        neighbors = {
            "method": "gauss",
            "use_rep": problem._features_key(),
            "n_neighbors": min(30, int((codes == codes.max()).sum())),
        }
        return kernel.compute_transition_matrix(
            threshold=None, self_transitions="connectivities", conn_kwargs=neighbors
        )
    except BaseException:
        commit([Change(adata, "obs", key, before)])
        raise
