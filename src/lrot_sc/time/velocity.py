"""Each cell's expected displacement, in the features or in an embedding.

A blurred plan puts the mean of a cell's descendants nearer to the middle of the data, even if nothing moves. Arrows
from the cell to that mean would all point inwards, as if mature cells went back to being progenitors. So an arrow
starts where the same blur would put the cell within its own time. A step forwards and back blurs twice, and the blur of
one step is the square root of that round trip. Under a plan without blur, the arrow starts at the cell itself.
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from lrot_sc._utils.arrays import Array
from lrot_sc.io.data import corrected_features
from lrot_sc.io.features import read_embedding
from lrot_sc.io.fields import basis_key
from lrot_sc.io.groups import pairs_to_next
from lrot_sc.io.results import Results, stored_data
from lrot_sc.io.store import Change, check_key, commit
from lrot_sc.ot.coupling import Coupling, is_unmatched

# The square root is a polynomial of this degree in the round trip. Its error is then below 3% of a cell's offset.
_DEGREE = 10


def velocity(results: Results[Any], basis: str | None, key_added: str | None) -> Array:
    """Return, for all cells, the displacement per unit of time."""
    adata, groups = results.adata, results.groups
    if key_added is not None and check_key("key_added", key_added) in adata.layers:
        raise ValueError(
            f"`adata.layers[{key_added!r}]` holds an RNA velocity, whose arrows would be overwritten. Choose another "
            "`key_added`."
        )
    used = np.unique(results.pairs).tolist()
    if basis is None:
        data = stored_data(results, used)
        places = {group: np.asarray(corrected_features(data, group)) for group in used}
    else:
        embedding = read_embedding(adata, basis_key(adata, basis), np.isin(results.codes(), used))
        places = {group: embedding[results.rows(group)] for group in used}

    arrows = np.full((adata.n_obs, places[used[0]].shape[1]), np.nan, np.float32)
    for source, target in pairs_to_next(results.pairs):
        plan = results.plan((source, target))
        origin = places[source].mean(0, dtype=np.float64)
        sent = plan.marginals[0]
        displacements = _means(plan, places[target] - origin) - _blurred(plan, places[source] - origin)
        displacements[is_unmatched(sent, results.weights(source, 0)) | (sent == 0)] = np.nan
        arrows[results.rows(source)] = displacements / (1 if groups.times is None else groups.gap((source, target)))
    if key_added is not None:
        name = "features" if basis is None else basis.removeprefix("X_")
        commit([Change(adata, "obsm", f"{key_added}_{name}", arrows.copy())])
    return arrows


def _means(plan: Coupling, values: Array) -> Array:
    """Return each source's mean over its targets; 0 if it has none."""
    sent = plan.marginals[0].astype(np.float64)
    return plan.pull(values) / np.where(sent > 0, sent, np.inf)[:, None]


def _blurred(plan: Coupling, places: Array) -> Array:
    """Apply the square root of the round trip, as a Chebyshev series that is exact at the eigenvalues 0 and 1."""
    nodes = chebyshev.chebpts2(_DEGREE + 1)
    coefficients = chebyshev.chebfit(nodes, np.sqrt((nodes + 1) / 2), _DEGREE)
    backwards = plan.T

    def step(values: Array) -> Array:
        # The series is over [-1, 1], and the eigenvalues are in [0, 1].
        return 2 * _means(plan, _means(backwards, values)) - values

    previous, current = places, step(places)
    total = coefficients[0] * previous + coefficients[1] * current
    for coefficient in coefficients[2:]:
        previous, current = current, 2 * step(current) - previous
        total += coefficient * current
    return total
