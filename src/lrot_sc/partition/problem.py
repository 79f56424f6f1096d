"""The problem class for the clusters of a graph and the domains of a section."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import pandas as pd
import scipy.sparse as sp
import torch

from lrot_sc._utils.docstrings import PREPARE, SOLVE, documented
from lrot_sc._utils.lazy import Client
from lrot_sc._utils.validation import check_integer
from lrot_sc.base.method import Method
from lrot_sc.base.problem import BaseProblem
from lrot_sc.io.features import FeatureSpec
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.io.store import check_key
from lrot_sc.io.values import Kind
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.options import Rank
from lrot_sc.ot.solver import Solver
from lrot_sc.partition import abundance as _abundance
from lrot_sc.partition import checks as _checks
from lrot_sc.partition import questions as _questions
from lrot_sc.partition.data import GraphArguments, GraphData, graph_to_adata
from lrot_sc.partition.methods import BlockModel, Communities, Domains

_PARTITION_KEY = {
    "partition_key": "A column of ``adata.obs``, such as a :meth:`cut`. By default the solved clusters, under the "
    "names that they now have there."
}


@documented({"values": PREPARE["values"]}, SOLVE, _PARTITION_KEY)
class GraphPartitionProblem(BaseProblem):
    """Finds the domains of a section, or the clusters of a graph.

    If ``prepare`` names features in `joint_attr`, the default method is :class:`~lrot_sc.methods.Domains`. For a graph
    alone it is :class:`~lrot_sc.methods.Communities`. Passing `alpha` to ``solve``, or ``structure="heat"`` to
    ``prepare``, selects :class:`~lrot_sc.methods.BlockModel`, which is semi-relaxed Gromov-Wasserstein transport.

    Parameters
    ----------
    adata
        An AnnData with a graph in ``obsp``, or with an embedding. :meth:`from_graph` takes other graphs.
    key
        The name under which results are stored, by default ``"lrot_partition"``.

    Examples
    --------
    >>> late = lr.datasets.simulate_time_course(100)
    >>> gp = lr.GraphPartitionProblem(late).prepare(use_rep="X_latent").solve()
    >>> late.obs["partition"].value_counts()
    """

    _arguments_type = GraphArguments
    _methods = (Domains, Communities, BlockModel)
    _quick_checks = _checks.partition_checks
    _stability_checks = _checks.partition_stability

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        if "alpha" in named or data.arguments.structure == "heat":
            return BlockModel()
        return Communities() if data.features is None else Domains()

    @classmethod
    def from_graph(cls, graph: Any, *, key: str | None = None) -> Self:
        """Return a problem on a new AnnData, ``problem.adata``, with a row for each node.

        Parameters
        ----------
        graph
            A square scipy or numpy matrix, a networkx graph, or a DataFrame with a row for each edge. The DataFrame
            needs the columns ``"source"`` and ``"target"``, or exactly two of any name, and may add ``"weight"``.
        key
            The name under which results are stored.

        Returns
        -------
        The problem.

        Examples
        --------
        >>> edges = pd.DataFrame({"source": ["a", "b", "c"], "target": ["b", "c", "a"]})
        >>> lr.GraphPartitionProblem.from_graph(edges).adata.obs_names
        """
        return cls(graph_to_adata(graph), key=key)

    def prepare(
        self,
        adjacency_key: str | None = None,
        *,
        use_rep: str | None = None,
        n_neighbors: int | None = None,
        structure: Literal["adjacency", "heat"] = "adjacency",
        t: float = 3.0,
        joint_attr: FeatureSpec = None,
        batch_key: str | None = None,
        restrict_to: tuple[str, Sequence[Label]] | None = None,
        values: Kind | None = None,
        n_comps: int = 30,
    ) -> Self:
        """Read and check the graph. Nothing is written. Edges lose their direction, and self-loops are dropped.

        In a spatial graph, spots with a 0 in ``adata.obs["in_tissue"]`` are left out.

        Parameters
        ----------
        adjacency_key
            A key of ``adata.obsp``, by default scanpy's ``"connectivities"``. squidpy writes
            ``"spatial_connectivities"``.
        use_rep, n_neighbors
            Build the graph instead, by joining each cell to its `n_neighbors` nearest in ``adata.obsm[use_rep]``. The
            default is 15, or 6 for domains in two or three dimensions.
        structure
            What :class:`~lrot_sc.methods.BlockModel` compares: the edges themselves, or the graph's heat kernel, which
            also links nodes a few steps apart.
        t
            The diffusion time of ``structure="heat"``, at most 10,000. The work grows with its square root.
        batch_key
            A column of ``adata.obs`` that names several sections, cores or fields, which then share one set of domains.
            Their batch effects are removed, but not differences in the domains that they hold. No edge joins two of
            them, unless `use_rep` names coordinates that :meth:`lrot_sc.SpatialAlignmentProblem.align` wrote.
        joint_attr
            Features of the nodes; by default none. A key of ``adata.obsm``, or a layer or ``"X"`` for a PCA, gives
            spatial domains. A column of cell types in ``adata.obs`` gives niches, as does a matrix whose rows are
            proportions of types.
        restrict_to
            A column of ``adata.obs`` and some of its labels, as in ``("partition", ["2"])``. Only those cells are
            divided, into ``"2,0"``, ``"2,1"`` and so on. The others keep their labels.
        n_comps
            The number of principal components.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> gp.prepare(use_rep="X_latent", n_neighbors=10).solve()
        """
        arguments = GraphArguments(
            adjacency_key=adjacency_key,
            use_rep=use_rep,
            n_neighbors=n_neighbors,
            structure=structure,
            t=t,
            joint_attr=joint_attr,
            batch_key=batch_key,
            restrict_to=restrict_to,
            values=values,
            n_comps=n_comps,
        )
        self._workflow.prepare(arguments)
        return self

    def solve(
        self,
        *,
        method: Method | None = None,
        n_clusters: int | Literal["auto"] = "auto",
        resolution: float | None = None,
        key_added: str = "partition",
        rank: Rank = "auto",
        alpha: float | None = None,
        tau_b: float | None = None,
        epsilon: float | None = None,
        solver: str | Solver = "auto",
        device: str | torch.device = "auto",
        seed: int | None = None,
        client: Client | None = None,
    ) -> Self:
        """Find the plan from the nodes to the clusters, and give each node the cluster that takes most of its mass.

        Writes the labels, numbered from the largest cluster, to ``adata.obs[key_added]``, each node's shares to
        ``adata.obsm[f"{key_added}_membership"]``, its largest share to ``adata.obs[f"{key_added}_confidence"]``, and
        :meth:`cluster_graph` to ``adata.uns[f"{key_added}_graph"]``.

        Parameters
        ----------
        n_clusters
            The number of clusters. There can be fewer, as empty ones are dropped. ``"auto"`` chooses the number from
            the data.
        resolution
            The resolution of the modularity, for a graph without features. Higher values give more clusters.
        key_added
            The name of the results.
        alpha
            The weight of the graph against the nodes' features, from 0 to 1. Passing it selects
            :class:`~lrot_sc.methods.BlockModel`.
        tau_b
            For :class:`~lrot_sc.methods.BlockModel`: how firmly the clusters are held to equal masses; by default not
            at all.
        rank
            For :class:`~lrot_sc.methods.BlockModel` with a low-rank `solver`, such as ``"frlc"``. The default solver
            needs none, as the plan has only `n_clusters` columns.

        Returns
        -------
        The problem itself.

        Examples
        --------
        >>> gp.solve(n_clusters=6, key_added="six")
        """
        check_key("key_added", key_added)
        arguments = {
            "method": method,
            "n_clusters": None if n_clusters == "auto" else check_integer("n_clusters", n_clusters, at_least=1),
            "resolution": resolution,
            "rank": rank,
            "alpha": alpha,
            "tau_b": tau_b,
            "epsilon": epsilon,
            "solver": solver,
            "seed": seed,
        }
        self._workflow.solve(arguments, device, client)
        _questions.write_partition(self._results(), key_added)
        return self

    @property
    def coupling(self) -> Coupling:
        """The plan from the nodes, in the AnnData's order, to the clusters."""
        return self._results().plan((0, 1))

    def cluster_graph(self, partition_key: str | None = None) -> pd.DataFrame:
        """Return the share of all edge weight that lies between each two clusters.

        Returns
        -------
        A table of clusters by clusters. Its diagonal has the share within each cluster.

        Examples
        --------
        >>> gp.cluster_graph()
        """
        results, partition = self._partition(partition_key)
        return _questions.cluster_graph(results, partition, self._graph)

    def merge_tree(self, partition_key: str | None = None) -> pd.DataFrame:
        """Return a dendrogram of the clusters, as a table of merges.

        Its leaves are pieces of the clusters, or the clusters themselves for a graph that was solved with `n_clusters`.
        The most densely linked groups merge first. As in scipy's ``linkage``, the p leaves are numbered from 0, and row
        i makes the group ``p + i``. Domains merge by Ward's criterion instead, and their "resolution" is one over the
        variance that a merge adds.

        Returns
        -------
        A row for each merge: the two groups, the resolution of modularity at which they merge, the number of clusters
        that are then left, and the new group's ``"size"`` and the names of its ``"clusters"``.

        Examples
        --------
        >>> gp.merge_tree().tail()
        """
        return _questions.merge_tree(*self._partition(partition_key))

    def cut(self, n_clusters: int, *, key_added: str | None = None) -> pd.Series:
        """Return a coarser or finer partition from :meth:`merge_tree`, without solving again.

        Parameters
        ----------
        n_clusters
            The number of clusters.
        key_added
            Also write the labels to ``adata.obs[key_added]``.

        Returns
        -------
        Each node's cluster, numbered from the largest.

        Examples
        --------
        >>> gp.cut(3, key_added="coarse")
        """
        return _questions.cut_tree(self._results(), n_clusters, key_added)

    def evidence(self) -> pd.Series:
        """Return, for each number of domains that :meth:`cut` can give, how much of the spatial pattern they explain.

        The pattern is measured as the covariance of the features between neighbouring spots. Where the curve flattens,
        further domains add little.

        Returns
        -------
        The share of that covariance that is explained, by the number of domains.

        Examples
        --------
        >>> tissue = lr.datasets.simulate_sections((300, 300))[:300].copy()
        >>> domains = lr.GraphPartitionProblem(tissue).prepare(use_rep="spatial", joint_attr="X").solve()
        >>> domains.evidence()
        """
        return _questions.evidence(self._results())

    def markers(self, partition_key: str | None = None, *, layer: str | None = None, n_genes: int = 20) -> pd.DataFrame:
        """Return the genes that set each cluster apart, by ``scanpy.tl.rank_genes_groups``.

        There are no p-values: the clusters were found from these genes, so any would be far too small. Of a large
        cluster, 2,000 random cells are used.

        Parameters
        ----------
        layer
            By default ``adata.X``. Raw counts are normalised and log-transformed, in a copy.
        n_genes
            The number of genes for each cluster.

        Returns
        -------
        A row for each ``"cluster"`` and ``"gene"``, with its Wilcoxon ``"score"`` and ``"log2_fold_change"``.

        Examples
        --------
        >>> domains.markers(n_genes=3)
        """
        return _questions.markers(*self._partition(partition_key), layer, n_genes)

    def cell_types(self, key: str | None = None, *, partition_key: str | None = None) -> pd.DataFrame:
        """Return which cell types make up each niche or domain.

        Parameters
        ----------
        key
            The column of ``adata.obs`` with the types; by default the `joint_attr` of :meth:`prepare`.

        Returns
        -------
        A table of domains by types, whose rows sum to 1.

        Examples
        --------
        >>> lr.pl.composition(gp.cell_types("cell_type"))
        """
        return _abundance.cell_types(*self._partition(partition_key), key)

    def composition(self, sample_key: str | None = None, *, partition_key: str | None = None) -> pd.DataFrame:
        """Return the share of each sample's cells in each domain or cluster.

        Parameters
        ----------
        sample_key
            The column of ``adata.obs`` with the samples; by default the `batch_key` of :meth:`prepare`.

        Returns
        -------
        A table of samples by domains, whose rows sum to 1.

        Examples
        --------
        >>> gp.adata.obs["donor"] = np.arange(gp.adata.n_obs) % 4
        >>> gp.composition("donor")
        """
        return _abundance.composition(*self._partition(partition_key), sample_key)

    def differential_abundance(
        self,
        condition_key: str,
        control: Label,
        treated: Label | None = None,
        *,
        sample_key: str | None = None,
        covariates: str | Iterable[str] | None = None,
        partition_key: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Test whether each domain's or cluster's share of the cells differs between two conditions.

        The replicates are samples, not cells. Samples that have both conditions are tested as pairs. The shares sum to
        1, so when one domain grows, the others' shares fall.

        Parameters
        ----------
        condition_key, control, treated
            A column of ``adata.obs``, and two of its labels. With only two conditions, `treated` is the other one.
        sample_key
            The column of the independent samples; by default the `batch_key` of :meth:`prepare`. If a patient has
            several cores, name the patients.
        covariates
            Columns of ``adata.obs`` to adjust for, such as sex or age.
        level
            The coverage of the intervals.

        Returns
        -------
        A row for each domain: its mean share under ``"control"`` and ``"treated"``, their difference ``"effect"``
        after adjusting for covariates, its interval from ``"low"`` to ``"high"``, a ``"p_value"`` and a ``"q_value"``.

        Examples
        --------
        >>> gp.adata.obs["donor"] = np.arange(gp.adata.n_obs) % 4
        >>> gp.adata.obs["is_ill"] = gp.adata.obs["donor"] >= 2
        >>> gp.differential_abundance("is_ill", False, sample_key="donor")
        """
        return _abundance.differential_abundance(
            *self._partition(partition_key),
            condition_key,
            (control, treated),
            sample_key=sample_key,
            covariates=covariates,
            level=level,
        )

    def _partition(self, key: str | None) -> tuple[Results[Any], _questions.Partition]:
        results = self._results()
        return results, _questions.read_partition(results, key)

    def _graph(self) -> sp.csr_matrix:
        data = self._workflow.data([0])
        assert isinstance(data, GraphData)
        return data.nodes().graph
