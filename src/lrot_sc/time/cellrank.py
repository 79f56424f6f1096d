"""The export to CellRank. Importing this module needs the `cellrank` extra."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from cellrank.kernels import RealTimeKernel

from lrot_sc._utils.arrays import global_seed_kept
from lrot_sc._utils.validation import check_integer
from lrot_sc.base.new_cells import neighbor_weights
from lrot_sc.io.fields import basis_key
from lrot_sc.io.results import Results
from lrot_sc.io.store import Change, commit
from lrot_sc.ot.sampling import sample_transition_matrix

# CellRank's own default for the moves within the last time.
_N_NEIGHBORS = 30


class CourseKernel(RealTimeKernel):
    """A `RealTimeKernel` that can draw its own streams."""

    def plot_projection(self, basis: str = "umap", *args: Any, connectivities: Any = None, **kwargs: Any) -> Any:
        """Draw the streams as CellRank does.

        CellRank follows a cell's transitions only to its `connectivities`, and subtracts the mean direction to those.
        Descendants need not be neighbours, so by default these are the cell's descendants and its neighbours.
        """
        if connectivities is None:
            points = np.asarray(self.adata.obsm[basis_key(self.adata, basis)])
            connectivities = neighbor_weights(points, points, _N_NEIGHBORS) + self.transition_matrix
        return super().plot_projection(basis, *args, connectivities=connectivities, **kwargs)


def real_time_kernel(results: Results[Any], n_partners: int, seed: int) -> CourseKernel:
    """Return the kernel. CellRank finds the last time by sorting, so it gets numbers in place of the labels."""
    count = check_integer("n_partners", n_partners, at_least=1)
    adata = results.adata
    labels = results.groups.labels
    rng = np.random.default_rng(seed)
    couplings = {
        (step, step + 1): sample_transition_matrix(results.chain(results.route(*pair)).operator, count, rng)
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
        kernel = CourseKernel(adata, time_key=key, couplings=couplings)
        # scanpy's default method would first spend a minute compiling UMAP.
        neighbors = {
            "method": "gauss",
            "use_rep": results.key_of("features"),
            "n_neighbors": min(_N_NEIGHBORS, n_last),
        }
        with global_seed_kept():
            return kernel.compute_transition_matrix(
                threshold=None, self_transitions="connectivities", conn_kwargs=neighbors
            )
    except BaseException:
        commit([Change(adata, "obs", key, before)])
        raise
