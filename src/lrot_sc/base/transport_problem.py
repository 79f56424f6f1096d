"""Plain transport between the groups of any column."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from anndata import AnnData

from lrot_sc._utils.arrays import ArrayLike
from lrot_sc._utils.docstrings import PREPARE, documented
from lrot_sc._utils.validation import check_choice
from lrot_sc.base.checks import Check, SolvedProblem, coverage, shared_structure, some_cells
from lrot_sc.base.given_costs import CostSpec, DataWithCosts, plain_name, read_costs, with_costs
from lrot_sc.base.grouped import GroupedProblem
from lrot_sc.base.method import Method
from lrot_sc.base.transport import Transport
from lrot_sc.io.data import Arguments, Data, read_groups, weighted_groups
from lrot_sc.io.features import FeatureSpec, read_embedding
from lrot_sc.io.groups import Groups, Label, Pair, listed_pairs, read_sections, section_pairs
from lrot_sc.io.values import Kind
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import sqeuclidean
from lrot_sc.ot.metric_costs import COST_NAMES

Structure = str | Mapping[Label, Cost | ArrayLike] | None

# The check of the signal uses this many cells of each group, in this many pairs.
_CELLS_PER_GROUP, _MOST_PAIRS = 300, 10


@dataclass(frozen=True, kw_only=True, eq=False)
class TransportData(DataWithCosts):
    """Cells in groups that have no order of descent."""

    arguments: "TransportArguments"


@dataclass(frozen=True, kw_only=True)
class TransportArguments(Arguments):
    """The groups, their pairs and their costs."""

    group_key: str
    policy: str = "sequential"
    subset: Sequence[Any] | None = None
    reference: Label | None = None
    cost: CostSpec | None = "sqeuclidean"
    structure: Structure = None

    problem: ClassVar[str] = "TransportProblem"
    default_key: ClassVar[str] = "lrot_transport"
    data_type: ClassVar[type[Data]] = TransportData
    directed: ClassVar[bool] = False

    def read(self, objects: Sequence[AnnData]) -> TransportData:
        """Read the groups, their features and any given costs."""
        (adata,) = objects
        groups, codes = read_sections(adata, self.group_key, "groups")
        pairs = self._pairs(groups)
        if self._does_without_features(adata):
            data = weighted_groups(self, adata, groups, codes, pairs)
        else:
            data = read_groups(self, adata, groups, codes, pairs)
        assert isinstance(data, TransportData)
        costs = read_costs(adata, data, self.cost, pairs, "cost") | self._structures(adata, data)
        return with_costs(data, costs).with_arguments(
            subset=None if self.subset is None else [list(data.labels(pair)) for pair in pairs],
            reference=None if self.reference is None else groups.labels[groups.find(self.reference)],
            cost=plain_name(self.cost),
            structure={} if isinstance(self.structure, Mapping) else self.structure,
        )

    def cost_parameters(self) -> dict[str, Any]:
        """Return the name of the cost."""
        return {"cost": self.cost}

    def _does_without_features(self, adata: AnnData) -> bool:
        """Whether costs were given, and there are no features to read."""
        has_costs = self.structure is not None or plain_name(self.cost) not in COST_NAMES
        has_features = "X_pca" in adata.obsm or (adata.X is not None and adata.n_vars > 0)
        return has_costs and not has_features and self.joint_attr is None and self.held_out_genes is None

    def _pairs(self, groups: Groups) -> list[Pair]:
        check_choice("policy", self.policy, ["sequential", "all_pairs", "triu", "star", "explicit"])
        pairs = listed_pairs(groups, self.policy, self.subset)
        if (self.policy == "star") != (self.reference is not None):
            raise ValueError("policy='star' and `reference` go together: give both or neither.")
        if self.policy == "star":
            return section_pairs(groups, "star", self.reference)
        if set(pairs) & {pair[::-1] for pair in pairs}:
            raise ValueError("A pair of `subset` must have two different groups, and be listed in one direction only.")
        return pairs

    def _structures(self, adata: AnnData, data: Data) -> dict[Pair, Cost]:
        """Return the costs within the groups, unless they are distances between the features."""
        within = [(group, group) for group in np.unique(data.pairs).tolist()]
        if self.structure is None:
            return {}
        if isinstance(self.structure, Mapping):
            given = {(label, label): cost for label, cost in self.structure.items()}
            return read_costs(adata, data, given or None, within, "structure")
        if isinstance(self.structure, str) and self.structure not in adata.obsp:
            points = read_embedding(adata, self.structure, np.isin(data.codes, data.pairs))
            return {pair: sqeuclidean(points[data.rows(pair[0])]) for pair in within}
        return read_costs(adata, data, self.structure, within, "structure")


def _transport_checks(case: SolvedProblem) -> Iterator[Check]:
    data = case.data
    if not data.has_given_costs and isinstance(case.method, Transport) and case.method.alpha < 1:
        points, groups = some_cells(case, np.where(np.isin(data.codes, data.pairs), data.codes, -1), _CELLS_PER_GROUP)
        sides = [(points[groups == source], points[groups == target]) for source, target in data.pairs[:_MOST_PAIRS]]
        advice = "The features show no cell types that the groups share, so the plans may follow noise."
        yield from shared_structure(sides, "groups", advice)
    yield from coverage(case, "Look at `unmatched()`, or raise `tau_a` and `tau_b`.")


@documented(PREPARE)
class TransportProblem(GroupedProblem):
    """Couples the groups of any column by optimal transport, with exactly the parameters that you give.

    Its method is :class:`~lrot_sc.methods.Transport`, so the arguments of :meth:`solve` mean what they mean in
    :func:`lrot_sc.solve`. ``alpha=0``, the default, is Wasserstein transport. ``alpha=1`` is Gromov-Wasserstein, and a
    value between them is the fused problem.

    Parameters
    ----------
    adata
        The cells of all groups.
    key
        The name under which results are stored, by default ``"lrot_transport"``.

    Examples
    --------
    >>> adata = lr.datasets.simulate_time_course(100)
    >>> op = lr.TransportProblem(adata).prepare("day", "X_latent").solve(solver="frlc", rank=4)
    >>> op[0, 2].cost
    """

    _arguments_type = TransportArguments
    _methods = (Transport,)
    _quick_checks = _transport_checks

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        return Transport()

    def prepare(
        self,
        group_key: str,
        joint_attr: FeatureSpec = None,
        *,
        policy: Literal["sequential", "all_pairs", "star", "explicit"] = "sequential",
        subset: Sequence[tuple[Label, Label]] | None = None,
        reference: Label | None = None,
        cost: CostSpec = "sqeuclidean",
        structure: Structure = None,
        a: str | None = None,
        b: str | None = None,
        values: Kind | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        With a `cost` or a `structure` of your own, the AnnData need not have features.

        Parameters
        ----------
        group_key
            The column of ``adata.obs`` with the groups. An ordered categorical keeps its order. Other groups are
            ordered by the numbers in their names, or else as they are listed.
        policy
            Which pairs to solve: each group with the next, with every later one, with the `reference`, or those in
            `subset`.
        reference
            The target of every pair under ``policy="star"``.
        structure
            The distances within each group, for ``alpha > 0``: a key of ``adata.obsm`` for squared distances, a key
            of ``adata.obsp`` for paths in a graph, or a mapping from each group to a square matrix or a
            :class:`~lrot_sc.costs.Cost`. By default the distances between the features.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> op.prepare("day", "X_latent", policy="star", reference=8, structure="X_tree").solve(alpha=0.5, rank=4)
        """
        arguments = TransportArguments(
            group_key=group_key,
            joint_attr=joint_attr,
            policy=policy,
            subset=subset,
            reference=reference,
            cost=cost,
            structure=structure,
            a=a,
            b=b,
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )
        self._workflow.prepare(arguments)
        return self
