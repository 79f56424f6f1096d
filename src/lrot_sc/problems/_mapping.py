"""Placing dissociated cells in a tissue section."""

from collections.abc import Iterable, Sequence
from typing import Self

import pandas as pd
from anndata import AnnData

from lrot_sc._core.arguments import PREPARE
from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_flag
from lrot_sc._core.docstrings import documented
from lrot_sc.analysis import _translation
from lrot_sc.analysis._mixtures import proportions as _proportions
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._kinds.mapping import MappingArguments
from lrot_sc.prepare._values import Stated
from lrot_sc.problems._paired import PairedProblem


@documented(PREPARE)
class MappingProblem(PairedProblem):
    """Maps dissociated cells onto a section, by the genes that both measured.

    By default each spot is a :class:`~lrot_sc.methods.Mixture` of the cells most like it, and the section may hold any
    part of the reference. For :meth:`proportions`, the reference may also be one profile for each type.

    Naming any option of :meth:`solve` but `device`, `seed` or `client` gives low-rank FGW between expression and
    physical distance instead. Its defaults are ``alpha=0.1``, ``tau_a=0.5``, ``tau_b=1`` and ``refine=False``.

    Parameters
    ----------
    source
        The dissociated cells.
    target
        The section.
    key
        The name under which results are stored in both, by default ``"lrot_mapping"``.

    Examples
    --------
    >>> tissue = lr.datasets.simulate_sections((300, 300))
    >>> cells, section = (tissue[tissue.obs["section"] == name].copy() for name in ("s0", "s1"))
    >>> mp = lr.MappingProblem(cells, section).prepare().solve()
    >>> mp.transfer_labels("cell_type")
    """

    _arguments_type = MappingArguments

    def prepare(
        self,
        *,
        spatial_key: str | Sequence[str] | None = "spatial",
        joint_attr: FeatureSpec = "X",
        source_attr: FeatureSpec = None,
        batch_key: str | None = None,
        a: str | None = None,
        b: str | None = None,
        values: Stated = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        spatial_key
            A key of the section's ``obsm``, or two or three columns of its ``obs``. None for wells and bulk samples,
            which have no place.
        joint_attr
            ``"X"`` or a layer, for a PCA of the shared genes, or a key of both ``obsm``. Genes are matched in any
            letter case, by ``var_names`` or by any column of ``var``.
        source_attr
            For FGW, the features whose distances among the cells are set against those in space; by default the shared
            ones.
        batch_key
            A column of the target's ``obs`` that tells several sections apart. Each is corrected for its own batch
            effect, and spots of different sections are never neighbours.
        a, b
            Columns of the cells' and the section's ``obs`` with weights.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> mp.prepare(held_out_genes=cells.var_names[:3]).solve()
        """
        arguments = MappingArguments(
            spatial_key=spatial_key,
            joint_attr=joint_attr,
            source_attr=source_attr,
            batch_key=batch_key,
            a=a,
            b=b,
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )
        self._workflow.prepare(arguments)
        return self

    def locate(self, *, key_added: str | None = None) -> Array:
        """Return the mean position of each cell's partners.

        A kind of cell that occurs in several places lands between them; :meth:`push` shows the whole distribution.

        Parameters
        ----------
        key_added
            Also write it to the cells' ``obsm[key_added]``.

        Returns
        -------
        A row of coordinates for each cell.

        Examples
        --------
        >>> mp.locate(key_added="X_spatial")
        """
        return _translation.translate(self._results(), True, key_added)

    def proportions(self, key: str, *, mixed: bool | None = None, key_added: str | None = None) -> pd.DataFrame:
        """Return each spot's shares of the cell types, counted in cells.

        Parameters
        ----------
        key
            A column of the cells' ``obs``. Cells without a label are left out.
        mixed
            By default each spot's counts are divided among the types, and a single cell is a mixture with one part.
            False takes the shares of a spot's partners in the plan instead, which is all that an embedding allows.
        key_added
            Also write the table to the section's ``obsm[key_added]``.

        Returns
        -------
        A table of spots by types, whose rows sum to 1. Its ``attrs["mixed"]`` says how the spots were read.

        Examples
        --------
        >>> shares = mp.proportions("cell_type", mixed=False, key_added="shares")
        """
        mixed = None if mixed is None else check_flag("mixed", mixed)
        return _proportions.proportions(self._results(), key, mixed, key_added)

    def proportion_errors(self, key: str) -> pd.DataFrame:
        """Return the standard errors of :meth:`proportions`.

        They grow with few counts, with types that are alike, and where a spot is badly explained. They also allow for
        ambient RNA, and for cells and types whose sizes are not known.

        Parameters
        ----------
        key
            A column of the cells' ``obs``.

        Returns
        -------
        A table of spots by types.

        Examples
        --------
        >>> reference, wells = (lr.datasets.simulate_time_course(40, seed=seed) for seed in (0, 1))
        >>> unmixed = lr.MappingProblem(reference, wells).prepare(spatial_key=None).solve()
        >>> unmixed.proportion_errors("cell_type").median()
        """
        return _proportions.proportion_errors(self._results(), key)

    def split(self, key: str) -> AnnData:
        """Return each type's part of each spot's counts, to compare one type's expression between regions.

        A gene's count is divided by how much of it each type in the spot is expected to give. So a change in a gene
        that several types express is shared among them.

        Parameters
        ----------
        key
            A column of the cells' ``obs``.

        Returns
        -------
        An AnnData with the section's genes, and a row for each type that a spot holds. A spot's rows add up to its
        counts. ``obs`` has the spot's columns, the ``"spot"``, the type under `key`, and its ``"share"`` of the
        molecules.

        Examples
        --------
        >>> parts = unmixed.split("cell_type")
        """
        return _proportions.split(self._results(), key)
