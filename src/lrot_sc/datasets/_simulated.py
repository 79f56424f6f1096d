"""Simulated time courses, lineages and sections, with their truth."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy.special import ndtr

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.validation import check_integer, check_number

# The time course.
_DAYS = (0, 2, 4, 6, 8)
_TYPES = ["stem", "A", "B", "A1", "A2", "B1", "B2"]  # type k branches into 2k + 1 and 2k + 2
_LOG_GROWTH = np.array([0.1, 0.3, -0.05, 0.25, 0.0, 0.0, -0.3])  # per day, for each type
_N_TRAITS = 10
_FIRST_BIAS, _SECOND_BIAS, _VIGOUR, _TIME = range(4)  # the axes that have a meaning
_BRANCHING = {2: _FIRST_BIAS, 6: _SECOND_BIAS}  # on this day cells branch, by their bias on this axis
_DECISION_NOISE = 0.5
_N_MARKERS = 10  # genes of each kind

# The lineage.
_N_LINEAGE_FEATURES = 10
# The founders' places on the first two features, early and late. The first two end in one fate, and so do the others.
_EARLY = np.array([[-3, -1], [-3, 1], [3, -1], [3, 1]])
_LATE = np.array([[-6, 0], [-6, 0], [6, 0], [6, 0]])
_LATE_BRANCH = 0.2  # the time from an early cell to its two descendants

# The sections.
_SECTION_WIDTH = 1000.0
_N_WAVES = 40  # in a smooth random field


def simulate_time_course(n_cells: int = 2000, *, n_genes: int = 200, seed: int = 0) -> AnnData:
    """Simulate stem cells that branch twice, with known ancestry, growth and fates.

    Each cell descends from a cell of the day before, drawn in proportion to its growth, and inherits its traits. Two of
    those bias the choices of branch, and one adds to the growth rate of the cell's type.

    Parameters
    ----------
    n_cells
        Cells at each of the days 0, 2, 4, 6 and 8.
    n_genes
        At least 50, or 0 for no ``X``. Ten genes each are named ``proliferation_*``, ``apoptosis_*``, ``A_driver_*``
        and ``B_driver_*``. The drivers rise in the branches A and B.
    seed
        The random seed.

    Returns
    -------
    Raw counts in ``X``. ``obs`` has ``"day"``, ``"cell_type"``, ``"parent"`` (a cell's name), ``"clone"`` (its ancestor
    on day 0) and ``"growth"`` (a factor per day). ``obsm`` has the true state ``"X_latent"``, a layout ``"X_tree"``,
    and ``"fate"``: the expected share of each final type among a cell's descendants.

    Examples
    --------
    >>> lr.datasets.simulate_time_course(100).obs.head()
    """
    n_cells = check_integer("n_cells", n_cells, at_least=1)
    n_genes = check_integer("n_genes", n_genes, at_least=0)
    if 0 < n_genes < 5 * _N_MARKERS:
        raise ValueError(f"`n_genes` must be 0 or at least {5 * _N_MARKERS}, not {n_genes}.")
    rng = np.random.default_rng(seed)
    traits = rng.standard_normal((n_cells, _N_TRAITS))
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
    n_others = n_genes - _N_MARKERS * len(markers)
    names = [f"{kind}_{i}" for kind in markers for i in range(_N_MARKERS)] + [f"gene_{i}" for i in range(n_others)]
    signals = np.column_stack(list(markers.values()))
    loadings = 0.2 * rng.standard_normal((_N_TRAITS, n_others)) / np.sqrt(latent.std(0) + 0.1)[:, None]
    baseline = rng.normal(1.5, 0.5, n_genes)
    centre = latent.mean(0)
    parts = []
    for rows in blocks(len(latent), 32 * n_genes):
        log_rates = np.hstack([np.repeat(signals[rows], _N_MARKERS, axis=1), (latent[rows] - centre) @ loadings])
        parts.append(sp.csr_matrix(rng.poisson(np.exp(log_rates + baseline)), dtype=np.float32))
    return sp.vstack(parts, format="csr"), pd.DataFrame(index=names)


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
        The standard deviation of the measurement noise. A lineage drifts by 1 in a unit of time.
    n_sites, edit_rate, missing
        The number of sites in a barcode, the rate at which each is edited, and the share of them that is not read.
    seed
        The random seed.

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
    states = np.zeros((3 * n, _N_LINEAGE_FEATURES))
    barcodes = np.zeros((3 * n, n_sites), dtype=int)

    def grown(state: Array, barcode: Array, time: float) -> tuple[Array, Array]:
        is_edited = (barcode == 0) & (rng.random(n_sites) < -np.expm1(-edit_rate * time))
        drifted = state + time**0.5 * rng.normal(size=_N_LINEAGE_FEATURES)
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
            states[child], barcodes[child] = grown(state, barcode, _LATE_BRANCH)
        return f"(cell{n + first}:{_LATE_BRANCH},cell{2 * n + first}:{_LATE_BRANCH})cell{first}:{time:.5g}"

    founders = np.arange(n) * len(_EARLY) // n
    bounds = np.searchsorted(founders, np.arange(len(_EARLY) + 1))
    clades = [
        clade(first, end, np.zeros(_N_LINEAGE_FEATURES), np.zeros(n_sites, int), 1.0) for first, end in pairwise(bounds)
    ]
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


def simulate_sections(
    n_cells: Sequence[int] = (2000, 3000),
    *,
    overlap: float = 0.7,
    warp: float = 0.0,
    dimensions: int = 2,
    n_domains: int = 8,
    n_types: int = 12,
    n_features: int = 20,
    seed: int = 0,
) -> AnnData:
    """Simulate sections of one tissue, each cut at another place, rotated, shifted and with a batch effect.

    The tissue has winding domains, each with its own mixture of cell types, and smooth gradients of expression.

    Parameters
    ----------
    n_cells
        The number of cells in each section.
    overlap
        The share of a section's area that the next one has too.
    warp
        The typical smooth displacement in every section but the first, as a share of a section's width.
    dimensions
        2 or 3.
    n_domains, n_types, n_features
        The numbers of domains, cell types and features in the whole tissue.
    seed
        The random seed.

    Returns
    -------
    ``obs`` has ``"section"``, ``"domain"`` and ``"cell_type"``. ``X`` has the features. ``obsm["spatial"]`` is what was
    measured, and ``obsm["spatial_true"]`` the place in the tissue, which is also the frame of the first section.
    ``uns["poses"]`` has, for each section, the homogeneous matrix that undoes its rotation and shift.

    Examples
    --------
    >>> lr.datasets.simulate_sections((200, 200, 200), overlap=0.9)
    """
    from scipy.stats import special_ortho_group

    sizes = [check_integer("n_cells", size, at_least=1) for size in n_cells]
    overlap = check_number("overlap", overlap, above=0, at_most=1)
    warp = check_number("warp", warp, at_least=0)
    n_domains = check_integer("n_domains", n_domains, at_least=1)
    n_types = check_integer("n_types", n_types, at_least=1)
    n_features = check_integer("n_features", n_features, at_least=1)
    if dimensions not in (2, 3) or len(sizes) < 2:
        raise ValueError("`dimensions` must be 2 or 3, and `n_cells` must list at least two sections.")
    rng = np.random.default_rng(seed)
    regions = _smooth_field(dimensions, n_domains, 7, rng)
    gradients = _smooth_field(dimensions, n_features, 10, rng)
    mixtures = rng.dirichlet([0.3] * n_types, n_domains).cumsum(1)
    profiles = rng.standard_normal((n_types, n_features))
    parts = []
    poses = np.tile(np.eye(dimensions + 1), (len(sizes), 1, 1))
    for section, size in enumerate(sizes):
        true = rng.random((size, dimensions)) + np.eye(dimensions)[0] * section * (1 - overlap)
        domains = regions(true).argmax(1)
        types = (rng.random(size)[:, None] > mixtures[domains, :-1]).sum(1)
        features = profiles[types] + 0.4 * gradients(true) + 0.7 * rng.standard_normal((size, n_features), np.float32)
        batch_scale, batch_shift = rng.uniform(0.85, 1.15, n_features), 0.5 * rng.standard_normal(n_features)
        features = (features * batch_scale + batch_shift).astype(np.float32)
        measured = true
        if section:
            rotation = special_ortho_group.rvs(dimensions, random_state=rng)
            shift = rng.uniform(-2, 2, dimensions)
            displacement = warp / dimensions**0.5 * _smooth_field(dimensions, dimensions, 3, rng)(true)
            measured = (true + displacement - shift) @ rotation
            poses[section, :-1] = np.c_[rotation, _SECTION_WIDTH * shift]
        parts.append((features, _SECTION_WIDTH * measured, _SECTION_WIDTH * true, domains, types))
    features, measured, true, domains, types = (np.concatenate(column) for column in zip(*parts, strict=True))
    labels = {
        "section": (np.repeat(range(len(sizes)), sizes), len(sizes)),
        "domain": (domains, n_domains),
        "cell_type": (types, n_types),
    }
    obs = pd.DataFrame(
        {
            name: pd.Categorical.from_codes(codes, [f"{name[0]}{i}" for i in range(count)])
            for name, (codes, count) in labels.items()
        },
        index=np.arange(len(true)).astype(str),
    )
    return AnnData(features, obs=obs, obsm={"spatial": measured, "spatial_true": true}, uns={"poses": poses})


def _smooth_field(
    dimensions: int, outputs: int, frequency: float, rng: np.random.Generator
) -> Callable[[Array], Array]:
    """Return a random sum of waves with unit variance."""
    waves = frequency / 2**0.5 * rng.standard_normal((dimensions, _N_WAVES))
    phases = rng.uniform(0, 2 * np.pi, _N_WAVES)
    amplitudes = (rng.standard_normal((_N_WAVES, outputs)) / (_N_WAVES / 2) ** 0.5).astype(np.float32)
    return lambda points: np.cos(points @ waves + phases, dtype=np.float32) @ amplitudes
