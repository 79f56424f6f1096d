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

    The default method is :class:`~lrot_sc.methods.LatentTransport`: low-rank, unbalanced optimal transport whose
    parameters are estimated from the data. Arguments of :meth:`solve` override them.

    If you give `alpha` or a cost of your own, the method is :class:`~lrot_sc.methods.Transport` instead. It is balanced
    by default, or has ``tau_a=0.9`` with a `growth_key`. Unless you give a `rank` or a `solver`, its plan is refined to
    single cells when no time has more than 5,000 cells, and always with `clone_key` or `within`.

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

        Features that are a Dask array in ``obsm`` are not loaded into memory, and the plans are then Dask arrays too.

        Parameters
        ----------
        within
            A column of ``adata.obs``, such as a donor, a line or a genotype. Cells descend only from cells with the
            same label. Each label keeps the same total weight at every time, however many of its cells were sampled.
            A first time in which no cell has a label, such as an untreated day 0, is the ancestor of all labels.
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
    """Couples time points by their expression and a recorded lineage, so that related cells get related ancestors.

    The method is fused Gromov-Wasserstein :class:`~lrot_sc.methods.Transport`, by default with ``alpha=0.9``,
    ``tau_a=0.1`` and ``tau_b=1``. If the barcodes of two times share edits, the plan is refined to single cells, so
    that no edit is undone. The class has the analyses of :class:`~lrot_sc.TemporalProblem`.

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
            In place of a tree, a character matrix in ``adata.obsm``: each cell's state at each site, as whole numbers
            or names. 0 or ``"*"`` is uncut. -1, NaN, ``"?"`` or ``"-"`` is missing.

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
