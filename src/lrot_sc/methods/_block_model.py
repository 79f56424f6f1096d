"""A graph onto a few unconnected nodes."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.devices import CPU
from lrot_sc._core.docstrings import documented
from lrot_sc.methods._base import Fit, Method
from lrot_sc.prepare._kinds.graph import GraphData
from lrot_sc.solvers import Auto, Solver
from lrot_sc.solvers._options import Options, Rank
from lrot_sc.solvers._partition.block_model import FREE_TAU
from lrot_sc.solvers._partition.solve import Clusters, edges_between, partition_graph
from lrot_sc.solvers._solve import Solved
from lrot_sc.storage._groups import Pair


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class BlockModel(Method):
    r"""Semi-relaxed Gromov-Wasserstein from a graph onto a few nodes, whose masses are learnt.

    The plan :math:`P` from the nodes to the clusters, and the clusters' own graph :math:`B`, minimise

    .. math::

        \alpha \sum_{ijkl} \mathrm{KL}(A_{ij} \mid d_i d_j B_{kl}) P_{ik} P_{jl}
        + (1 - \alpha) \sum_{ik} \lVert x_i - \mu_k \rVert^2 P_{ik},

    where :math:`B` has a loop for each cluster and one weight for all its edges. That is mean-field inference in a
    degree-corrected block model. It starts from the graph's leading eigenvectors, finds several times too many
    clusters, and merges them. The papers' solvers get the square loss and unconnected clusters (Halmos et al. 2024).

    It fails where clusters share more edges than they have within.

    Parameters
    ----------
    n_clusters
        The most clusters. By default pieces are merged while the modularity rises.
    resolution
        That of the modularity.
    temperature
        The weight of the plan's entropy, to which ``epsilon`` adds. It is halved with features. At 1 the shares would
        be the model's posterior, which trusts each edge too much. The default was set on four labelled graphs.

    Examples
    --------
    >>> lr.methods.BlockModel(n_clusters=4, alpha=1)
    """

    n_clusters: int | None = None
    resolution: float | None = None
    temperature: float = 1.4
    alpha: float | None = None
    tau_b: float = FREE_TAU
    epsilon: float = 0.0
    rank: Rank = "auto"
    solver: str | Solver = field(default_factory=Auto)

    _problems: ClassVar[tuple[str, ...]] = ("GraphPartitionProblem",)

    def _checked(self) -> dict[str, Any]:
        options = self._options(CPU, 1.0)
        values = {name: getattr(options, name) for name in ("tau_b", "epsilon", "rank", "solver", "seed")}
        values["temperature"] = check_number("temperature", self.temperature, above=0)
        if self.n_clusters is not None:
            values["n_clusters"] = check_integer("n_clusters", self.n_clusters, at_least=1)
        if self.resolution is not None:
            values["resolution"] = check_number("resolution", self.resolution, above=0)
        return values

    def _options(self, device: torch.device, alpha: float) -> Options:
        names = "tau_b", "epsilon", "rank", "solver", "seed"
        alpha = alpha if self.alpha is None else self.alpha
        values = {name: getattr(self, name) for name in names}
        options = Options.checked(**values, alpha=alpha, scale_cost=None, device=CPU)
        return replace(options, device=device)

    def _run(self, data: GraphData, pair: Pair, device: torch.device) -> Fit:
        if data.features is None and self.alpha not in (None, 1):
            raise ValueError("`alpha` weighs the graph against features; name those in the `joint_attr` of `prepare`.")
        options = self._options(device, 1.0 if data.features is None else 0.7)
        return Fit(
            partition(data, options, Clusters(self.n_clusters, self.resolution, self.temperature)),
            replace(self, alpha=options.alpha),
        )


def partition(data: GraphData, options: Options, clusters: Clusters) -> Solved:
    """Return the plan onto the clusters."""
    t = data.arguments.t if data.arguments.structure == "heat" else None
    solved = partition_graph(data.graph, t, data.features, options, clusters)
    labels = solved.plan.rows(slice(None)).argmax(1).numpy()
    links = edges_between(data.graph, labels, solved.plan.shape[1])
    return solved.with_details({"links": links / (links.sum() or 1)})
