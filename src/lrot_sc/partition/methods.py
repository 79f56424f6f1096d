"""The three methods of a partition: a block model, communities and domains."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from lrot_sc._utils.arrays import as_tensor
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.method import Description, Details, Fit, Method
from lrot_sc.io.groups import Pair
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.options import Options, Rank
from lrot_sc.ot.solve import Solved, solved_on_states
from lrot_sc.ot.solver import Solver, Stop
from lrot_sc.partition.block_model import FREE_TAU
from lrot_sc.partition.data import GraphData
from lrot_sc.partition.domains import (
    Field,
    domain_shares,
    indicators,
    least_gain_of,
    pieces_of,
    supported_count,
    tree_and_evidence,
)
from lrot_sc.partition.solve import Clusters, edges_between, largest_first, partition_graph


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

    def _description(self) -> Description:
        return Description(
            "The graph was cut by semi-relaxed Gromov-Wasserstein transport onto unconnected nodes",
            [_references.GROMOV_WASSERSTEIN, _references.LATENT_COUPLING],
        )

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

    def _description(self) -> Description:
        if self.n_clusters is not None:
            return self._as_block_model()._description()
        return Description("Clusters were the consensus of several runs that maximised the modularity", [])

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


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Domains(Method):
    r"""A Gaussian mixture of the part of the expression that neighbours share.

    A spot's features are taken for a smooth field plus noise of its own. They are turned into factors of maximum
    autocorrelation, each weighted by the root of its Moran's I. The field :math:`z` holds those after diffusion on the
    graph, at the reach and at a quarter of it. Spots that lie far out, or have hardly any counts, have next to no say.
    The domains maximise

    .. math::

        \sum_i \log \sum_k \pi_k \, \mathcal{N}(z_i \mid \mu_k, \Sigma),

    whose E step is an entropic plan onto the :math:`\mu_k`, with masses that are pulled towards equal ones. It is no
    Gromov-Wasserstein plan: for that, see :class:`BlockModel`. A spot's shares say how often it falls into each domain
    when the spots are resampled.

    It fails for domains thinner than a neighbourhood, and it cuts a gradient into bands.

    Parameters
    ----------
    n_clusters
        The most domains. By default as many as each explain enough, and 1 if neighbours share nothing.
    least_gain
        Enough: the share of the covariance between neighbours that one more domain must account for. By default 0.02,
        and up to 0.1 where that covariance is weak.
    reach
        The steps of diffusion. By default three times as many as predict held-out spots best.
    n_pieces
        The section is cut into about this many for ``merge_tree``. That also bounds an open number of domains.

    Examples
    --------
    >>> lr.methods.Domains(least_gain=0.01)
    """

    n_clusters: int | None = None
    least_gain: float | None = None
    reach: int | None = None
    n_pieces: int = 30

    def _description(self) -> Description:
        return Description(
            "Domains were a Gaussian mixture of spatial factors of expression, smoothed on the graph", []
        )

    def _checked(self) -> dict[str, Any]:
        values = super()._checked() | {"n_pieces": check_integer("n_pieces", self.n_pieces, at_least=1)}
        for name in ("n_clusters", "reach"):
            if getattr(self, name) is not None:
                values[name] = check_integer(name, getattr(self, name), at_least=1)
        if self.least_gain is not None:
            values["least_gain"] = check_number("least_gain", self.least_gain, above=0, at_most=1)
        return values

    def _run(self, data: GraphData, pair: Pair, device: torch.device) -> Fit:
        start = time.perf_counter()
        field = field_of(data, device)
        # Each step has random numbers of its own, so that naming a field does not change the later steps.
        rngs = np.random.default_rng(self.seed).spawn(4)
        reach = self.reach or field.reach(rngs[0])
        points = field.at_two_scales(field.trust, reach)
        least_gain = self.least_gain or least_gain_of(field)
        count = self.n_clusters or supported_count(field, points, least_gain, self.n_pieces, rngs[1])
        shares = domain_shares(field, points, min(count, len(points)), reach, rngs[2])

        labels = shares.argmax(1).cpu().numpy()
        shares = shares[:, largest_first(labels, shares.shape[1])[: len(np.unique(labels))]]
        shares = shares / shares.sum(1, keepdim=True)
        pieces, owners = pieces_of(points, shares.argmax(1), self.n_pieces, rngs[3])
        tree, evidence = tree_and_evidence(field, points, pieces, owners)
        plan = _through_pieces(shares, pieces, torch.from_numpy(owners).to(pieces))

        weights = plan.q.sum(1), plan.latent.sum(0)
        unexplained = torch.full_like(plan.latent, 1 - evidence[shares.shape[1] - 1])
        stop = Stop(True, "each mixture took a fixed number of steps")
        links = edges_between(data.graph, shares.argmax(1).cpu().numpy(), shares.shape[1])
        details = {
            "tree": tree,
            "evidence": evidence,
            "links": links / (links.sum() or 1),
            "autocorrelation": np.array([field.autocorrelation, field.chance]),
        }
        solved = solved_on_states(plan, weights, stop, 0.0, unexplained, 1.0, start).with_details(details)
        solved = replace(solved, diagnostics=replace(solved.diagnostics, algorithm="mixture"))
        return Fit(solved, replace(self, n_clusters=count, least_gain=least_gain, reach=reach))

    def _columns(self, details: Details) -> dict[str, Any]:
        return {"reach": self.reach, "explained": details["evidence"][len(details["links"]) - 1]}


def field_of(data: GraphData, device: torch.device) -> Field:
    """Return the field of a graph with features."""
    features = data.features if data.scaled is None else data.scaled
    if features is None:
        raise ValueError("Domains need features: name them in the `joint_attr` of `prepare`.")
    if not data.graph.nnz:
        raise ValueError("The graph has no edge between two different nodes.")
    points = as_tensor(features - features[0], "features").to(device, torch.float32)
    trust = np.ones(len(points))
    if data.depths is not None:
        # Under a tenth of the usual counts, a spot's profile is mostly noise.
        trust = np.minimum(10 * data.depths[:, 0] / (np.median(data.depths) or 1), 1)
    graph = SparseMatrix.from_scipy(data.graph, "graph").to(device, torch.float32)
    return Field.of(graph, points, torch.from_numpy(trust).to(points))


def _through_pieces(shares: torch.Tensor, pieces: torch.Tensor, owners: torch.Tensor) -> LowRankPlan:
    """Return the plan whose states are the pieces. A spot's share in another domain goes to all pieces of that."""
    of_domains = indicators(owners, shares.shape[1])
    is_own = owners == owners[pieces][:, None]
    q = torch.where(is_own, indicators(pieces, len(owners)), 1.0)
    q = q * (shares / (q @ of_domains))[:, owners] / len(shares)
    latent = q.sum(0)[:, None] * of_domains
    return LowRankPlan(q, latent.sum(0).diag(), latent)
