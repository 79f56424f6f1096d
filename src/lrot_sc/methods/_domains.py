"""Regions of a section whose neighbourhoods express the same genes."""

import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.arrays import as_tensor
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.docstrings import documented
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.methods._base import Details, Fit, Method
from lrot_sc.prepare._kinds.graph import GraphData
from lrot_sc.solvers._domains.field import Field
from lrot_sc.solvers._domains.find import domain_shares, least_gain_of, supported_count
from lrot_sc.solvers._domains.levels import pieces_of, tree_and_evidence
from lrot_sc.solvers._domains.mixture import indicators
from lrot_sc.solvers._partition.solve import edges_between, largest_first
from lrot_sc.solvers._shared.solver import Stop
from lrot_sc.solvers._solve import solved_on_states
from lrot_sc.storage._groups import Pair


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

    _problems: ClassVar[tuple[str, ...]] = ("GraphPartitionProblem",)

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
