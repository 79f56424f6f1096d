"""Partitioning a graph."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice, check_integer, check_number
from lrot_sc._core.cluster import Client
from lrot_sc.couplings import Coupling, LowRankCoupling
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._graphs import graph_to_adata, read_graph
from lrot_sc.prepare._groups import Groups
from lrot_sc.problems._base import Problem
from lrot_sc.problems._inputs import Inputs
from lrot_sc.solvers import Solver
from lrot_sc.solvers._graph_task import partition_graph
from lrot_sc.solvers._options import Options, Rank, Scale
from lrot_sc.storage._record import Pair
from lrot_sc.storage._transaction import Change, check_key, commit


class GraphPartitionProblem(Problem):
    """Clusters a graph by semi-relaxed GW onto a few unconnected nodes, whose masses are learnt.

    Parameters
    ----------
    adata
        An AnnData with a graph in ``obsp``, or with an embedding. :meth:`from_graph` takes other graphs.
    key
        The name under which results are stored, by default ``"lrot_partition"``.

    Examples
    --------
    >>> lr.GraphPartitionProblem(adata).prepare().solve(n_clusters=12)
    >>> adata.obs["partition"]
    """

    _default_key: ClassVar[str] = "lrot_partition"

    @classmethod
    def from_adata(cls, adata: AnnData, *, key: str | None = None) -> Self:
        """Return the problem that is stored in `adata`, whose rows may have been reordered."""
        return cls(adata, key=key)._reloaded()

    @classmethod
    def from_graph(cls, graph: Any, *, key: str | None = None) -> Self:
        """Return a problem on a new AnnData, ``problem.adata``, with a row for each node.

        Parameters
        ----------
        graph
            A square scipy or numpy matrix, a networkx graph, or a DataFrame of edges. That has the columns
            ``"source"`` and ``"target"``, or just two of any name, and may have ``"weight"``.
        key
            As for the class.
        """
        return cls(graph_to_adata(graph), key=key)

    def prepare(
        self,
        adjacency_key: str | None = None,
        *,
        use_rep: str | None = None,
        n_neighbors: int = 15,
        structure: Literal["adjacency", "heat"] = "adjacency",
        t: float = 3.0,
        joint_attr: FeatureSpec = None,
        n_comps: int = 30,
    ) -> Self:
        """Read and check the graph. Nothing is written. Directions and loops are dropped.

        Parameters
        ----------
        adjacency_key
            A key of ``adata.obsp``, by default scanpy's ``"connectivities"``. squidpy writes
            ``"spatial_connectivities"``.
        use_rep, n_neighbors
            Instead, join each cell to this many neighbours in ``adata.obsm[use_rep]``.
        structure
            Whether GW sees the edges themselves, or the heat kernel at time `t`.
        t
            The diffusion time of ``structure="heat"``.
        joint_attr, n_comps
            Features of the nodes, named as in :meth:`lrot_sc.TemporalProblem.prepare`; by default none. With a spatial
            graph and expression, the clusters are spatial domains.
        """
        return self._prepare(
            adjacency_key=adjacency_key,
            use_rep=use_rep,
            n_neighbors=n_neighbors,
            structure=structure,
            t=t,
            joint_attr=joint_attr,
            n_comps=n_comps,
        )

    def solve(
        self,
        *,
        n_clusters: int | Literal["auto"] = "auto",
        resolution: float = 1.0,
        key_added: str = "partition",
        rank: Rank = "auto",
        alpha: float | None = None,
        tau_a: float | None = None,
        tau_b: float | None = None,
        epsilon: float = 0.0,
        scale_cost: Scale = "mean",
        solver: str | Solver = "auto",
        refine: bool | None = None,
        device: str | torch.device = "auto",
        seed: int = 0,
        client: Client | None = None,
    ) -> Self:
        """Find the plan from the nodes to the clusters, and give each node the cluster that takes most of its mass.

        Writes the labels, numbered from the largest cluster, to ``adata.obs[key_added]``, each node's shares to
        ``adata.obsm[f"{key_added}_membership"]``, its largest share to ``adata.obs[f"{key_added}_confidence"]``, and
        :meth:`cluster_graph` to ``adata.uns[f"{key_added}_graph"]``.

        Parameters
        ----------
        n_clusters
            The most clusters; one that no node prefers is dropped. ``"auto"`` starts from up to 48 and merges them
            while modularity rises.
        resolution
            That of the modularity: above 1, ``n_clusters="auto"`` keeps more clusters.
        key_added
            The name of the results.
        alpha
            The weight of the graph against the nodes' features; by default 0.7 if there are features.
        tau_b
            How firmly the clusters are held to equal masses; by default not at all.
        tau_a, scale_cost, refine
            Only their defaults apply: every node gets a cluster, the graph has its own scale, and the plan is as
            sharp as it can be.
        rank, epsilon, solver, device, seed, client
            As in :func:`lrot_sc.solve`. The plan has only `n_clusters` columns, so ``"auto"`` needs no rank limit.
        """
        check_key("key_added", key_added)
        if tau_a not in (None, 1) or scale_cost != "mean" or refine:
            raise ValueError("A partition needs tau_a=1, scale_cost='mean' and refine=False.")
        fused = "features" in self._record().cell_arrays
        if not fused and alpha not in (None, 1):
            raise ValueError("`alpha` weighs the graph against features; name those in the `joint_attr` of `prepare`.")
        options = Options.checked(
            rank=rank,
            alpha=(0.7 if fused else 1.0) if alpha is None else alpha,
            tau_b=1e-6 if tau_b is None else tau_b,
            epsilon=epsilon,
            scale_cost=None,
            solver=solver,
            device=device,
            seed=seed,
        )
        extra = {
            "n_clusters": None if n_clusters == "auto" else check_integer("n_clusters", n_clusters, at_least=1),
            "resolution": check_number("resolution", resolution, above=0),
        }
        self._solve(replace(options, extra=extra), client)
        shares, adata = self._shares(), self.adata
        labels = pd.Categorical.from_codes(shares.argmax(1), [str(k) for k in range(shares.shape[1])])
        commit(
            [
                Change(adata, "obs", key_added, labels),
                Change(adata, "obs", f"{key_added}_confidence", shares.max(1)),
                Change(adata, "obsm", f"{key_added}_membership", shares),
                Change(adata, "uns", f"{key_added}_graph", self.cluster_graph()),
            ]
        )
        return self

    @property
    def coupling(self) -> Coupling:
        """The plan from the nodes, in the AnnData's order, to the clusters."""
        return self._plan((0, 1))

    def cluster_graph(self) -> pd.DataFrame:
        """Return the share of all edge weight that lies between, and on the diagonal within, the clusters."""
        links = self._stored((0, 1)).arrays["links"]
        names = [str(k) for k in range(len(links))]
        return pd.DataFrame(links, names, names)

    def _shares(self) -> Array:
        plan = self.coupling
        assert isinstance(plan, LowRankCoupling)
        return plan.q / plan.q.sum(1, keepdims=True)

    def _title(self) -> str:
        return type(self).__name__

    def _sizes(self, pair: Pair) -> tuple[int, int]:
        record = self._record()
        return record.sizes[0], len(record.solved[pair].arrays["links"]) if pair in record.solved else 0

    def _read(self, **arguments: Any) -> Inputs:
        check_choice("structure", arguments["structure"], ["adjacency", "heat"])
        adata, t = self.adata, check_number("t", arguments["t"], above=0)
        graph = read_graph(adata, arguments["adjacency_key"], arguments["use_rep"], arguments["n_neighbors"])
        # Two products with the cells' ids tell this graph from another, in any order of the cells.
        ids, ones = self._store.cell_ids().astype(np.uint64), np.ones(adata.n_obs, np.uint64)
        words = sp.csr_matrix(
            (np.rint(graph.data * 64).astype(np.uint64) + 1, graph.indices, graph.indptr), graph.shape
        )
        arrays = {"edges": np.c_[words @ ones, words @ ids**2]}
        if arguments["joint_attr"] is not None:
            features = read_features(
                adata, arguments["joint_attr"], np.ones(adata.n_obs, dtype=bool), arguments["n_comps"]
            )
            arrays["features"], arguments["joint_attr"] = features.values, features.spec
        model = {"structure": arguments["structure"], "t": t}
        plain = model | {name: check_integer(name, arguments[name], at_least=1) for name in ("n_neighbors", "n_comps")}
        groups, codes = Groups("graph", ["nodes", "clusters"]), np.zeros(adata.n_obs, dtype=int)
        return Inputs(arguments | plain, groups, codes, [(0, 1)], arrays, ("edges",), cost_model=model, graph=graph)

    @classmethod
    def _solve_pair(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[SingleCoupling, dict[str, Array]]:
        model, graph = inputs.cost_model, inputs.graph
        plan = partition_graph(
            graph, model["t"] if model["structure"] == "heat" else None, inputs.cell_arrays.get("features"), options
        )
        labels, count = plan.q.argmax(1), plan.shape[1]
        members = sp.csr_matrix(
            (np.ones(len(labels), np.float32), labels, np.arange(len(labels) + 1)), (len(labels), count)
        )
        links = (members.T @ graph @ members).toarray().astype(np.float64)
        return plan, {"links": links / (links.sum() or 1)}
