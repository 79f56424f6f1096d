"""The checks between two objects."""

from collections.abc import Iterator

import numpy as np
import torch
from torch.nn.functional import normalize

from lrot_sc._utils.arrays import sampled_rows
from lrot_sc._utils.sizes import LEAST_CELLS
from lrot_sc.base.checks import Case, Check
from lrot_sc.base.labels import is_foreign
from lrot_sc.mapping.matching import correlations
from lrot_sc.mapping.methods import NEAR_TIE

# Unrelated tissues share a little, through genes that all cells use. In six such pairs it was at most 0.09, and in ten
# pairs of one tissue at least 0.22.
_UNRELATED = 0.13


def mapping_checks(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data = case.data
    details = case.results.stored((0, 1)).arrays
    if "runner_up_score" in details:
        score = float(details["runner_up_score"][0])
        advice = "The shapes alone do not tell some clusters apart. Check with markers, or give shared features."
        yield Check("signal: no other matching gains as much as the best", score, NEAR_TIE, score < NEAR_TIE, advice)
    if data.held is None or min(data.sizes) < LEAST_CELLS:
        return

    rows = [data.rows(side)[sampled_rows(data.sizes[side], 2000)] for side in (0, 1)]
    held, seen = ([torch.from_numpy(values[own]).to(case.device) for own in rows] for values in (data.held, data.trial))
    if "held_out_score" in details:
        score = float(details["held_out_score"][0])
        chance = 3 / np.sqrt(min(data.sizes[1], 1000) * held[0].shape[1])
        advice = (
            "That is expected if the target holds one kind of cell. Otherwise check that both objects are of one "
            "tissue, and that their genes are named alike."
        )
        yield Check(
            "signal: held-out genes are predicted, with this correlation", score, chance, score > chance, advice
        )

    if data.arguments.joint_attr["attr"] != "obsm":
        patterns = [
            normalize(genes - genes.mean(0), dim=0).T @ (axes - axes.mean(0))
            for genes, axes in zip(held, seen, strict=True)
        ]
        agreement = float(correlations(*(own.reshape(-1, 1) for own in patterns))[0])
        advice = "Genes go together in other ways in the two objects. The reference is probably of another tissue."
        name = "signal: genes go together alike on both sides, more than in unrelated tissues"
        yield Check(name, agreement, _UNRELATED, agreement > _UNRELATED, advice)

    unknown = float(is_foreign(*(data.matched[own[::2]] for own in rows)).mean())
    advice = "Many targets are like no source. See `unknown` in `transfer_labels`, and find a fuller reference."
    yield Check("coverage: few targets are of an unknown kind", unknown, 0.25, unknown <= 0.25, advice)
