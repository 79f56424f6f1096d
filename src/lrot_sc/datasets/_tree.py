"""A simulated time course whose tree of states is given."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.validation import check_integer, check_number

_N_FEATURES = 30
# As in a PCA of expression, cells of one state vary most along a few axes, and by 1 along the others.
_SPREADS = np.maximum(2 / np.sqrt(np.arange(1, _N_FEATURES + 1)), 1)


def simulate_tree(
    branches: Mapping[str, Mapping[str, float]],
    n_cells: int = 500,
    *,
    n_times: int = 5,
    step: float = 8.0,
    seed: int = 0,
) -> AnnData:
    """Simulate a course in which each cell type turns into others by the next time, in given shares.

    Parameters
    ----------
    branches
        For each type, the types that it becomes and their shares: ``{"stem": {"A": 0.7, "B": 0.3}}``. The course starts
        from the types that have no parent. A type that is not listed stays as it is, and one with ``{}`` dies out.
    n_cells
        Cells at each time.
    n_times
        The times are 0, 1, and so on.
    step
        How far a type lies from its parent, in standard deviations of the noise.
    seed
        The random seed.

    Returns
    -------
    The features in ``obsm["X_pca"]``, ``"time"`` and ``"cell_type"`` in ``obs``, and the true edges in
    ``uns["edges"]``: the ``"time"`` at which each starts, its ``"source"`` and its ``"target"``.

    Examples
    --------
    >>> lr.datasets.simulate_tree({"stem": {"A": 0.7, "B": 0.3}, "B": {}}, 100, n_times=3).uns["edges"]
    """
    n_cells = check_integer("n_cells", n_cells, at_least=1)
    n_times = check_integer("n_times", n_times, at_least=2)
    step = check_number("step", step, at_least=0)
    rng = np.random.default_rng(seed)

    def moved(centre: Array | float) -> Array:
        direction = rng.normal(size=_N_FEATURES) * _SPREADS
        return centre + step * direction / np.linalg.norm(direction / _SPREADS)

    daughters = {name for parent, names in branches.items() for name in names if name != parent}
    sizes = {name: 1.0 for name in branches if name not in daughters}
    centres = {name: moved(0.0) for name in sizes}
    types, edges = [], []
    for time in range(n_times):
        if not sizes:
            raise ValueError(f"`branches` leaves no cell type at time {time}.")
        types += list(rng.choice(list(sizes), n_cells, p=shares(np.array(list(sizes.values())), 0)))
        parents, sizes = sizes, {}
        for parent, size in parents.items():
            for name, share in branches.get(parent, {parent: 1.0}).items():
                sizes[name] = sizes.get(name, 0) + size * check_number("branches", share, above=0)
                centres.setdefault(name, moved(centres[parent]))
                edges.append((time, parent, name))

    features = np.stack([centres[name] for name in types]) + rng.normal(size=(len(types), _N_FEATURES)) * _SPREADS
    obs = pd.DataFrame({"time": np.repeat(np.arange(n_times), n_cells), "cell_type": pd.Categorical(types)})
    table = pd.DataFrame(edges, columns=["time", "source", "target"]).query("time < @n_times - 1")
    return AnnData(obs=obs.rename(index=str), obsm={"X_pca": features.astype(np.float32)}, uns={"edges": table})
