"""Following cells through time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch

from lrot_sc._core.checks import check_choice
from lrot_sc.costs._named import COST_NAMES, named_cost
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._groups import Label, read_times
from lrot_sc.prepare._pairs import time_pairs
from lrot_sc.prepare._weights import read_weights
from lrot_sc.problems._base import Inputs
from lrot_sc.problems._grouped import GroupedProblem
from lrot_sc.solvers import Solver
from lrot_sc.solvers._options import Options, Rank, Scale
from lrot_sc.solvers._scaled import Task
from lrot_sc.storage._record import Pair


class TemporalProblem(GroupedProblem):
    """Couples the cells of each time point with their likely descendants.

    Parameters
    ----------
    adata
        The cells of all time points.
    key
        The name under which results are stored, by default ``"lrot_temporal"``. Give each problem on one AnnData its
        own.

    Examples
    --------
    >>> tp = lr.TemporalProblem(adata).prepare(time_key="day").solve()
    >>> tp.cell_transition(2, 4, "cell_type")
    """

    _default_key: ClassVar[str] = "lrot_temporal"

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
        n_comps: int = 30,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        time_key
            The column of ``adata.obs`` with the time: numbers, dates, texts such as ``"E8.5"`` or ``"12h"``, or an
            ordered categorical. Cells with no time are left out.
        joint_attr
            The features: a key of ``adata.obsm``, used as it is, or a layer or ``"X"``, reduced by a PCA of all time
            points together. Raw counts are first normalised and log-transformed, in a copy. By default ``"X_pca"`` if
            it is there, else ``"X"``.
        policy
            Which pairs to solve: each time with the next, each with every later one, or those in `subset`.
        subset
            The ``(source, target)`` pairs of ``policy="explicit"``.
        cost
            ``"sqeuclidean"``, ``"cosine"``, ``"euclidean"`` or ``"geodesic"``; see :mod:`lrot_sc.costs`.
        a, b
            Columns of ``adata.obs`` with the cells' weights as sources and as targets; by default equal. They are
            scaled to a sum of 1 at each time.
        n_comps
            The number of principal components.
        """
        return self._prepare(
            time_key=time_key, joint_attr=joint_attr, policy=policy, subset=subset, cost=cost, a=a, b=b, n_comps=n_comps
        )

    def solve(
        self,
        *,
        rank: Rank = "auto",
        alpha: float = 0.0,
        tau_a: float = 1.0,
        tau_b: float = 1.0,
        epsilon: float = 0.0,
        scale_cost: Scale = "mean",
        solver: str | Solver = "auto",
        device: str | torch.device = "auto",
        seed: int = 0,
    ) -> Self:
        """Solve each pair that is not yet stored with these arguments, which are those of :func:`lrot_sc.solve`.

        With `alpha` above 0 the plans also keep the distances among the cells of a time. Each plan is stored when
        found, in ``adata.uns[key]`` and in the entries of ``adata.obsm`` and ``adata.obsp`` that start with `key`.
        """
        return self._solve(
            Options.checked(
                rank=rank,
                alpha=alpha,
                tau_a=tau_a,
                tau_b=tau_b,
                epsilon=epsilon,
                scale_cost=scale_cost,
                solver=solver,
                device=device,
                seed=seed,
            )
        )

    def _read(self, **arguments: Any) -> Inputs:
        check_choice("cost", arguments["cost"], COST_NAMES)
        groups, codes = read_times(self.adata, arguments["time_key"])
        pairs = time_pairs(groups, arguments["policy"], arguments["subset"])
        cell_arrays = {
            name: read_weights(self.adata, arguments[name], groups, codes, (pair[side] for pair in pairs))[:, None]
            for side, name in enumerate("ab")
            if arguments[name] is not None
        }
        features = read_features(self.adata, arguments["joint_attr"], np.isin(codes, pairs), arguments["n_comps"])
        projection = asdict(features.projection) if features.projection else {}
        subset = None if arguments["subset"] is None else [[groups.labels[group] for group in pair] for pair in pairs]
        return Inputs(
            arguments=arguments | {"joint_attr": features.spec, "subset": subset, "n_comps": int(arguments["n_comps"])},
            groups=groups,
            codes=codes,
            pairs=pairs,
            cell_arrays=cell_arrays | {"features": features.values},
            borrowed=() if features.projection else ("features",),
            arrays={f"pca_{name}": np.atleast_1d(value) for name, value in projection.items()},
            cost_model={"cost": arguments["cost"]},
        )

    def _task(self, inputs: Inputs, pair: Pair, alpha: float, seed: int) -> Task:
        kind, (x, y) = inputs.arguments["cost"], (inputs.of("features", group) for group in pair)
        cost = named_cost(kind, x, y, seed) if alpha < 1 else None
        quadratic = (named_cost(kind, x, None, seed), named_cost(kind, y, None, seed)) if alpha > 0 else None
        return Task(cost, quadratic, *inputs.weights(pair))
