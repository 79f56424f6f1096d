"""Following cells whose lineage was recorded."""

from collections.abc import Iterable
from typing import Any, Self

from lrot_sc._core.arguments import PREPARE
from lrot_sc._core.docstrings import documented
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._kinds.courses import LineageArguments
from lrot_sc.prepare._values import Kind
from lrot_sc.problems import _time_course
from lrot_sc.problems._grouped import GroupedProblem


@documented(PREPARE)
class LineageProblem(GroupedProblem):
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

    score_growth = _time_course.score_growth
    growth = _time_course.growth
    fate_probabilities = _time_course.fate_probabilities
    driver_genes = _time_course.driver_genes
    gene_trends = _time_course.gene_trends
    interpolate = _time_course.interpolate
    leave_one_out = _time_course.leave_one_out
    to_cellrank = _time_course.to_cellrank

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
