"""Following cells through time."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Self

from lrot_sc._core.arguments import PREPARE
from lrot_sc._core.docstrings import documented
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._kinds.courses import TemporalArguments
from lrot_sc.prepare._values import Kind
from lrot_sc.problems import _time_course
from lrot_sc.problems._grouped import GroupedProblem
from lrot_sc.storage._groups import Label
from lrot_sc.storage._write_back import write_back


@documented(PREPARE)
class TemporalProblem(GroupedProblem):
    """Couples the cells of each time point with their likely descendants.

    The default is :class:`~lrot_sc.methods.LatentTransport`, and each argument of :meth:`solve` sets its field of that
    name. Only an `alpha` above 0 asks for another method: plain :class:`~lrot_sc.methods.Transport`, whose open taus
    are 1, or `tau_a` 0.9 with a prior on growth. Unless a rank or a solver is named, that plan is refined if no time
    has more than 5,000 cells, or if clones are given.

    Parameters
    ----------
    adata
        The cells of all time points.
    key
        The name under which results are stored, by default ``"lrot_temporal"``. Give each problem on one AnnData its
        own.

    Examples
    --------
    >>> adata = lr.datasets.simulate_time_course(100)
    >>> tp = lr.TemporalProblem(adata).prepare(time_key="day").solve()
    >>> tp.cell_transition(4, 8, "cell_type")
    """

    _arguments_type = TemporalArguments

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
        joint_attr: FeatureSpec = None,
        policy: Literal["sequential", "all_pairs", "explicit"] = "sequential",
        subset: Sequence[tuple[Label, Label]] | None = None,
        cost: str = "sqeuclidean",
        a: str | None = None,
        b: str | None = None,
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
        cost
            ``"sqeuclidean"``, ``"cosine"``, ``"euclidean"`` or ``"geodesic"``; see :mod:`lrot_sc.costs`.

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
