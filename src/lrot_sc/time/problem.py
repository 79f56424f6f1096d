"""The problem classes of time courses and of lineages."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Self

from lrot_sc._utils.docstrings import PREPARE, documented
from lrot_sc.base.given_costs import CostSpec
from lrot_sc.base.method import Method
from lrot_sc.base.transport import Transport, refines_by_default
from lrot_sc.io.features import FeatureSpec
from lrot_sc.io.groups import Label
from lrot_sc.io.values import Kind
from lrot_sc.io.write_back import write_back
from lrot_sc.time.checks import course_checks
from lrot_sc.time.data import LineageArguments, TemporalArguments
from lrot_sc.time.method import LatentTransport
from lrot_sc.time.priors import lost_edits_of
from lrot_sc.time.questions import CourseProblem


@documented(PREPARE)
class TemporalProblem(CourseProblem):
    """Couples the cells of each time point with their likely descendants.

    The default is :class:`~lrot_sc.methods.LatentTransport`, and each argument of :meth:`solve` sets its field of that
    name. Only naming `alpha`, or giving a cost of one's own, asks for plain :class:`~lrot_sc.methods.Transport`. Its
    taus are 1 by default, except that `tau_a` is 0.9 with a prior on growth. Unless a rank or a solver is named, that
    plan is refined if no time has more than 5,000 cells, or if clones or `within` are given.

    Parameters
    ----------
    adata
        The cells of all time points.
    key
        The name under which results are stored, by default ``"lrot_temporal"``. Problems on one AnnData need
        different keys.

    Examples
    --------
    >>> adata = lr.datasets.simulate_time_course(100)
    >>> tp = lr.TemporalProblem(adata).prepare(time_key="day").solve()
    >>> tp.cell_transition(4, 8, "cell_type")
    """

    _arguments_type = TemporalArguments
    _methods = (LatentTransport, Transport)
    _quick_checks = course_checks

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        if "alpha" not in named and not data.has_given_costs:
            return LatentTransport()
        refine = refines_by_default(data, named, data.clones is not None or data.within is not None)
        # A prior on growth is rough, so the plan may correct it.
        return Transport(tau_a=1.0 if data.growth is None else 0.9, refine=refine)

    def prepare(
        self,
        time_key: str,
        joint_attr: FeatureSpec = None,
        *,
        policy: Literal["sequential", "all_pairs", "explicit"] = "sequential",
        subset: Sequence[tuple[Label, Label]] | None = None,
        cost: CostSpec = "sqeuclidean",
        within: str | None = None,
        a: str | bool | None = None,
        b: str | bool | None = None,
        growth_key: str | None = None,
        penalties: Mapping[tuple[Any, Any], float] | None = None,
        penalty_key: str | None = None,
        clone_key: str | None = None,
        clone_penalty: float = 1.0,
        batch_key: str | None = None,
        values: Kind | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Features in a Dask array of ``obsm`` stay one, and so do the stored factors.

        Parameters
        ----------
        within
            A column of ``adata.obs``, such as a donor, a line or a genotype. Cells descend only from cells with the
            same label, and all labels share the states. Each label gets the same weight at every time. A first time in
            which no cell has a label is the start of all.
        a
            A column of ``obs`` with each cell's weight as a source; by default equal. True stands for
            ``growth_key="prior_growth"``, as in moscot.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> tp.prepare(time_key="day", growth_key="growth").solve()
        """
        arguments = TemporalArguments(
            time_key=time_key,
            joint_attr=joint_attr,
            policy=policy,
            subset=subset,
            a=a,
            b=b,
            growth_key=growth_key,
            penalties=penalties,
            penalty_key=penalty_key,
            clone_key=clone_key,
            clone_penalty=clone_penalty,
            batch_key=batch_key,
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
            cost=cost,
            within=within,
        )
        self._workflow.prepare(arguments)
        return self

    def write_back(self, path: str | PathLike[str]) -> None:
        """Add the stored problem to the local Zarr store that the AnnData was read from. Nothing else is rewritten.

        Factors that are Dask arrays are computed and written a block at a time, and from then on read from the store.

        Parameters
        ----------
        path
            The store. It must have the same cells in the same order.

        Examples
        --------
        >>> tp.adata.write_zarr("atlas.zarr")
        >>> tp.write_back("atlas.zarr")
        """
        results = self._results()
        if not results.record.solved:
            raise RuntimeError("Nothing is solved for this input. Call `solve` first.")
        write_back(results.store.slots[0], results.record, path)


@documented(PREPARE)
class LineageProblem(CourseProblem):
    """Couples time points so that relatives get related ancestors: FGW on expression and on kinship.

    It has the analyses of :class:`~lrot_sc.TemporalProblem`. The defaults of :meth:`solve` are ``alpha=0.9``,
    ``tau_a=0.1``, ``tau_b=1`` and ``refine=False``.

    Parameters
    ----------
    adata
        The cells of all time points.
    key
        The name under which results are stored, by default ``"lrot_lineage"``.

    Examples
    --------
    >>> clades = lr.datasets.simulate_lineage(60)
    >>> lp = lr.LineageProblem(clades).prepare(time_key="day", tree=clades.uns["tree"]).solve()
    >>> lp.cell_transition(0, 1, "cell_type")
    """

    _arguments_type = LineageArguments
    _methods = (Transport,)
    _quick_checks = course_checks

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        # The states of a low-rank plan mix clades, so only a plan between cells can respect each edit.
        can_refine = not named.keys() & {"rank", "solver"} and named.get("alpha") != 1
        refine = can_refine and any(lost_edits_of(data, pair) is not None for pair in data.pairs)
        # Clades grow unequally by chance alone, so the sources' marginal is relaxed.
        return Transport(alpha=0.9, tau_a=0.1, refine=refine)

    def prepare(
        self,
        time_key: str,
        *,
        tree: Any = None,
        barcodes_key: str | None = None,
        joint_attr: FeatureSpec = None,
        a: str | None = None,
        b: str | None = None,
        growth_key: str | None = None,
        batch_key: str | None = None,
        values: Kind | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        tree
            A Newick or NEXUS text or a path to one, a networkx graph, a TreeData or a CassiopeiaTree; or a dict with
            one for each time or clone. Every cell must have a node of its name; other nodes may be there too. An edge's
            length is its ``"length"``, ``"branch_length"`` or ``"weight"``, else the difference in its nodes'
            ``"time"`` or ``"depth"``, and else 1. Only distances within a time are used.
        barcodes_key
            Instead, a key of ``adata.obsm`` with each cell's state at each site, as whole numbers or names. 0 or
            ``"*"`` is uncut. -1, NaN, ``"?"`` or ``"-"`` is missing.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> lp.prepare(time_key="day", barcodes_key="barcodes")
        """
        arguments = LineageArguments(
            time_key=time_key,
            tree=tree,
            barcodes_key=barcodes_key,
            zero_is_uncut=True,
            joint_attr=joint_attr,
            a=a,
            b=b,
            growth_key=growth_key,
            batch_key=batch_key,
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )
        self._workflow.prepare(arguments)
        return self
