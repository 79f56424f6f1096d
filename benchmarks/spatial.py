"""Refinement beside POT's exact solver and geomloss, and alignment beside moscot."""

import anndata as ad
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

import lrot_sc as lr
from benchmarks.common import (
    flow_cytometry,
    header,
    isolated,
    local_file,
    peak_gigabytes,
    row,
    run_sections,
    timed,
    two_times,
    warm_up,
)
from benchmarks.peers import as_coupling, linear_score, quiet_moscot


def turn(adata: ad.AnnData, rows: np.ndarray, degrees: float) -> None:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    points = adata.obsm["spatial"].astype(float)
    points[rows] = points[rows] @ np.array([[cos, sin], [-sin, cos]]) + 1000
    adata.obsm["spatial"] = points


def ours(adata: ad.AnnData, key: str, device: str) -> lr.SpatialAlignmentProblem:
    return lr.SpatialAlignmentProblem(adata.copy()).prepare(key).solve(device=device)


def votes(plan: lr.Coupling, adata: ad.AnnData, key: str, pair: tuple, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the mass that each target gets from each label, and the targets' own labels."""
    labels = pd.get_dummies(adata.obs[label]).to_numpy("f8")
    return plan.push(labels[adata.obs[key] == pair[0]]), labels[adata.obs[key] == pair[1]]


def refine(device: str) -> None:
    import ot

    x, y = two_times(flow_cytometry(), "day", "X_arcsinh", 2, 4)
    plan, seconds = timed(lambda: lr.solve(lr.costs.sqeuclidean(x, y), refine=True, device=device))
    exact, peer_seconds = timed(ot.emd2, [], [], ot.dist(x.astype("f8"), y.astype("f8")), numItermax=10**9)
    header("solver", "cost", "seconds")
    row("lrot-sc, refined", linear_score(plan, x, y)[0], f"{seconds:.1f}")
    row("POT, emd2", exact, f"{peer_seconds:.1f}")


def cells(device: str) -> None:
    """Match 4,096 cells a side, beside the other solvers that pair single cells."""
    import ot
    import torch
    from geomloss import SamplesLoss

    rng = np.random.default_rng(0)
    x, y = (rng.permutation(z)[:4096] for z in two_times(flow_cytometry(), "day", "X_arcsinh", 2, 4))
    matrix = ot.dist(x.astype("f8"), y.astype("f8"))

    def with_geomloss(blur: float, scaling: float) -> lr.Coupling:
        solver = SamplesLoss(blur=blur, scaling=scaling, debias=False, potentials=True, backend="tensorized")
        u, v = (dual.ravel().numpy() for dual in solver(torch.from_numpy(x), torch.from_numpy(y)))
        return as_coupling(np.exp((u[:, None] + v - matrix / 2) / blur**2) / matrix.size)

    methods = {
        "lrot-sc, refined": lambda: lr.solve(lr.costs.sqeuclidean(x, y), refine=True, device=device),
        "POT, exact": lambda: as_coupling(ot.emd([], [], matrix, numItermax=10**9)),
        "geomloss, blur 0.1, scaling 0.5": lambda: with_geomloss(0.1, 0.5),
        "geomloss, blur 0.1, scaling 0.95": lambda: with_geomloss(0.1, 0.95),
    }
    methods["lrot-sc, refined"]()
    header("solver", "cost", "marginal error", "seconds")
    for name, method in methods.items():
        plan, seconds = timed(method)
        row(name, *linear_score(plan, x, y), f"{seconds:.1f}")


def pooled(adata: ad.AnnData, count: int) -> ad.AnnData:
    """Pool each section's cells into spots, with their mean features and position and their commonest domain."""
    sections = []
    for section, rows in adata.obs.groupby("bregma", observed=True).indices.items():
        spots = KMeans(count, n_init=1, max_iter=10, random_state=0).fit_predict(adata.obsm["spatial"][rows])
        features, points = (
            pd.DataFrame(part[rows]).groupby(spots).mean().to_numpy() for part in (adata.X, adata.obsm["spatial"])
        )
        domains = pd.crosstab(spots, adata.obs["domain"].to_numpy()[rows]).idxmax(axis=1)
        obs = pd.DataFrame(
            {"bregma": section, "domain": domains.to_numpy()}, [f"{section} {spot}" for spot in domains.index]
        )
        sections.append(ad.AnnData(features, obs=obs, obsm={"spatial": points}))
    joined = ad.concat(sections)
    joined.obs = joined.obs.astype("category")
    return joined


def merfish(device: str) -> None:
    """Moscot's dense plans take long here, so both are also run on the cells pooled into 600 spots a section."""
    moscot, adata, rng = quiet_moscot(), ad.read_h5ad(local_file("merfish_hypothalamus.h5ad")), np.random.default_rng(0)
    adata.obs["bregma"] = adata.obs["bregma"].astype(float).astype("category")
    unturned = ours(adata, "bregma", device)
    angles = {section: rng.uniform(0, 360) for section in adata.obs["bregma"].cat.categories}
    for section, angle in angles.items():
        turn(adata, (adata.obs["bregma"] == section).to_numpy(), angle)
    few = pooled(adata, 600)
    few.obsm["X_class"] = few.X
    whole, part = ours(adata, "bregma", device), ours(few, "bregma", device)
    peer = moscot.problems.AlignmentProblem(few).prepare(batch_key="bregma", joint_attr="X_class").solve()
    header(
        "pair",
        "angle as published",
        "angle after turning, less the turn",
        "accuracy",
        "600 spots",
        "moscot, 600 spots",
    )
    for pair in whole.pairs:
        angle = (whole.pose(*pair).angle - angles[pair[1]] + angles[pair[0]] + 180) % 360 - 180
        runs = (whole[pair], adata), (part[pair], few), (as_coupling(peer[pair].solution.transport_matrix), few)
        tallies = (votes(plan, data, "bregma", pair, "domain") for plan, data in runs)
        accuracies = (f"{np.mean(received.argmax(1) == own.argmax(1)):.3f}" for received, own in tallies)
        row(pair, f"{unturned.pose(*pair).angle:.2f}", f"{angle:.2f}", *accuracies)


def _simulated(device: str, sizes: tuple[int, int]) -> None:
    warm_up(device)
    adata = lr.datasets.simulate_sections(sizes)
    problem, seconds = timed(lambda: lr.SpatialAlignmentProblem(adata).prepare("section").solve(device=device))
    error = lr.analysis.Transform(adata.uns["poses"][1] @ problem.pose("s0", "s1").matrix).angle
    header("cells", "error of the rotation, degrees", "overlap found", "state", "seconds", "peak GB")
    found = problem.summary().iloc[0]
    row(
        sizes,
        f"{abs(error):.2f}",
        f"{found['overlap_source']:.2f}",
        found["state"],
        f"{seconds:.0f}",
        f"{peak_gigabytes():.1f}",
    )


def simulated(device: str) -> None:
    isolated(_simulated, device, (30_000, 50_000))


def simulated_large(device: str) -> None:
    isolated(_simulated, device, (300_000, 500_000))


def stack(device: str) -> None:
    """Align 20 simulated sections. The middle one is torn in two, and one half is turned by 25 degrees."""
    rng = np.random.default_rng(0)
    waves = 5 * rng.normal(size=(2, 10))
    truth = rng.random((20, 500, 2))
    values = np.sin(truth @ waves + np.arange(10)) + 0.7 * rng.normal(size=(20, 500, 10))
    points = truth @ [1, 1j]
    is_torn = truth[10, :, 0] > 0.5
    points[10, is_torn] = 0.5 + (points[10, is_torn] - 0.5) * np.exp(-1j * np.radians(25))
    points *= np.exp(2j * np.pi * rng.random((20, 1)))
    obs = {"section": np.repeat(range(20), 500)}
    adata = ad.AnnData(np.concatenate(values), obs, obsm={"spatial": np.c_[points.real.ravel(), points.imag.ravel()]})
    problem = lr.SpatialAlignmentProblem(adata).prepare("section").solve(rank=10, tau_a=1, refine=False, device=device)
    header("poses", "worst error of a whole section, in widths")
    for name, joint in (("chained", False), ("adjusted together", True)):
        problem.align(joint=joint)
        aligned = (adata.obsm["spatial_aligned"] @ [1, 1j]).reshape(20, -1)
        errors = np.abs(aligned * (truth[0, 0] @ [1, 1j]) / points[0, 0] - truth @ [1, 1j]).mean(1)
        row(name, f"{np.delete(errors, 10).max():.3f}")


if __name__ == "__main__":
    run_sections(stack, simulated, refine, cells, merfish, simulated_large)
