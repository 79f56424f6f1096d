"""What can be asked of any problem whose groups are time points."""

from __future__ import annotations

from typing import Any

from lrot_sc.prepare._groups import read_times
from lrot_sc.prepare._pairs import time_pairs
from lrot_sc.problems._grouped import GroupedProblem
from lrot_sc.problems._inputs import Inputs


class TimeCourse(GroupedProblem):
    """Pairs lead from an earlier time to a later one."""

    def _read(self, **arguments: Any) -> Inputs:
        groups, codes = read_times(self.adata, arguments["time_key"])
        pairs = time_pairs(groups, arguments["policy"], arguments["subset"])
        if arguments["subset"] is not None:
            arguments["subset"] = [[groups.labels[group] for group in pair] for pair in pairs]
        return Inputs.read(self.adata, groups, codes, pairs, arguments)
