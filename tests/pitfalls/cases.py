"""Every problem class behind one interface, on one small tissue at two times."""

from dataclasses import dataclass
from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr

SIZES = (42, 35)
GENES = [f"Gene{number}" for number in range(12)]


def tissue(sizes=SIZES):
    """Three kinds of cell, of unequal counts and distances, each in its own region. The days' rows are interleaved."""
    rng = np.random.default_rng(0)
    days = rng.permutation(np.repeat([0, 1], sizes))
    kinds = np.zeros(len(days), dtype=int)
    for day, size in enumerate(sizes):
        kinds[days == day] = np.array([0, 1, 0, 2, 0, 1, 0])[np.arange(size) % 7]
    features = np.array([[0, 0, 0], [6, 0, 0], [0, 11, 0]])[kinds] + 0.5 * rng.normal(size=(len(days), 3))
    places = np.array([[0, 0], [500, 0], [100, 600]])[kinds] + rng.integers(-200, 200, size=(len(days), 2))
    rates = np.full((3, 12), 5.0)
    rates[1, :3], rates[2, 3:9] = 30, 60
    obs = pd.DataFrame({"day": days, "kind": pd.Categorical.from_codes(kinds, list("abc"))})
    obs.index = [f"cell{row}" for row in obs.index]
    obsm = {
        "X_pca": np.round(4 * features).astype("f4") / 4,
        "spatial": places.astype("f4"),
        "edits": np.c_[kinds, kinds == 2],
    }
    return ad.AnnData(rng.poisson(rates[kinds]).astype("f4"), obs, pd.DataFrame(index=GENES), obsm=obsm)


@dataclass(frozen=True)
class Case:
    kind: type
    arguments: dict
    features: tuple = ("joint_attr",)
    transport: dict | None = None  # asks for a method that has the options of a plan, if the default has none

    @property
    def paired(self):
        return self.kind in (lr.TranslationProblem, lr.MappingProblem)

    @property
    def graph(self):
        return self.kind is lr.GraphPartitionProblem

    @property
    def grouped(self):
        return not (self.paired or self.graph)

    def objects(self, adata):
        return [adata[adata.obs["day"] == day].copy() for day in (0, 1)] if self.paired else [adata]

    def prepare(self, objects, features="X_pca", **arguments):
        return self.kind(*objects).prepare(**self.arguments | dict.fromkeys(self.features, features) | arguments)

    def solve(self, problem, **options):
        """Solve with the default, as users get it, unless an option of a plan is named."""
        if self.transport and options.keys() & {"rank", "refine", "epsilon", "tau_a", "tau_b", "solver"}:
            options = self.transport | options
        if self.kind is lr.TransportProblem:
            # Its default rank would be the number of cells here, where many plans are equally good local optima.
            options = {"rank": 3} | options
        return problem.solve(**({"n_clusters": 3} if self.graph else {}) | options)

    def low_rank(self, rank=3):
        """Options for a low-rank plan. At so low a rank, the taus of sections would leave only the tightest kind."""
        taus = {"tau_a": 0.5, "tau_b": 0.5} if self.kind is lr.SpatialAlignmentProblem else {}
        return {} if self.graph else {"rank": rank, "refine": False} | taus

    def run(self, adata, options=None, **arguments):
        return self.solve(self.prepare(self.objects(adata), **arguments), **options or {})

    def plan(self, problem):
        return problem[problem.pairs[0]] if self.grouped else problem.coupling

    def call(self, problem, method, *arguments, **options):
        return getattr(problem, method)(*(problem.pairs[0] if self.grouped else ()), *arguments, **options)

    def agreement(self, problem, adata):
        """The share of the mass that stays within a kind of cell."""
        plan, kinds = self.plan(problem).to_dense(), pd.get_dummies(adata.obs["kind"]).to_numpy(float)
        if self.graph:
            return (kinds.T @ plan).max(0).sum() / plan.sum()
        return np.trace(kinds[adata.obs["day"] == 0].T @ plan @ kinds[adata.obs["day"] == 1]) / plan.sum()


# The check against a mirror image has tests of its own, and would double the time of every alignment here.
CASES = {
    "temporal": Case(lr.TemporalProblem, {"time_key": "day"}),
    "transport": Case(lr.TransportProblem, {"group_key": "day"}),
    "spatiotemporal": Case(lr.SpatioTemporalProblem, {"time_key": "day", "allow_scaling": False}),
    "alignment": Case(lr.SpatialAlignmentProblem, {"batch_key": "day", "smoothing": 0.2, "allow_reflection": False}),
    "perturbation": Case(lr.PerturbationProblem, {"condition_key": "day", "control": 0}, transport={"alpha": 0}),
    "lineage": Case(lr.LineageProblem, {"time_key": "day", "barcodes_key": "edits"}),
    "partition": Case(
        lr.GraphPartitionProblem,
        {"use_rep": "spatial", "n_neighbors": 6},
        transport={"method": lr.methods.BlockModel()},
    ),
    "translation": Case(
        lr.TranslationProblem, {"cost": "sqeuclidean"}, ("source_attr", "target_attr", "joint_attr"), {"alpha": 0.5}
    ),
    "mapping": Case(lr.MappingProblem, {}, transport={"alpha": 0.1}),
}


def cases(*, only=None, without=()):
    return pytest.mark.parametrize("name", [name for name in only or CASES if name not in without])


@cache
def clean_plan(name, features="X_pca"):
    return CASES[name].plan(CASES[name].run(tissue(), features=features)).to_dense()
