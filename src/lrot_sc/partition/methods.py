"""The three methods of a partition: a block model, communities and domains."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from lrot_sc._utils.devices import CPU
from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.method import Description, Details, Fit, Method
from lrot_sc.io.groups import Pair
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.options import Options, Rank
from lrot_sc.ot.solve import solved_on_states
from lrot_sc.ot.solver import Solver
from lrot_sc.partition.block_model import FREE_TAU
from lrot_sc.partition.data import GraphData
from lrot_sc.partition.domains import (
    choose_n_domains,
    fit_domains,
    spatial_factors,
    split_into_pieces,
    tree_and_evidence,
)
from lrot_sc.partition.leiden import edge_shares
from lrot_sc.partition.mixture import one_hot
from lrot_sc.partition.solve import solve_block_model, solve_communities
from lrot_sc.partition.tree import largest_first

# The block model's `alpha`, if the nodes have features and none is named.
_ALPHA_WITH_FEATURES = 0.7


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class BlockModel(Method):
    r"""Semi-relaxed Gromov-Wasserstein from a graph onto a few nodes, whose masses are learnt.

    The plan :math:`P` from the nodes to the clusters, and the graph between the clusters :math:`B`, minimise

    .. math::

        \alpha \sum_{ijkl} \mathrm{KL}(A_{ij} \mid d_i d_j B_{kl}) P_{ik} P_{jl}
        + (1 - \alpha) \sum_{ik} \lVert x_i - \mu_k \rVert^2 P_{ik},

    where :math:`B` has a loop for each cluster and one weight for all its edges. That is mean-field inference in a
    degree-corrected block model. It starts from the graph's leading eigenvectors, finds several times too many
    clusters, and merges them. Any `solver` but ``"auto"`` solves the problem of Halmos et al. (2024) instead, with the
    square loss and no edges between the clusters.

    It cannot find clusters that have more edges between them than within.

    Parameters
    ----------
    n_clusters
        The largest number of clusters. By default clusters are merged as long as the modularity rises.
    resolution
        The resolution of that modularity. Higher values give more clusters.
    temperature
        The weight of the plan's entropy; higher values give softer memberships. It is halved if there are features,
        and ``epsilon`` is added to it. At 1 the memberships are the model's posterior, which is overconfident.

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
            "The graph was partitioned by semi-relaxed Gromov-Wasserstein transport onto one node for each cluster",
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
        options = self._options(device, 1.0 if data.features is None else _ALPHA_WITH_FEATURES)
        solved = solve_block_model(
            data.nodes(), options, n_clusters=self.n_clusters, resolution=self.resolution, temperature=self.temperature
        )
        return Fit(solved, replace(self, alpha=options.alpha))


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Communities(Method):
    r"""Groups of nodes with more edges inside than their degrees would give by chance.

    Unless `n_clusters` is given, the labels :math:`c` maximise the modularity

    .. math::

        \sum_{ij} \left( A_{ij} - \gamma \frac{d_i d_j}{2m} \right) [c_i = c_j],

    by moves of nodes and groups of nodes, as in the Leiden algorithm; no optimal transport is involved. Several runs on
    resampled edges vote on the labels, and the votes give each node's membership. They use the CPU, whatever the
    device. Modularity tends to split large clusters and to absorb small ones, so by default two corrections follow:

    - Two clusters merge if the runs disagree on their border, about a third of the resolution would join them, and
      they are linked more densely to each other than to the rest.
    - A part of a cluster is set apart if, for its size, it has under 40% of the usual edges to the rest.

    If `n_clusters` is given, a :class:`BlockModel` of the graph alone is fitted instead.

    A continuum of cells is also cut into clusters. If the graph was built from `use_rep`, a check then fails.

    Parameters
    ----------
    n_clusters
        The largest number of clusters. By default the number is found.
    resolution
        :math:`\gamma`. By default 0.5, rising to 1 where many edges run between clusters. If it is given, the two
        corrections are left out. It has no effect together with `n_clusters`.
    n_runs
        The number of runs.
    least_share
        A group with a smaller share of the edges joins a larger one. Lower it to keep rarer types.
    neighbor_share
        The weight of the neighbours in a node's membership, which lowers the confidence at the borders of clusters.
        Below 0.5, the neighbours cannot change the label of a node that is certain.

    Examples
    --------
    >>> lr.methods.Communities(n_clusters=4)
    """

    n_clusters: int | None = None
    resolution: float | None = None
    n_runs: int = 8
    least_share: float = 0.002
    neighbor_share: float = 0.4

    def _description(self) -> Description:
        if self.n_clusters is not None:
            return self._as_block_model()._description()
        sentence = "Clusters were the consensus of several runs of the Leiden algorithm on resampled edges"
        if self.resolution is None:
            sentence += "; clusters that the runs confused were merged, and weakly linked parts were split off"
        return Description(sentence, [_references.LEIDEN])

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
        if self.n_clusters is not None:
            solved = solve_block_model(
                replace(data.nodes(), features=None),
                self._as_block_model()._options(device, 1.0),
                n_clusters=self.n_clusters,
                resolution=self.resolution,
                temperature=BlockModel.temperature,
                neighbor_share=self.neighbor_share,
            )
            return Fit(solved, self)
        solved = solve_communities(
            data.nodes(),
            self.seed,
            resolution=self.resolution,
            n_runs=self.n_runs,
            least_share=self.least_share,
            neighbor_share=self.neighbor_share,
        )
        return Fit(solved, self)

    def _columns(self, details: Details) -> dict[str, Any]:
        return {name: details[name][0] for name in ("resolution", "stability") if name in details}


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Domains(Method):
    r"""Spatial domains or niches, as a Gaussian mixture of features that are smoothed over neighbouring spots.

    The features are first turned into maximum autocorrelation factors, each weighted by the square root of its Moran's
    I, so that what neighbours share counts most. A spot's :math:`z_i` holds these factors smoothed on the graph at two
    scales: `reach` steps of diffusion, and a sixth as many. Outliers, and spots with hardly any counts, get almost no
    weight. For niches, :math:`z_i` holds the square roots of the smoothed shares of the cell types, and :math:`\Sigma`
    is spherical. The domains maximise

    .. math::

        \sum_i \log \sum_k \pi_k^{0.95} \, \mathcal{N}(z_i \mid \mu_k, \Sigma),

    by expectation-maximisation (EM). Its E step is semi-relaxed entropic transport onto the means :math:`\mu_k`, whose
    masses :math:`\pi_k` are nearly free. For Gromov-Wasserstein transport, see :class:`BlockModel`. A spot's membership
    says how often it falls into each domain when the spots are resampled. The fit has converged when a step moves less
    than 0.1% of the mass.

    It misses domains that are thinner than a neighbourhood, and it cuts a smooth gradient into bands.

    Parameters
    ----------
    n_clusters
        The largest number of domains. By default domains are added as long as each explains ``least_gain``. Without a
        spatial pattern there is one.
    least_gain
        The share of the covariance between neighbours that one more domain must account for. By default 0.02,
        and up to 0.1 where that covariance is weak. A small domain also counts if it accounts for most of what the
        others leave.
    reach
        The width of the smoothing, in steps of diffusion on the graph. By default 4.5 times the number of steps that
        best predicts held-out spots from their neighbours.
    n_pieces
        About how many leaves ``merge_tree`` has. It is also the most domains that are found if `n_clusters` is not
        given.

    Examples
    --------
    >>> lr.methods.Domains(least_gain=0.01)
    """

    n_clusters: int | None = None
    least_gain: float | None = None
    reach: int | None = None
    n_pieces: int = 30

    def _description(self) -> Description:
        return Description("Domains were found by fitting a Gaussian mixture to spatially smoothed features", [])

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
        data = data.nodes()
        factors = spatial_factors(data, device)
        # Each step has a separate generator, so that naming a field does not change the later steps.
        reach_rng, number_rng, mixture_rng, pieces_rng = np.random.default_rng(self.seed).spawn(4)
        reach = self.reach or factors.choose_reach(reach_rng)
        points = factors.smoothed(factors.weights, reach)
        least_gain = self.least_gain or factors.default_least_gain()
        n_clusters = self.n_clusters or choose_n_domains(factors, points, least_gain, self.n_pieces, number_rng)
        shares, stop = fit_domains(factors, points, min(n_clusters, len(points)), reach, mixture_rng)

        # A domain that no spot prefers is dropped.
        labels = shares.argmax(1).cpu().numpy()
        shares = shares[:, largest_first(labels, shares.shape[1])[: len(np.unique(labels))]]
        shares = shares / shares.sum(1, keepdim=True)
        pieces, piece_domains = split_into_pieces(points, shares.argmax(1), self.n_pieces, pieces_rng)
        tree, evidence = tree_and_evidence(factors, points, pieces, piece_domains)
        plan = _plan_through_pieces(shares, pieces, torch.from_numpy(piece_domains).to(pieces))

        weights = plan.q.sum(1), plan.latent.sum(0)
        unexplained = torch.full_like(plan.latent, 1 - evidence[shares.shape[1] - 1])
        details = {
            "tree": tree,
            "evidence": evidence,
            "links": edge_shares(data.graph, shares.argmax(1).cpu().numpy(), shares.shape[1]),
        }
        solved = solved_on_states(plan, weights, stop, 0.0, unexplained, 1.0, start).with_details(details)
        solved = replace(solved, diagnostics=replace(solved.diagnostics, algorithm="mixture"))
        return Fit(solved, replace(self, n_clusters=n_clusters, least_gain=least_gain, reach=reach))

    def _columns(self, details: Details) -> dict[str, Any]:
        return {"reach": self.reach, "explained": details["evidence"][len(details["links"]) - 1]}


def _plan_through_pieces(shares: torch.Tensor, pieces: torch.Tensor, piece_domains: torch.Tensor) -> LowRankPlan:
    """Return the plan whose states are the pieces. A spot's share in another domain goes to all its pieces."""
    members = one_hot(piece_domains, shares.shape[1])
    is_same_domain = piece_domains == piece_domains[pieces][:, None]
    q = torch.where(is_same_domain, one_hot(pieces, len(piece_domains)), 1.0)
    q = q * (shares / (q @ members))[:, piece_domains] / len(shares)
    latent = q.sum(0)[:, None] * members
    return LowRankPlan(q, latent.sum(0).diag(), latent)
