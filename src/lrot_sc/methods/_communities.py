"""The most stable clusters of a graph, by modularity."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.docstrings import documented
from lrot_sc.methods._base import Details, Fit, Method
from lrot_sc.methods._block_model import BlockModel, partition
from lrot_sc.prepare._kinds.graph import GraphData
from lrot_sc.storage._groups import Pair


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Communities(Method):
    """The most stable clusters of a graph, by modularity.

    Parameters
    ----------
    n_clusters
        The most clusters; by default chosen from the data.

    Examples
    --------
    >>> lr.methods.Communities(n_clusters=4)
    """

    n_clusters: int | None = None

    _problems: ClassVar[tuple[str, ...]] = ("GraphPartitionProblem",)

    def _run(self, data: GraphData, pair: Pair, device: torch.device) -> Fit:
        options = BlockModel(n_clusters=self.n_clusters, seed=self.seed)._options(device, 1.0)
        return Fit(partition(replace(data, features=None), replace(options, chosen=("alpha",))), self)

    def _columns(self, details: Details) -> dict[str, Any]:
        return {name: details[name][0] for name in ("resolution", "stability") if name in details}
