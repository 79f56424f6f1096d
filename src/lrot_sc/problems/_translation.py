"""Matching cells between modalities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from lrot_sc import costs
from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError, check_choice, check_integer
from lrot_sc.analysis._scores import foscttm
from lrot_sc.analysis._transfer import transfer_values
from lrot_sc.costs._named import COST_NAMES, named_cost
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._shared import read_shared_features
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._paired import PairedProblem
from lrot_sc.solvers._choose import choose_matching
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._scaled import Task
from lrot_sc.storage._record import Pair
from lrot_sc.storage._transaction import Change, check_key, commit

_NEIGHBOR_SHARES = (0.02, 0.05, 0.1)
_NEAR_TIE = 0.97


class TranslationProblem(PairedProblem):
    """Matches the cells of two modalities by their inner geometry (GW), and by shared features if there are any (FGW).

    The defaults of :meth:`solve` are ``alpha=1``, or 0.5 with shared features, ``tau_a=tau_b=1`` and ``refine=False``.

    Parameters
    ----------
    source, target
        The two modalities. They need no cell and no feature in common.
    key
        The name under which results are stored in both, by default ``"lrot_translation"``.

    Examples
    --------
    >>> tp = lr.TranslationProblem(atac, rna).prepare(source_attr="X_lsi", target_attr="X_pca").solve()
    >>> tp.transfer_labels("cell_type", forward=False, key_added="cell_type")
    """

    _default_key: ClassVar[str] = "lrot_translation"
    _defaults: ClassVar[dict[str, Any]] = {"alpha": 1.0, "tau_a": 1.0, "tau_b": 1.0, "refine": False}

    @classmethod
    def from_mudata(cls, mdata: Any, source: str, target: str, *, key: str | None = None) -> Self:
        """Return the problem between two modalities of a MuData: the stored one if it was solved, else a new one."""
        for name in (source, target):
            if name not in mdata.mod:
                raise MissingKeyError(name, "`mdata.mod`", mdata.mod)
        problem = cls(mdata.mod[source], mdata.mod[target], key=key)
        return problem if problem._own_record() is None else problem._reloaded()

    def prepare(
        self,
        source_attr: FeatureSpec = None,
        target_attr: FeatureSpec = None,
        *,
        joint_attr: FeatureSpec = None,
        cost: str = "geodesic",
        n_neighbors: int | Iterable[int] | None = None,
        a: str | None = None,
        b: str | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        source_attr, target_attr
            Each modality's own features, named like the `joint_attr` of :meth:`lrot_sc.TemporalProblem.prepare`.
        joint_attr
            Features that both have: a key of both ``obsm``, or ``"X"`` or a layer for a PCA of the shared genes.
        cost
            The distance within a modality: ``"geodesic"`` (steps in a neighbour graph), ``"sqeuclidean"``,
            ``"euclidean"`` or ``"cosine"``.
        n_neighbors
            The neighbourhood sizes of the geodesics to try; by default 2%, 5% and 10% of the cells, up to 100. The one
            whose best matching leaves the least share of the independent plan's energy is used.
        a, b
            Columns of the source's and the target's ``obs`` with weights.
        n_comps, held_out_genes
            As in :meth:`lrot_sc.TemporalProblem.prepare`.
        """
        return self._prepare(
            source_attr=source_attr,
            target_attr=target_attr,
            joint_attr=joint_attr,
            cost=cost,
            n_neighbors=n_neighbors,
            a=a,
            b=b,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )

    def translate(self, *, forward: bool = True, key_added: str | None = None) -> Array:
        """Return the source's cells in the target's feature space: each at the mean of its partners.

        Parameters
        ----------
        forward
            If false, the target's cells in the source's space.
        key_added
            Also write the result to ``obsm[key_added]`` of the modality whose cells these are.
        """
        link = self._link(not forward)
        result = transfer_values(link.plan, self._own(int(forward)))
        if key_added is not None:
            commit([Change(link.target.adata, "obsm", check_key("key_added", key_added), result)])
        return result

    def foscttm(self, *, forward: bool = True) -> float:
        """Return the fraction of samples closer than the true match, after :meth:`translate`: 0 at best, 0.5 by chance.

        Cells with the same name in both objects are true matches. The solver never uses the names.
        """
        names = [adata.obs_names for adata in self._objects]
        common = names[0].intersection(names[1])
        if len(common) < 2 or not (names[0].is_unique and names[1].is_unique):
            raise ValueError("FOSCTTM needs `obs_names` that are unique, and that name the same cells in both objects.")
        moved, fixed = (names[side].get_indexer(common) for side in ((0, 1) if forward else (1, 0)))
        return foscttm(self.translate(forward=forward)[moved], self._own(int(forward))[fixed])

    def _default_options(self, given: dict[str, Any]) -> dict[str, Any]:
        return self._defaults | ({"alpha": 0.5} if "features" in self._record().cell_arrays else {})

    def _read(self, **arguments: Any) -> Inputs:
        check_choice("cost", arguments["cost"], COST_NAMES)
        sizes, given = [adata.n_obs for adata in self._objects], arguments["n_neighbors"]
        if given is None:
            given = [int(np.clip(share * min(*sizes, 1000), 5, 100)) for share in _NEIGHBOR_SHARES]
        counts = sorted(
            {check_integer("n_neighbors", k, at_least=1) for k in (given if isinstance(given, Iterable) else [given])}
        )
        if not counts:
            raise ValueError("`n_neighbors` is empty.")
        own, shared = [], None
        for adata, name in zip(self._objects, ("source_attr", "target_attr"), strict=True):
            features = read_features(adata, arguments[name], np.ones(adata.n_obs, dtype=bool), arguments["n_comps"])
            own.append(features.values)
            arguments[name] = features.spec
        if arguments["joint_attr"] is not None:
            shared, arguments["joint_attr"], arguments["held_out_genes"] = read_shared_features(
                self._objects, arguments["joint_attr"], arguments["n_comps"], arguments["held_out_genes"]
            )
        elif arguments["held_out_genes"] is not None:
            raise ValueError("`held_out_genes` are left out of the shared features; name those in `joint_attr`.")
        model = {"cost": arguments["cost"], "n_neighbors": counts}
        return self._inputs_of(arguments | model | {"n_comps": int(arguments["n_comps"])}, own, shared, model)

    @classmethod
    def _task(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, dict[str, Array]]:
        model, seed = inputs.cost_model, options.seed
        x, y = (inputs.of("own", side)[:, : model["widths"][side]] for side in pair)
        shared = (
            costs.sqeuclidean(*(inputs.of("features", side) for side in pair))
            if "features" in inputs.cell_arrays
            else None
        )
        if shared is None and options.alpha != 1:
            raise ValueError("A linear term needs shared features: pass `joint_attr` to `prepare`, or keep alpha=1.")
        task = Task(shared, None, *inputs.weights(pair))
        if not options.alpha:
            return task, {}
        if model["cost"] == "geodesic":
            counts = model["n_neighbors"]
            pairs = ([costs.geodesic(z, n_neighbors=k, weighted=False, seed=seed) for z in (x, y)] for k in counts)
        else:
            counts, pairs = [0], ([named_cost(model["cost"], z, None, seed) for z in (x, y)] for _ in range(1))
        index, task, runner_up = choose_matching((replace(task, quadratic=(p[0], p[1])) for p in pairs), options)
        return task, {"n_neighbors": np.array([counts[index]]), "runner_up_score": np.array([runner_up])}

    @staticmethod
    def _describe(details: Mapping[str, Array]) -> dict[str, Any]:
        if "n_neighbors" not in details:
            return {}
        return {"n_neighbors": int(details["n_neighbors"][0]) or None, "runner_up": details["runner_up_score"][0]}

    @staticmethod
    def _doubt(details: Mapping[str, Array]) -> str | None:
        score = details["runner_up_score"][0] if "runner_up_score" in details else 0
        if score < _NEAR_TIE:
            return None
        return (
            f"has a quite different matching that gains {score:.0%} as much as the best. The geometry alone may "
            "not tell some clusters apart: check with markers, or give shared features in `joint_attr`."
        )
