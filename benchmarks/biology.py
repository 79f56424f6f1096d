"""What the defaults find, beside moscot's defaults and the independent plan. One piece of code scores every plan."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import anndata as ad
import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

import lrot_sc as lr
from benchmarks.common import flow_cytometry, header, row, run_sections, two_times
from benchmarks.peers import as_coupling, quiet_moscot
from lrot_sc.couplings import LowRankCoupling, chain
from lrot_sc.time.interpolation import interpolate

Planner = Callable[[ad.AnnData, str, list], list[lr.Coupling]]

MOSCOT_TUTORIAL = {"epsilon": 1e-3, "tau_a": 0.95, "tau_b": 0.999}
BALANCED = {"lrot-sc, balanced": {"tau_a": 1, "tau_b": 1}}


def planners(device: str, variants: dict[str, dict]) -> dict[str, Planner]:
    """Return, for each method, a function from data, features and pairs of `obs["day"]` to plans."""

    def ours(options: dict) -> Planner:
        def plans(adata: ad.AnnData, features: str, pairs: list) -> list[lr.Coupling]:
            growth = "prior_growth" if "prior_growth" in adata.obs else None
            problem = lr.TemporalProblem(adata.copy()).prepare(
                "day", joint_attr=features, policy="explicit", subset=pairs, growth_key=growth
            )
            return [problem.solve(device=device, **options)[pair] for pair in pairs]

        return plans

    def moscot(adata: ad.AnnData, features: str, pairs: list, **options: float) -> list[lr.Coupling]:
        problem = quiet_moscot().problems.TemporalProblem(adata.copy())
        if "prior_growth" in adata.obs:
            problem.proliferation_key, problem.apoptosis_key = "prior_growth_proliferation", "prior_growth_apoptosis"
        problem.adata.obs["day"] = adata.obs["day"].astype("category")
        problem = problem.prepare("day", joint_attr=features, policy="explicit", subset=pairs).solve(**options)
        return [as_coupling(problem[pair].solution.transport_matrix) for pair in pairs]

    def neighbours(adata: ad.AnnData, features: str, pairs: list) -> list[lr.Coupling]:
        clouds = (two_times(adata, "day", features, *pair) for pair in pairs)
        graphs = (NearestNeighbors(n_neighbors=10).fit(y).kneighbors_graph(x) for x, y in clouds)
        return [as_coupling(graph.toarray() / graph.sum()) for graph in graphs]

    def independent(adata: ad.AnnData, features: str, pairs: list) -> list[lr.Coupling]:
        sizes = adata.obs["day"].value_counts()
        return [LowRankCoupling(np.ones((sizes[s], 1)), np.ones((sizes[t], 1)), [1.0]) for s, t in pairs]

    return (
        {"lrot-sc": ours({})}
        | {name: ours(options) for name, options in variants.items()}
        | {"moscot": moscot, "moscot, unbalanced": partial(moscot, **MOSCOT_TUTORIAL)}
        | {"10 neighbours": neighbours, "independent": independent}
    )


VARIANTS = BALANCED | {f"rank {rank}": {"rank": rank} for rank in (10, 100)}


def simulator(device: str) -> None:
    adata, days = lr.datasets.simulate_time_course(400), [0, 2, 4, 6, 8]
    lr.TemporalProblem(adata).prepare("day").solve(rank=2)
    adata = ad.AnnData(
        adata.X,
        obs=adata.obs,
        var=adata.var,
        obsm={"X_pca": adata.obsm["lrot_temporal_features"], "fate": adata.obsm["fate"]},
    )
    early, last = (
        adata.obs["day"] < 8,
        pd.get_dummies(adata.obs["cell_type"])[adata.obsm["fate"].columns][adata.obs["day"] == 8],
    )
    header("growth prior", "method", "growth: Pearson", "fates: Pearson")
    for prior in ("none", "gene scores"):
        if prior != "none":
            lr.TemporalProblem(adata).score_growth(
                *([f"{kind}_{i}" for i in range(10)] for kind in ("proliferation", "apoptosis"))
            )
        for name, planner in planners(device, BALANCED | {"lrot-sc, tau_b 1": {"tau_b": 1}}).items():
            plans = planner(adata, "X_pca", list(pairwise(days)))
            sent = [plan.marginals[0] / plan.marginals[0].mean() for plan in plans]
            truth = [adata.obs["growth"][adata.obs["day"] == day].to_numpy() ** 2 for day in days[:-1]]
            growth = (
                np.corrcoef(np.concatenate(sent), np.concatenate([own / own.mean() for own in truth]))[0, 1]
                if np.ptp(sent) > 0.05
                else 0.0
            )
            fates = np.concatenate([chain(*plans[step:]).pull(last.to_numpy("f8")) for step in range(4)])
            fates /= np.maximum(fates.sum(1, keepdims=True), 1e-300)
            row(
                prior,
                name,
                f"{growth:.3f}",
                f"{np.corrcoef(fates.ravel(), adata.obsm['fate'][early].to_numpy().ravel())[0, 1]:.3f}",
            )


def held_out_times(device: str) -> None:
    """Exact 2-Wasserstein distances to the held-out cells, on at most 1,000 cells a time, so that moscot is quick."""
    import ot

    emt, flow = lr.datasets.emt(), flow_cytometry()
    emt.obs["day"] = emt.obs["time"]
    flow = flow[flow.obs.groupby("day").sample(1000, random_state=0).index].copy()
    header("method", "EMT", "flow cytometry")
    for name, planner in planners(device, VARIANTS).items():
        means = []
        for adata, features in ((emt, "X_latent"), (flow, "X_arcsinh")):
            days, distances = sorted(adata.obs["day"].unique().tolist()), []
            triples = list(zip(days, days[1:], days[2:], strict=False))
            for (before, held, after), plan in zip(
                triples, planner(adata, features, [triple[::2] for triple in triples]), strict=True
            ):
                x, true, y = two_times(adata, "day", features, before, held, after)
                guess = interpolate(plan, x, y, (held - before) / (after - before), 2000, np.random.default_rng(0))[0]
                distances.append(
                    ot.emd2([], [], ot.dist(true.astype("f8"), guess.astype("f8")), numItermax=10**7) ** 0.5
                )
            means.append(np.mean(distances))
        row(name, *means)


def clones(device: str) -> None:
    """From day 4 to day 6, for the cells whose clone has cells on day 6. The solvers never see the clones."""
    adata = lr.datasets.hematopoiesis()
    first, second = (adata[adata.obs["day"] == day] for day in (4, 6))
    related = (first.obsm["X_clone"] @ second.obsm["X_clone"].T).toarray() > 0
    kinds, traced = pd.get_dummies(second.obs["cell_type"]).to_numpy("f8"), related.any(1)
    seen = related[traced] @ kinds / related[traced].sum(1, keepdims=True)
    print(f"{traced.sum()} traced cells\n")
    header("method", "mass on the own clone", "overlap with the clone's cell types")
    for name, planner in planners(device, VARIANTS).items():
        plan = planner(adata, "X_pca", [(4, 6)])[0].to_dense()[traced]
        plan /= plan.sum(1, keepdims=True)
        row(
            name,
            *(
                f"{values.mean():.3f} ± {values.std() / len(values) ** 0.5:.3f}"
                for values in ((plan * related[traced]).sum(1), np.minimum(plan @ kinds, seen).sum(1))
            ),
        )


if __name__ == "__main__":
    run_sections(clones, held_out_times, simulator)
