"""A simulated branching time course."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.special import ndtr

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer
from lrot_sc._core.memory import blocks

_DAYS = (0, 2, 4, 6, 8)
_TYPES = ["stem", "A", "B", "A1", "A2", "B1", "B2"]  # type k branches into 2k + 1 and 2k + 2
_LOG_GROWTH = np.array([0.1, 0.3, -0.05, 0.25, 0.0, 0.0, -0.3])  # a day
_DIMENSIONS = 10
_FIRST_BIAS, _SECOND_BIAS, _VIGOUR, _TIME = range(4)  # the axes that have a meaning
_BRANCHING = {2: _FIRST_BIAS, 6: _SECOND_BIAS}  # on this day cells branch, by their bias on this axis
_DECISION_NOISE = 0.5
_MARKERS = 10


def simulate_time_course(n_cells: int = 2000, *, n_genes: int = 200, seed: int = 0) -> AnnData:
    """Simulate stem cells that branch twice, with known ancestry, growth and fates.

    Each cell descends from a cell of the day before, drawn in proportion to its growth, and inherits its traits. Two of
    those bias the choices of branch, and one adds to the growth rate of the cell's type.

    Parameters
    ----------
    n_cells
        Cells at each of the days 0, 2, 4, 6 and 8.
    n_genes
        At least 50, or 0 for no ``X``. There are ten each of ``proliferation_*``, ``apoptosis_*``, and ``A_driver_*``
        and ``B_driver_*``, which follow the first choice.
    seed
        The random seed.

    Returns
    -------
    Raw counts in ``X``. ``obs`` has ``"day"``, ``"cell_type"``, ``"parent"`` (a cell's name), ``"clone"`` (its ancestor
    on day 0) and ``"growth"`` (a factor a day). ``obsm`` has the true state ``"X_latent"``, a layout ``"X_tree"``, and
    ``"fate"``: the expected share of each final type among a cell's descendants.

    Examples
    --------
    >>> lr.datasets.simulate_time_course(100).obs.head()
    """
    n_cells = check_integer("n_cells", n_cells, at_least=1)
    n_genes = check_integer("n_genes", n_genes, at_least=0)
    if 0 < n_genes < 5 * _MARKERS:
        raise ValueError(f"`n_genes` must be 0 or at least {5 * _MARKERS}, not {n_genes}.")
    rng = np.random.default_rng(seed)
    traits = rng.standard_normal((n_cells, _DIMENSIONS))
    types = np.zeros(n_cells, dtype=int)
    clones = np.arange(n_cells)
    parents = np.full(n_cells, -1)
    days = []
    for step, day in enumerate(_DAYS):
        if step:
            fitness = np.exp((day - _DAYS[step - 1]) * _log_growth(types, traits))
            chosen = rng.choice(n_cells, n_cells, p=fitness / fitness.sum())
            traits = traits[chosen]
            types = types[chosen]
            clones = clones[chosen]
            parents = chosen + (step - 1) * n_cells
        if day in _BRANCHING:
            types = 2 * types + 1 + (traits[:, _BRANCHING[day]] + _DECISION_NOISE * rng.standard_normal(n_cells) < 0)
        days.append((np.full(n_cells, day), types, clones, parents, traits))
    day_of, types, clones, parents, traits = (np.concatenate(column) for column in zip(*days, strict=True))

    names = pd.Index(np.char.add("cell_", np.arange(len(types)).astype(str)).astype(object))
    latent = _states(day_of, types, traits, rng)
    log_growth = _log_growth(types, traits)
    obs = {
        "day": day_of,
        "cell_type": pd.Categorical.from_codes(types, _TYPES).remove_unused_categories(),
        "parent": pd.Categorical.from_codes(parents, names),
        "clone": pd.Categorical(clones),
        "growth": np.exp(log_growth),
    }
    obsm = {
        "X_latent": latent,
        "X_tree": np.column_stack([latent[:, _TIME], latent[:, 0] + 0.45 * latent[:, 1]]),
        "fate": pd.DataFrame(_fates(day_of, types, traits), names, _TYPES[3:]),
    }
    counts, genes = _counts(latent, log_growth, n_genes, rng) if n_genes else (None, None)
    return AnnData(counts, obs=pd.DataFrame(obs, names), var=genes, obsm=obsm)


def _log_growth(types: Array, traits: Array) -> Array:
    return _LOG_GROWTH[types] + 0.1 * traits[:, _VIGOUR]


def _states(days: Array, types: Array, traits: Array, rng: np.random.Generator) -> Array:
    """Return the inherited traits, plus fresh noise, plus the distance gone along the branches taken."""
    states = 0.7 * traits + 0.3 * rng.standard_normal(traits.shape)
    states[:, _TIME] += days
    states[:, 0] += np.array([0, 1, -1, 1, 1, -1, -1])[types] * (1 + 0.5 * days)
    states[:, 1] += np.array([0, 0, 0, 1, -1, 1, -1])[types] * (0.75 * days - 2)
    return states.astype(np.float32)


def _fates(days: Array, types: Array, traits: Array) -> Array:
    """Weigh the chance of each final type by how much a lineage grows on the way there."""
    first, second = (ndtr(traits[:, axis] / _DECISION_NOISE) for axis in _BRANCHING.values())
    first = np.where(types == 0, first, np.isin(types, [1, 3, 4]))
    second = np.where(types < 3, second, np.isin(types, [3, 5]))
    chances = np.column_stack([p * q for p in (first, 1 - first) for q in (second, 1 - second)])
    early, late = _BRANCHING
    as_branch = np.clip(late - days, 0, late - early)
    as_leaf = np.minimum(_DAYS[-1] - days, _DAYS[-1] - late)
    expected = chances * np.exp(np.outer(as_branch, _LOG_GROWTH[[1, 1, 2, 2]]) + np.outer(as_leaf, _LOG_GROWTH[3:]))
    return expected / expected.sum(1, keepdims=True)


def _counts(
    latent: Array, log_growth: Array, n_genes: int, rng: np.random.Generator
) -> tuple[sp.csr_matrix, pd.DataFrame]:
    choice = 1.5 * np.tanh(latent[:, 0] / 2)
    markers = {"proliferation": 2 * log_growth, "apoptosis": -2 * log_growth, "A_driver": choice, "B_driver": -choice}
    n_others = n_genes - _MARKERS * len(markers)
    names = [f"{kind}_{i}" for kind in markers for i in range(_MARKERS)] + [f"gene_{i}" for i in range(n_others)]
    signals = np.column_stack(list(markers.values()))
    loadings = 0.2 * rng.standard_normal((_DIMENSIONS, n_others)) / np.sqrt(latent.std(0) + 0.1)[:, None]
    baseline = rng.normal(1.5, 0.5, n_genes)
    centre = latent.mean(0)
    parts = []
    for rows in blocks(len(latent), 32 * n_genes):
        log_rates = np.hstack([np.repeat(signals[rows], _MARKERS, axis=1), (latent[rows] - centre) @ loadings])
        parts.append(sp.csr_matrix(rng.poisson(np.exp(log_rates + baseline)), dtype=np.float32))
    return sp.vstack(parts, format="csr"), pd.DataFrame(index=names)
