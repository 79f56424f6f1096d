"""What a treatment does to each cell."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
from anndata import AnnData

from lrot_sc._utils.docstrings import ANALYSIS, PREPARE, documented
from lrot_sc._utils.lazy import Client
from lrot_sc.base.grouped import GroupedProblem
from lrot_sc.base.link import MatrixChoice
from lrot_sc.base.method import Method
from lrot_sc.base.transport import Transport, refines_by_default
from lrot_sc.io.features import FeatureSpec
from lrot_sc.io.groups import Label
from lrot_sc.io.values import Kind
from lrot_sc.samples import distances as _distances
from lrot_sc.samples import effects as _effects
from lrot_sc.samples import responses as _responses
from lrot_sc.samples.checks import treatment_checks
from lrot_sc.samples.data import ConditionArguments
from lrot_sc.samples.method import SharedStates
from lrot_sc.time.method import LatentTransport


@documented(ANALYSIS, PREPARE)
class PerturbationProblem(GroupedProblem):
    """Matches control cells with the cells of each treated condition.

    All samples are put on shared states (:class:`~lrot_sc.methods.SharedStates`), with a shift for each donor and each
    treatment. That tells a change within cells from a change in a state's abundance, without clusters. Naming `alpha`
    in :meth:`solve` asks for plain :class:`~lrot_sc.methods.Transport`.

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
    _methods = (SharedStates, LatentTransport, Transport)
    _quick_checks = treatment_checks

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        if "alpha" not in named:
            return SharedStates()
        return Transport(refine=refines_by_default(data, named, data.batches is not None))

    def prepare(
        self,
        condition_key: str,
        control: Label | Sequence[Label],
        *,
        batch_key: str | None = None,
        dose_key: str | None = None,
        covariates: str | Iterable[str] | None = None,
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
            The label of the untreated cells. Several labels are pooled, under the name of the first.
        batch_key
            A column of ``adata.obs`` with the donors or replicates, paired or not. They are the unit of every test.
        dose_key
            A column with each treated cell's dose, as a number. A condition is then a drug: see :meth:`dose_responses`.
        covariates
            Columns of ``adata.obs`` that every test adjusts for: numbers or labels, of cells (a cell-cycle score) or
            of whole samples (sex). Do not name one that the treatment itself changes.
        joint_attr
            The features: a key of ``adata.obsm``, or a layer or ``"X"``, reduced by one PCA. By default ``"X"``, since
            genes can be brought to equal depth, and an integration may have taken the treatment out of an embedding.
            Without expression in ``.X``, it is ``"X_pca"``.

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
            dose_key=dose_key,
            covariates=covariates,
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
        An AnnData of the control cells. For tests, see :meth:`differential_genes`.

        Examples
        --------
        >>> pp.effects("stim").to_df().mean().nlargest(10)
        """
        return _effects.effects(self._results(), condition, genes, MatrixChoice(layer, use_raw))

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
            A new cell changes as this many control cells near it do, once the new donor's shift is taken out. Cells
            that are like no control raise a warning.

        Returns
        -------
        An AnnData of the new cells. Values are not clipped at 0, which would bias their means.

        Examples
        --------
        >>> new_cells = lr.datasets.simulate_time_course(20, seed=1)
        >>> treated = pp.predict(new_cells, "stim")
        """
        return _effects.predict(self._results(), new, condition, genes, MatrixChoice(layer, use_raw), n_neighbors)

    def responses(self, condition: Label, key: str, *, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """Return how strongly each cell type responds, and how its abundance changes.

        Parameters
        ----------
        key
            A column of ``adata.obs`` with the control cells' types. Treated cells need no label.
        level
            The level of the intervals.
        seed
            Without donors, the cells are split at random into groups that serve as replicates. This seeds the split.

        Returns
        -------
        A row for each type. ``"response"`` is how far its mean moves in the features, corrected for depth and for
        sampling noise. ``"log2_abundance"`` is the change in its number of cells, relative to the types in
        ``.attrs["reference"]``, which are taken to be stable. Each has the columns ``_low``, ``_high``, ``_p_value``
        and ``_q_value``. What cannot be estimated is NaN, such as the response of a type that is gone.
        ``.attrs["covers"]`` says whether donors or only cells were the units.

        Examples
        --------
        >>> lr.pl.responses(pp.responses("stim", "cell_type"))
        """
        return _responses.responses(self._results(), condition, key, level, seed)

    def dose_responses(
        self, condition: Label, key: str | None = None, *, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Return :meth:`responses` for each dose of a drug.

        Parameters
        ----------
        key
            A column of ``adata.obs`` with the control cells' types. By default all cells are one group.
        level, seed
            As in :meth:`responses`.

        Returns
        -------
        A row for each ``"dose"`` and ``"group"``, by rising dose.

        Examples
        --------
        >>> screen.obs["dose"] = np.resize([0, 1, 0, 10], screen.n_obs)
        >>> doses = lr.PerturbationProblem(screen, key="doses").prepare("condition", "ctrl", dose_key="dose").solve()
        >>> lr.pl.dose_responses(doses.dose_responses("stim"))
        """
        return _responses.dose_responses(self._results(), condition, key, level, seed)

    def differential_genes(
        self,
        condition: Label,
        key: str | None = None,
        *,
        genes: str | Iterable[str] | None = None,
        layer: str | None = None,
        use_raw: bool | None = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Test each gene for a change between matched cells, so that a change in abundance is not taken for one.

        The counts of each donor in each condition are summed to a pseudobulk, with the depth as an offset, as in edgeR.
        Counts are recovered from normalised or logged values. Where that fails, the mean values are compared.

        Parameters
        ----------
        key
            A column of ``adata.obs`` with the control cells' types. By default all cells are one group.
        genes
            The genes to return. Their p-values are those that they have among all genes.
        layer, use_raw
            The matrix to read; by default ``.X``.
        level
            The level of the intervals.

        Returns
        -------
        A row for each ``"gene"`` and ``"group"``, the most significant first: the ``"effect"``, ``"low"``, ``"high"``,
        ``"p_value"``, and the ``"q_value"`` over all rows. The effect is a natural log fold change, or a difference
        of means where there are no counts. A gene with fewer than about ten counts in a group is NaN there.
        ``.attrs["covers"]`` says whether donors or only cells were the units.

        Examples
        --------
        >>> lr.pl.volcano(pp.differential_genes("stim"))
        """
        return _responses.differential_genes(
            self._results(), condition, key, genes, MatrixChoice(layer, use_raw), level
        )

    def distances(
        self, key: str | None = None, *, n_cells: int | None = None, seed: int = 0, client: Client | None = None
    ) -> pd.DataFrame:
        """Return the distance between each two conditions, in the units of the features and unbiased by their sizes.

        It is a maximum mean discrepancy: the distance between the means, plus other differences between the two
        distributions. Differences between donors are removed first, unless a `key` is named.

        Parameters
        ----------
        key
            A column of ``adata.obs`` with other groups to compare, such as samples.
        n_cells
            The most cells of a group that are used; by default all.
        seed
            For drawing them.
        client
            Ignored. It is accepted so that older scripts still run.

        Returns
        -------
        A symmetric table.

        Examples
        --------
        >>> lr.pl.distances(pp.distances())
        """
        return _distances.distances(self._results(), key, n_cells, seed)

    def distance_test(
        self, *, n_cells: int | None = None, n_permutations: int = 199, seed: int = 0, client: Client | None = None
    ) -> pd.DataFrame:
        """Return each condition's ``"distance"`` to the control, and a ``"p_value"`` from permutations.

        Donors are permuted. A p-value below 0.05 needs at least six paired donors, or four in each condition.
        Without donors, cells are permuted, and a mere difference between batches is significant too.

        Parameters
        ----------
        n_permutations
            The number of shuffles. The smallest p-value is ``1 / (n_permutations + 1)``. Where the donors have few
            arrangements, all of them are used instead.
        n_cells
            The most cells of a condition that are used; by default all.
        client
            Ignored. It is accepted so that older scripts still run.

        Returns
        -------
        A row for each treated condition, also with a ``"q_value"`` and what was ``"permuted"``.

        Examples
        --------
        >>> pp.distance_test(n_cells=50).query("p_value < 0.05")
        """
        return _distances.distance_test(self._results(), n_cells, n_permutations, seed)
