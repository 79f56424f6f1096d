"""What a treatment does to each cell."""

from collections.abc import Iterable
from typing import Self

import pandas as pd
from anndata import AnnData

from lrot_sc._core.arguments import ANALYSIS, PREPARE
from lrot_sc._core.cluster import Client
from lrot_sc._core.docstrings import documented
from lrot_sc.analysis import _distances, _effects
from lrot_sc.analysis._link import Matrix
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._kinds.conditions import ConditionArguments
from lrot_sc.prepare._values import Kind
from lrot_sc.problems._grouped import GroupedProblem
from lrot_sc.storage._groups import Label


@documented(ANALYSIS, PREPARE)
class PerturbationProblem(GroupedProblem):
    """Matches control cells with the cells of each treated condition.

    The shift that the treatment gives all cells is taken out before they are matched, and cell types may change in
    abundance. The defaults of :meth:`solve` are those of :class:`~lrot_sc.TemporalProblem`.

    Parameters
    ----------
    adata
        The cells of all conditions.
    key
        The name under which results are stored, by default ``"lrot_perturbation"``.

    Examples
    --------
    >>> screen = lr.datasets.simulate_time_course(100)
    >>> screen.obs["condition"] = np.resize(["ctrl", "stim"], screen.n_obs)
    >>> screen.X[1::2, :5] *= 3
    >>> pp = lr.PerturbationProblem(screen).prepare(condition_key="condition", control="ctrl").solve()
    """

    _arguments_type = ConditionArguments

    def prepare(
        self,
        condition_key: str,
        control: Label,
        *,
        batch_key: str | None = None,
        joint_attr: FeatureSpec = None,
        a: str | None = None,
        b: str | None = None,
        values: Kind | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        condition_key
            The column of ``adata.obs`` that names the conditions.
        control
            The untreated one.
        batch_key
            A column of ``adata.obs`` with donors. Cells are matched within a donor, if it is in both conditions.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> pp.prepare(condition_key="condition", control="ctrl", n_comps=10).solve()
        """
        arguments = ConditionArguments(
            condition_key=condition_key,
            control=control,
            batch_key=batch_key,
            joint_attr=joint_attr,
            a=a,
            b=b,
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )
        self._workflow.prepare(arguments)
        return self

    def effects(
        self,
        condition: Label,
        genes: str | Iterable[str] | None = None,
        *,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> AnnData:
        """Return each control cell's change in log-normalised expression under a treatment.

        Parameters
        ----------
        layer, use_raw
            The matrix to read; by default ``.X``. Raw counts are scaled to their median total and log-transformed.

        Returns
        -------
        An AnnData of the control cells. One cell's change rests on its few partners: average over cells to read it.

        Examples
        --------
        >>> pp.effects("stim").to_df().mean().nlargest(10)
        """
        return _effects.effects(self._results(), condition, genes, Matrix(layer, use_raw))

    def predict(
        self,
        new: AnnData,
        condition: Label,
        genes: str | Iterable[str] | None = None,
        *,
        layer: str | None = None,
        use_raw: bool | None = False,
        n_neighbors: int = 15,
    ) -> AnnData:
        """Return the log-normalised expression that new, untreated cells would have after a treatment.

        Parameters
        ----------
        new
            Cells with the solved ones' genes, or their embedding if that was used.
        n_neighbors
            A new cell changes as this many control cells near it do.

        Returns
        -------
        An AnnData of the new cells. Values are not clipped at 0, which would bias their means.

        Examples
        --------
        >>> new_cells = lr.datasets.simulate_time_course(20, seed=1)
        >>> treated = pp.predict(new_cells, "stim")
        """
        return _effects.predict(self._results(), new, condition, genes, Matrix(layer, use_raw), n_neighbors)

    def responses(self, condition: Label, key: str, *, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """Return how strongly each cell type responds, and how its abundance changes.

        Parameters
        ----------
        key
            A column of ``adata.obs`` with the control cells' types. Treated cells need no label.
        level
            The level of the intervals. They resample donors if there are three or more, and else cells. The plan is
            kept fixed.

        Returns
        -------
        A row for each type. ``"response"`` is the length of its mean change in the features, and ``"log2_abundance"``
        the change in its share of the cells. Each has a ``_low`` and a ``_high`` column.

        Examples
        --------
        >>> lr.pl.responses(pp.responses("stim", "cell_type"))
        """
        return _effects.responses(self._results(), condition, key, level, seed)

    def distances(
        self, key: str | None = None, *, n_cells: int = 500, seed: int = 0, client: Client | None = None
    ) -> pd.DataFrame:
        """Return a debiased transport distance between each two conditions, in the units of the features.

        Parameters
        ----------
        key
            A column of ``adata.obs`` with other groups to compare, such as samples.
        n_cells
            The most cells of a group that are used.
        seed
            For drawing them.

        Returns
        -------
        A symmetric table.

        Examples
        --------
        >>> lr.pl.distances(pp.distances())
        """
        return _distances.distances(self._results(), key, n_cells, seed, client)

    def distance_test(
        self, *, n_cells: int = 200, n_permutations: int = 199, seed: int = 0, client: Client | None = None
    ) -> pd.DataFrame:
        """Return each condition's ``"distance"`` to the control, and a ``"pvalue"`` from shuffling their cells.

        Cells are taken for independent, so a difference between batches is significant too.

        Parameters
        ----------
        n_permutations
            The number of shuffles. The least p-value is one over one more than that.
        n_cells
            The most cells of a condition that are used.

        Returns
        -------
        A row for each treated condition.

        Examples
        --------
        >>> pp.distance_test(n_cells=50).query("pvalue < 0.05")
        """
        return _distances.distance_test(self._results(), n_cells, n_permutations, seed, client)
