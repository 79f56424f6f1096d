"""The checks of a problem between two objects."""

from collections.abc import Iterator

import numpy as np
import torch
from torch.nn.functional import normalize

from lrot_sc._utils.arrays import sampled_rows
from lrot_sc._utils.sizes import MIN_CELLS, PAIRED_CELLS, PROBED_CELLS
from lrot_sc.base.checks import Check, SolvedProblem, plan_stability
from lrot_sc.base.labels import is_novel
from lrot_sc.io.store import ChangedError
from lrot_sc.mapping.matching import correlations
from lrot_sc.mapping.methods import NEAR_TIE, GromovWasserstein, Mixture

# The held-out genes' mean correlation must be this many standard errors above 0.
_SIGNIFICANCE = 3
# Unrelated tissues share some co-expression, through genes that all cells use. In six such pairs its correlation was at
# most 0.09, and in ten pairs of one tissue at least 0.22.
_UNRELATED_CORRELATION = 0.13
# A reference fails its purpose if more than this share of the targets is like none of its cells.
_MAX_UNKNOWN = 0.25
# Normalising the counts, and undoing that, changes a cell's total by less than this share.
_ROUNDING = 1e-3


def mapping_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data, method = case.data, case.method
    details = case.results.stored((0, 1)).arrays
    if isinstance(method, GromovWasserstein) and method.alpha:
        score = float(details["runner_up_score"][0])
        advice = "The shapes alone do not tell some clusters apart. Check with markers, or give shared features."
        yield Check("signal: no other matching gains as much as the best", score, NEAR_TIE, score < NEAR_TIE, advice)
    if data.held is None or min(data.sizes) < MIN_CELLS:
        return

    if isinstance(method, Mixture):
        score = float(details["held_out_score"][0])
        chance = _SIGNIFICANCE / np.sqrt(min(data.sizes[1], PROBED_CELLS) * data.held.shape[1])
        advice = (
            "That is expected if the target holds one kind of cell. Otherwise check that both objects are of one "
            "tissue, and that their genes are named alike."
        )
        yield Check(
            "signal: held-out genes are predicted, with this correlation", score, chance, score > chance, advice
        )

    samples = [data.rows(side)[sampled_rows(data.sizes[side], PAIRED_CELLS)] for side in (0, 1)]
    if data.arguments.joint_attr["attr"] != "obsm":
        # On each side, how the held-out genes vary along the principal components of the others.
        loadings = []
        for rows in samples:
            genes, components = (torch.from_numpy(values[rows]).to(case.device) for values in (data.held, data.trial))
            covariances = normalize(genes - genes.mean(0), dim=0).T @ (components - components.mean(0))
            loadings.append(covariances.reshape(-1, 1))
        agreement = float(correlations(*loadings)[0])
        advice = "Genes go together in other ways in the two objects. The reference is probably of another tissue."
        name = "signal: genes go together alike on both sides, more than in unrelated tissues"
        yield Check(name, agreement, _UNRELATED_CORRELATION, agreement > _UNRELATED_CORRELATION, advice)

    # Half of each sample is enough to estimate a share.
    unknown = float(is_novel(*(data.matched[rows[::2]] for rows in samples)).mean())
    advice = "Many targets are like no source. See `unknown` in `transfer_labels`, and find a fuller reference."
    yield Check("coverage: few targets are of an unknown kind", unknown, _MAX_UNKNOWN, unknown <= _MAX_UNKNOWN, advice)


def mapping_stability(case: SolvedProblem) -> Iterator[Check]:
    """Solve again on a sample. A reloaded mapping reads its input anew, which must be what was solved."""
    if case.results.has("totals"):
        solved = np.concatenate([case.results.cell_array("totals", side) for side in (0, 1)])
        if np.abs(case.data.totals - solved).max() > _ROUNDING * np.abs(solved).max():
            raise ChangedError(
                "The shared features have changed since solving. Put them back, or prepare and solve again."
            )
    yield from plan_stability(case)
