"""The most stable clusters of a graph, by modularity."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.docstrings import documented
from lrot_sc.methods._base import Details, Fit, Method
from lrot_sc.methods._block_model import BlockModel, partition
from lrot_sc.prepare._kinds.graph import GraphData
from lrot_sc.solvers._partition.solve import Clusters
from lrot_sc.storage._groups import Pair


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Communities(Method):
    r"""Groups of nodes with more edges inside than their degrees would give by chance.

    With the number open, the labels :math:`c` maximise the modularity

    .. math::

        \sum_{ij} \left( A_{ij} - \gamma \frac{d_i d_j}{2m} \right) [c_i = c_j],

    by moves of nodes and groups of nodes, as in the Leiden algorithm. This is no transport. Real groups come out alike
    from every start, so the result is the majority of several runs, and a node's shares come from as many on resampled
    edges. A GPU moves many nodes at once, so its runs are not the CPU's. With the number given, it is a
    :class:`BlockModel` of the graph alone.

    It fails on a continuum, which it cuts all the same. A check says so.

    Parameters
    ----------
    n_clusters
        The most clusters.
    resolution
        :math:`\gamma`. By default the one of six, from 0.15 to 0.65, at which the runs agree best for their number of
        clusters.
    n_runs
        At each resolution.
    least_share
        A group with a smaller share of the edges joins a larger one. Lower it to keep rarer types.
    neighbor_share
        The part of a node's shares that is its neighbours', so that one at a boundary is less sure. Below a half, they
        do not overrule a node that the model is sure of.

    Examples
    --------
    >>> lr.methods.Communities(n_clusters=4)
    """

    n_clusters: int | None = None
    resolution: float | None = None
    n_runs: int = 16
    least_share: float = 0.002
    neighbor_share: float = 0.4

    _problems: ClassVar[tuple[str, ...]] = ("GraphPartitionProblem",)

    def _checked(self) -> dict[str, Any]:
        checked = self._as_block_model()
        return {name: getattr(checked, name) for name in ("n_clusters", "resolution", "seed")} | {
            "n_runs": check_integer("n_runs", self.n_runs, at_least=2),
            "least_share": check_number("least_share", self.least_share, above=0, at_most=1),
            "neighbor_share": check_number("neighbor_share", self.neighbor_share, at_least=0, at_most=1),
        }

    def _as_block_model(self) -> BlockModel:
        return BlockModel(n_clusters=self.n_clusters, resolution=self.resolution, seed=self.seed)

    def _run(self, data: GraphData, pair: Pair, device: torch.device) -> Fit:
        clusters = Clusters(
            self.n_clusters, self.resolution, BlockModel.temperature, self.n_runs, self.least_share, self.neighbor_share
        )
        solved = partition(replace(data, features=None), self._as_block_model()._options(device, 1.0), clusters)
        if "resolution" not in solved.details:
            return Fit(solved, self)
        return Fit(solved, replace(self, resolution=float(solved.details["resolution"][0])))

    def _columns(self, details: Details) -> dict[str, Any]:
        return {name: details[name][0] for name in ("resolution", "stability") if name in details}
