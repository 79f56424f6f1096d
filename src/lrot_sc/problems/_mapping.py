"""Placing dissociated cells in a tissue section."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from lrot_sc import costs
from lrot_sc._core.arrays import Array
from lrot_sc.analysis._transfer import transfer_values
from lrot_sc.prepare._coordinates import read_coordinates
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._shared import read_shared_features
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._paired import PairedProblem
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._scaled import Task
from lrot_sc.storage._record import Pair
from lrot_sc.storage._transaction import Change, check_key, commit


class MappingProblem(PairedProblem):
    """Maps dissociated cells onto a section: FGW on the shared genes, between expression and physical distance.

    The defaults of :meth:`solve` are ``alpha=0.1``, ``tau_a=0.5``, ``tau_b=1`` and ``refine=False``: every spot is
    explained, but not every cell must be in the section. :meth:`transfer_expression` imputes genes.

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
    >>> mp = lr.MappingProblem(cells, section).prepare().solve()
    >>> imputed = mp.transfer_expression(["Mbp", "Snap25"])
    """

    _default_key: ClassVar[str] = "lrot_mapping"
    _defaults: ClassVar[dict[str, Any]] = {"alpha": 0.1, "tau_a": 0.5, "tau_b": 1.0, "refine": False}
    _sides: ClassVar[tuple[str, str]] = ("cells", "section")

    def prepare(
        self,
        *,
        spatial_key: str | Sequence[str] = "spatial",
        joint_attr: FeatureSpec = "X",
        source_attr: FeatureSpec = None,
        a: str | None = None,
        b: str | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        spatial_key
            A key of the section's ``obsm``, or two or three columns of its ``obs``.
        joint_attr
            ``"X"`` or a layer, for a PCA of the shared genes, or a key of both ``obsm``. Genes are matched in any
            letter case, by ``var_names`` or by any column of ``var``.
        source_attr
            The features whose distances among the cells are set against those in space; by default the shared ones.
        a, b
            Columns of the cells' and the section's ``obs`` with weights.
        n_comps, held_out_genes
            As in :meth:`lrot_sc.TemporalProblem.prepare`.
        """
        return self._prepare(
            spatial_key=spatial_key,
            joint_attr=joint_attr,
            source_attr=source_attr,
            a=a,
            b=b,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )

    def locate(self, *, key_added: str | None = None) -> Array:
        """Return the mean position of each cell's partners, and write it to the cells' ``obsm[key_added]`` if given.

        A kind of cell that occurs in several places lands between them; :meth:`push` shows the whole distribution.
        """
        points = self._own(1)
        result = transfer_values(self.coupling.T, points - points.mean(0)) + points.mean(0)
        if key_added is not None:
            commit([Change(self.adata, "obsm", check_key("key_added", key_added), result)])
        return result

    def _read(self, **arguments: Any) -> Inputs:
        (cells, section), key = self._objects, arguments["spatial_key"]
        points = read_coordinates(section, key, np.ones(section.n_obs, dtype=bool))
        shared, arguments["joint_attr"], arguments["held_out_genes"] = read_shared_features(
            self._objects, arguments["joint_attr"], arguments["n_comps"], arguments["held_out_genes"]
        )
        own = shared[: cells.n_obs]
        if arguments["source_attr"] is not None:
            features = read_features(
                cells, arguments["source_attr"], np.ones(cells.n_obs, dtype=bool), arguments["n_comps"]
            )
            own, arguments["source_attr"] = features.values, features.spec
        plain = {"spatial_key": key if isinstance(key, str) else list(key), "n_comps": int(arguments["n_comps"])}
        return self._inputs_of(arguments | plain, [own, points], shared, {})

    @classmethod
    def _task(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, dict[str, Array]]:
        first, second = (
            costs.sqeuclidean(inputs.of("own", side)[:, : inputs.cost_model["widths"][side]]) for side in pair
        )
        shared = costs.sqeuclidean(*(inputs.of("features", side) for side in pair))
        return Task(shared, (first, second), *inputs.weights(pair), start="linear"), {}
