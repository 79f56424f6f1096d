"""Turns votes for labels into probabilities.

A vote is as blurred as the plan that it came through, and it favours frequent labels. Cells whose label is known show
by how much. This is temperature scaling (Guo et al. 2017), with a second number for the labels' frequencies:

    p(label) is proportional to (vote + a little) ** power * frequency ** tilt.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Labels that never mix would drive the power to infinity.
_MOST_POWER = 6.0


class Calibration(NamedTuple):
    """The two numbers, and the labels' frequencies among the cells that voted."""

    power: float
    tilt: float
    frequencies: Tensor

    def __call__(self, votes: Tensor) -> Tensor:
        """Return each row's probabilities. A label of frequency 0 gets none."""
        logs = _log_terms(votes, self.frequencies)
        logits = self.power * logs[0] + self.tilt * logs[1]
        return logits.masked_fill(self.frequencies == 0, -torch.inf).softmax(1)


def fit_calibration(votes: Tensor, truth: Tensor, frequencies: Tensor) -> Calibration:
    """Return the calibration under which the `truth` is likeliest. It has a code for each row of `votes`.

    A cell must not have voted for itself. The likelihood is concave, so a grid finds its top, without a wait for the
    device at each step.
    """
    by_votes, by_frequency = _log_terms(votes, frequencies)
    powers = _MOST_POWER ** torch.linspace(-1, 1, 25, dtype=votes.dtype, device=votes.device)
    tilts = torch.linspace(-1, 0.5, 7, dtype=votes.dtype, device=votes.device)
    # One pretended mistake, and a pull towards no tilt, keep a few faultless cells from claiming certainty.
    targets = (
        torch.zeros_like(votes).scatter_(1, truth[:, None], 1).lerp(frequencies.expand_as(votes), 1 / (len(votes) + 1))
    )
    scores = torch.stack(
        [
            ((power * (by_votes + tilts[:, None, None] * by_frequency)).log_softmax(2) * targets).sum((1, 2))
            for power in powers
        ]
    )
    row, column = divmod(int((scores - 4 * tilts.square()).argmax()), len(tilts))
    return Calibration(float(powers[row]), float(powers[row] * tilts[column]), frequencies)


def _log_terms(votes: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """Split a tenth of a vote by the frequencies: a label with no vote is unlikely, but not impossible."""
    frequencies = frequencies.clamp(min=1e-30)
    shares = votes / votes.sum(1, keepdim=True).clamp(min=1e-30)
    return (shares + frequencies / 10).log(), frequencies.log()
