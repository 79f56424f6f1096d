"""The leave-one-time-out check."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lrot_sc.analysis._interpolation import COMPARED_CELLS, interpolate, wasserstein
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.problems._inputs import Inputs
from lrot_sc.solvers._options import Options

Triple = tuple[int, int, int]


def triples(inputs: Inputs) -> list[Triple]:
    """Return each inner time between its neighbours."""
    used = np.unique(inputs.pairs).tolist()
    if len(used) < 3:
        raise ValueError(
            "Holding a time out needs at least three. For `tune`, give `held_out_genes` to `prepare` instead."
        )
    return list(zip(used, used[1:], used[2:], strict=False))


def distances(
    solve_pair: Callable[..., Any], inputs: Inputs, times: Triple, options: Options, seed: int, *, baselines: bool
) -> dict[str, float]:
    """Return how far the middle time's cells are from each prediction of them."""
    before, held, after = times
    fraction = inputs.groups.gap((before, held)) / inputs.groups.gap((before, after))
    x, true, y = (np.asarray(inputs.of("features", group)) for group in times)
    plans = {"interpolated": solve_pair(inputs, (before, after), options)[0]}
    if baselines:
        plans["independent"] = LowRankCoupling(np.ones((len(x), 1)), np.ones((len(y), 1)), [1.0])
    rng = np.random.default_rng(seed)
    guesses = {name: interpolate(plan, x, y, fraction, COMPARED_CELLS, rng)[0] for name, plan in plans.items()}
    guesses |= {"previous": x, "next": y} if baselines else {}
    return {name: wasserstein(true, guess, seed) for name, guess in guesses.items()}
