"""A simulated lineage whose ancestors are known, and whose fates converge."""

from itertools import pairwise

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer, check_number

_FEATURES = 10
# The founders' places on the first two features, early and late. The first two end in one fate, and so do the others.
_EARLY = np.array([[-3, -1], [-3, 1], [3, -1], [3, 1]])
_LATE = np.array([[-6, 0], [-6, 0], [6, 0], [6, 0]])


def simulate_lineage(
    n_cells: int = 300,
    *,
    noise: float = 1.5,
    n_sites: int = 30,
    edit_rate: float = 0.6,
    missing: float = 0.1,
    seed: int = 0,
) -> AnnData:
    """Simulate four founders' descendants at two times. Each early cell leaves two late ones.

    Two early types become each late type, so expression hardly shows which a late cell came from. Its relatives do.

    Parameters
    ----------
    n_cells
        The number of early cells.
    noise
        That of a measurement, where a lineage drifts by 1 in a unit of time.
    n_sites, edit_rate, missing
        The sites of a barcode, the rate at which each is edited, and the share of them that is not read.
    seed
        For the random numbers.

    Returns
    -------
    An AnnData with the features in ``.X``. ``obs`` has ``"day"``, ``"cell_type"``, the ``"founder"``, and each late
    cell's ``"ancestor"``. ``uns["tree"]`` is a Newick text, and ``obsm["barcodes"]`` holds edits, with -1 for missing.

    Examples
    --------
    >>> adata = lr.datasets.simulate_lineage()
    """
    n = check_integer("n_cells", n_cells, at_least=len(_EARLY))
    n_sites = check_integer("n_sites", n_sites, at_least=1)
    check_number("noise", noise, at_least=0)
    check_number("edit_rate", edit_rate, at_least=0)
    check_number("missing", missing, at_least=0, at_most=1)
    rng = np.random.default_rng(seed)
    states = np.zeros((3 * n, _FEATURES))
    barcodes = np.zeros((3 * n, n_sites), dtype=int)

    def grown(state: Array, barcode: Array, time: float) -> tuple[Array, Array]:
        is_edited = (barcode == 0) & (rng.random(n_sites) < -np.expm1(-edit_rate * time))
        drifted = state + time**0.5 * rng.normal(size=_FEATURES)
        return drifted, np.where(is_edited, rng.integers(1, 20, n_sites), barcode)

    def clade(first: int, end: int, state: Array, barcode: Array, left: float) -> str:
        """Grow the early cells from `first` to `end` in the time that is `left`, and return their Newick text."""
        time = left if end - first == 1 else left * rng.uniform(0.2, 0.5)
        state, barcode = grown(state, barcode, time)
        if end - first > 1:
            middle = first + int(np.clip(rng.binomial(end - first, rng.uniform(0.25, 0.75)), 1, end - first - 1))
            halves = (clade(*ends, state, barcode, left - time) for ends in ((first, middle), (middle, end)))
            return f"({','.join(halves)}):{time:.5g}"
        states[first], barcodes[first] = state, barcode
        for child in (n + first, 2 * n + first):
            states[child], barcodes[child] = grown(state, barcode, 0.2)
        return f"(cell{n + first}:0.2,cell{2 * n + first}:0.2)cell{first}:{time:.5g}"

    founders = np.arange(n) * len(_EARLY) // n
    bounds = np.searchsorted(founders, np.arange(len(_EARLY) + 1))
    clades = [clade(first, end, np.zeros(_FEATURES), np.zeros(n_sites, int), 1.0) for first, end in pairwise(bounds)]
    states[:, :2] += np.r_[_EARLY[founders], _LATE[founders], _LATE[founders]]
    states += noise * rng.normal(size=states.shape)
    barcodes[rng.random(barcodes.shape) < missing] = -1
    obs = pd.DataFrame(index=[f"cell{cell}" for cell in range(3 * n)])
    obs["day"] = np.repeat([0, 1], [n, 2 * n])
    obs["cell_type"] = pd.Categorical.from_codes(
        np.r_[founders, np.tile(4 + founders // 2, 2)], ["A1", "A2", "B1", "B2", "A", "B"]
    )
    obs["founder"] = pd.Categorical.from_codes(np.tile(founders, 3), ["A1", "A2", "B1", "B2"])
    obs["ancestor"] = pd.Categorical.from_codes(np.r_[np.full(n, -1), np.arange(n), np.arange(n)], obs.index[:n])
    return AnnData(states.astype(np.float32), obs, obsm={"barcodes": barcodes}, uns={"tree": f"({','.join(clades)});"})
