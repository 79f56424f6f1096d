"""Simulated serial sections."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer, check_number

_SIZE = 1000.0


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
    """Simulate sections of one tissue, each cut at another place, turned, shifted and with a batch effect.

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
        In the whole tissue.
    seed
        The random seed.

    Returns
    -------
    ``obs`` has ``"section"``, ``"domain"`` and ``"cell_type"``. ``X`` has the features. ``obsm["spatial"]`` is what was
    measured, and ``obsm["spatial_true"]`` the place in the tissue, which is also the frame of the first section.
    ``uns["poses"]`` has, for each section, the homogeneous matrix that undoes its turn and shift.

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
        features = (features * rng.uniform(0.85, 1.15, n_features) + 0.5 * rng.standard_normal(n_features)).astype(
            np.float32
        )
        measured = true
        if section:
            turn = special_ortho_group.rvs(dimensions, random_state=rng)
            shift = rng.uniform(-2, 2, dimensions)
            measured = (
                true + warp / dimensions**0.5 * _smooth_field(dimensions, dimensions, 3, rng)(true) - shift
            ) @ turn
            poses[section, :-1] = np.c_[turn, _SIZE * shift]
        parts.append((features, _SIZE * measured, _SIZE * true, domains, types))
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
    waves = frequency / 2**0.5 * rng.standard_normal((dimensions, 40))
    phases = rng.uniform(0, 2 * np.pi, 40)
    amplitudes = (rng.standard_normal((40, outputs)) / 20**0.5).astype(np.float32)
    return lambda points: np.cos(points @ waves + phases, dtype=np.float32) @ amplitudes
