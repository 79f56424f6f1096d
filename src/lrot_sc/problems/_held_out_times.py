"""The leave-one-time-out check."""

import numpy as np
import pandas as pd

from lrot_sc.analysis._interpolation import COMPARED_CELLS, interpolate, wasserstein
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.problems._routes import RoutedProblem
from lrot_sc.solvers._options import Options


def distances(problem: RoutedProblem, options: Options, seed: int, *, baselines: bool) -> pd.DataFrame:
    """Return, for each inner time, how far its cells are from their prediction."""
    inputs, rows = problem._current_inputs(), {}
    groups, used = inputs.groups, np.unique(inputs.pairs).tolist()
    if len(used) < 3:
        raise ValueError(
            "Holding a time out needs at least three. For `tune`, give `held_out_genes` to `prepare` instead."
        )
    for before, held, after in zip(used, used[1:], used[2:], strict=False):
        fraction = groups.gap((before, held)) / groups.gap((before, after))
        x, true, y = (inputs.of("features", group) for group in (before, held, after))
        plans = {"interpolated": problem._solve_pair(inputs, (before, after), options)[0]}
        if baselines:
            plans["independent"] = LowRankCoupling(np.ones((len(x), 1)), np.ones((len(y), 1)), [1.0])
        rng = np.random.default_rng(seed)
        guesses = {name: interpolate(plan, x, y, fraction, COMPARED_CELLS, rng)[0] for name, plan in plans.items()}
        guesses |= {"previous": x, "next": y} if baselines else {}
        rows[groups.labels[held]] = {name: wasserstein(true, guess, seed) for name, guess in guesses.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(groups.key)
