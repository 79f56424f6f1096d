"""Many samples in one embedding."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import pandas as pd
import torch
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.docstrings import ANALYSIS, PREPARE, SOLVE, documented
from lrot_sc._utils.lazy import Client
from lrot_sc.base.method import Method
from lrot_sc.base.problem import BaseProblem
from lrot_sc.io.features import FeatureSpec
from lrot_sc.io.values import Kind
from lrot_sc.ot.coupling import Coupling
from lrot_sc.samples import integration as _integration
from lrot_sc.samples.checks import embedding_stability, integration_checks
from lrot_sc.samples.data import SampleArguments
from lrot_sc.samples.method import SharedStates


@documented(ANALYSIS, PREPARE, SOLVE)
class IntegrationProblem(BaseProblem):
    """Puts any number of samples on shared states, and takes their batch effects out.

    A sample may lack a cell type, or be the only one that has it. The method is :class:`~lrot_sc.methods.SharedStates`.

    Parameters
    ----------
    adata
        The cells of all samples.
    key
        The name under which results are stored, by default ``"lrot_integration"``.

    Examples
    --------
    >>> study = lr.datasets.simulate_time_course(100)
    >>> study.obs["sample"] = np.resize(["a", "b", "c"], study.n_obs)
    >>> ip = lr.IntegrationProblem(study).prepare(batch_key="sample").solve()
    """

    _arguments_type = SampleArguments
    _methods = (SharedStates,)
    _quick_checks = integration_checks
    _stability_checks = embedding_stability

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        return SharedStates()

    def prepare(
        self,
        batch_key: str | Sequence[str],
        *,
        joint_attr: FeatureSpec = None,
        values: Kind | None = None,
        n_comps: int = 30,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        batch_key
            The column of ``adata.obs`` whose effect is removed, or several, such as donor and technology. A *sample* is
            one combination of their values. Cells without a value form a separate batch.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> lr.IntegrationProblem(study).prepare(batch_key=["sample", "day"])
        """
        self._workflow.prepare(
            SampleArguments(batch_key=batch_key, joint_attr=joint_attr, values=values, n_comps=n_comps)
        )
        return self

    def solve(
        self,
        *,
        method: Method | None = None,
        n_states: int | None = None,
        device: str | torch.device = "auto",
        seed: int | None = None,
        client: Client | None = None,
    ) -> Self:
        """Find the states, and each sample's batch effect in each.

        Parameters
        ----------
        n_states
            The number of shared states. By default there is one for every 30 cells, and at most 50.
        client
            A ``dask.distributed.Client``. If the features are a Dask array, its workers process the blocks.

        Returns
        -------
        The problem itself. The model is stored in ``adata.uns[key]``.

        Examples
        --------
        >>> ip.solve(n_states=20)
        """
        self._workflow.solve({"method": method, "n_states": n_states, "seed": seed}, device, client)
        return self

    def embed(self, *, key_added: str | None = None) -> Any:
        """Return the features without their batch effects, for ``scanpy.pp.neighbors(use_rep=key_added)``.

        Parameters
        ----------
        key_added
            Also write them to ``adata.obsm[key_added]``.

        Returns
        -------
        An array of cells by features, in the features' units. It is a Dask array if they are one.

        Examples
        --------
        >>> ip.embed(key_added="X_joint").shape
        """
        return _integration.embed(self._results(), key_added)

    def place(
        self, new: AnnData, *, batch_key: str | Sequence[str] | None = None, key_added: str | None = None
    ) -> Array:
        """Return new cells in the embedding, without their batch effect. The solved cells stay where they are.

        Parameters
        ----------
        new
            Cells with the solved ones' genes, or with their embedding if that was used.
        batch_key
            Columns of ``new.obs``, if the new cells are several batches.
        key_added
            Also write the result to ``new.obsm[key_added]``.

        Returns
        -------
        An array of the new cells by features.

        Examples
        --------
        >>> query = lr.datasets.simulate_time_course(20, seed=1)
        >>> ip.place(query).shape
        """
        return _integration.place(self._results(), new, batch_key, key_added)

    def transfer_labels(
        self,
        key: str,
        new: AnnData | None = None,
        *,
        batch_key: str | Sequence[str] | None = None,
        key_added: str | None = None,
    ) -> pd.DataFrame:
        """Label the cells whose label is missing, or new cells, by their labelled neighbours in the embedding.

        Parameters
        ----------
        new, batch_key
            Cells to label instead, as for :meth:`place`.
        key_added
            Also write the columns to ``obs[key_added]``, ``obs[f"{key_added}_confidence"]`` and so on.

        Returns
        -------
        Each cell's ``"label"``, the ``"confidence"`` that it is right, and ``"unknown"`` if no labelled cell
        is like it.

        Examples
        --------
        >>> ip.transfer_labels("cell_type", query)
        """
        return _integration.transfer_labels(self._results(), key, new, batch_key, key_added)

    def composition(self) -> pd.DataFrame:
        """Return the share of each sample's cells in each state.

        Returns
        -------
        A table of samples by states, whose rows sum to 1.

        Examples
        --------
        >>> lr.pl.composition(ip.composition())
        """
        return _integration.composition(self._results())

    def distances(self) -> pd.DataFrame:
        """Return how much the samples differ in composition: the root of an energy distance, unbiased by their sizes.

        Returns
        -------
        A symmetric table.

        Examples
        --------
        >>> lr.pl.distance_map(ip.distances())
        """
        return _integration.distances(self._results())

    def unmatched(self, *, key_added: str | None = None) -> pd.Series:
        """Flag the cells of populations that no other sample has. Only their sample's mean batch effect is removed.

        Parameters
        ----------
        key_added
            Also write the flags to ``adata.obs[key_added]``.

        Returns
        -------
        A flag for each cell.

        Examples
        --------
        >>> ip.unmatched().mean()
        """
        return _integration.unmatched(self._results(), key_added)

    def __getitem__(self, pair: tuple[Any, Any]) -> Coupling:
        """Return the plan between two samples, through the states. Its rows and columns are in the AnnData's order.

        Parameters
        ----------
        pair
            Two samples. With several covariates, each is a tuple of its values.

        Returns
        -------
        A :class:`~lrot_sc.couplings.LowRankCoupling`.

        Examples
        --------
        >>> ip["a", "b"].shape
        """
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"Name two samples, as in `problem['a', 'b']`, not {pair!r}.")
        return _integration.between_samples(self._results(), *pair)
