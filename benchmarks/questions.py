"""The tree of states and the test of transitions, on planted truths."""

from itertools import pairwise

import anndata as ad
import numpy as np
import ot
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import silhouette_score

import lrot_sc as lr
from benchmarks.common import header, row, run_sections, timed
from tests.studies import embryos

SHAPES = {
    "two forks": {"s": {"A": 0.5, "B": 0.5}, "A": {"A1": 0.5, "A2": 0.5}, "B": {"B1": 0.5, "B2": 0.5}},
    "a side branch at each step": {"s": {"A": 0.25, "t": 0.75}, "t": {"B": 0.3, "u": 0.7}, "u": {"C": 0.5, "D": 0.5}},
    "five branches at once": {"s": {"t": 1}, "t": dict.fromkeys("ABCDE", 0.2)},
    "a branch of 5%": {"s": {"A": 0.95, "B": 0.05}, "A": {"A1": 0.6, "A2": 0.4}},
    "a branch that dies out": {"s": {"A": 0.6, "B": 0.4}, "B": {"B1": 1}, "B1": {}, "A": {"A": 0.8, "A2": 0.2}},
    "two roots": {"s": {"A": 0.5, "B": 0.5}, "t": {"t": 0.8, "C": 0.2}},
}
THRESHOLD = 0.2


def edge_f1(adata: ad.AnnData, states: pd.Series, edges: list[tuple]) -> float:
    """Name each state by its commonest type. A true edge counts once, so every state too many adds false ones."""
    by_state = adata.obs.groupby(states, observed=True)
    times, types = by_state["time"].first(), by_state["cell_type"].agg(lambda labels: labels.mode()[0])
    true = set(adata.uns["edges"].itertuples(index=False, name=None))
    return 2 * len(true & {(times[a], types[a], types[b]) for a, b in edges}) / (len(true) + len(edges))


def kmeans_tree(adata: ad.AnnData, knows_number: bool) -> tuple[pd.Series, list[tuple]]:
    """Cluster each time, at the true number or the best silhouette, and join the clusters by exact transport."""
    times = []
    for time, obs in adata.obs.groupby("time"):
        points = adata[obs.index].obsm["X_pca"]
        counts = [obs["cell_type"].nunique()] if knows_number else range(2, 9)
        fits = [KMeans(count, n_init=5, random_state=0).fit_predict(points) for count in counts]
        labels = fits[0] if knows_number else max(fits, key=lambda labels: silhouette_score(points, labels))
        times.append((points, pd.get_dummies(pd.Series([f"{time}:{label}" for label in labels], obs.index))))
    edges = []
    for (x, sources), (y, targets) in pairwise(times):
        flows = sources.to_numpy().T @ ot.emd([], [], ot.dist(x, y)) @ targets.to_numpy()
        is_edge = flows >= THRESHOLD * np.minimum.outer(flows.sum(1), flows.sum(0))
        edges += [(sources.columns[i], targets.columns[j]) for i, j in np.argwhere(is_edge)]
    return pd.concat([members.idxmax(axis=1) for _, members in times]), edges


def from_counts(seed: int) -> ad.AnnData:
    """Return `simulate_time_course`, with the edges between the types of its cells and of their parents."""
    adata = lr.datasets.simulate_time_course(500, seed=seed)
    adata.obs["time"] = adata.obs["day"]
    adata.obsm["X_pca"] = lr.TemporalProblem(adata).prepare("time")._workflow._up_to_date().data.features
    later = adata.obs.dropna(subset="parent")
    parents = adata.obs.loc[later["parent"]]
    columns = {"time": parents["time"], "source": parents["cell_type"], "target": later["cell_type"]}
    adata.uns["edges"] = pd.DataFrame({name: list(values) for name, values in columns.items()}).drop_duplicates()
    return adata


def trees(device: str) -> None:
    """Print the F1 of the edges, over five seeds."""
    header("Course", "state_tree: mean (worst)", "k-means by silhouette", "k-means at the true number")
    for name in [*SHAPES, "simulate_time_course"]:
        scores = []
        for seed in range(5):
            adata = lr.datasets.simulate_tree(SHAPES[name], seed=seed) if name in SHAPES else from_counts(seed)
            edges = lr.TemporalProblem(adata).prepare("time").solve(device=device).state_tree()
            ours = edge_f1(adata, adata.obs["state"], list(zip(edges["source"], edges["target"], strict=True)))
            scores.append([ours, *(edge_f1(adata, *kmeans_tree(adata, knows)) for knows in (False, True))])
        means = np.mean(scores, 0)
        row(name, f"{means[0]:.2f} ({np.min(scores, 0)[0]:.2f})", f"{means[1]:.2f}", f"{means[2]:.2f}")


def conditions(device: str) -> None:
    """Print false discoveries at a q of 0.05, and the power for a branch that falls from 0.5 to 0.25."""
    header("Study", "Studies", "False discovery rate", "Power", "Intervals that hold the truth")
    studies = {
        "no difference": (200, {}),
        "0.5 to 0.25": (200, {"share": 0.25}),
        "no difference, types that overlap, a third as many mutant cells": (30, {"apart": 4, "n_cells": (300, 100)}),
        "no difference, half as many mutant progenitors": (30, {"progenitors": (0.6, 0.3)}),
        "0.5 to 0.25, lines followed through both days": (30, {"share": 0.25, "design": "followed"}),
        "0.5 to 0.25, a shared start": (30, {"share": 0.25, "design": "shared"}),
    }
    for name, (count, options) in studies.items():
        false, found, covered = [], [], []
        for seed in range(count):
            problem = lr.TemporalProblem(embryos(seed, **options)).prepare("day", batch_key="embryo")
            table = problem.solve(device=device).differential_transitions(
                0, 1, "type", condition_key="genotype", reference="wild"
            )
            change = options.get("share", 0.5) - 0.5
            truth = (table["source_label"] + table["target_label"]).map({"PA": change, "PB": -change}).fillna(0)
            is_called = table["q_value"] < 0.05
            false.append((is_called & (truth == 0)).sum() / max(is_called.sum(), 1))
            found.append((is_called & (truth < 0)).any())
            covered += list(truth.between(table["low"], table["high"]))
        row(name, count, f"{np.mean(false):.1%}", f"{np.mean(found):.0%}" if change else "", f"{np.mean(covered):.0%}")


def scaling(device: str) -> None:
    """Print the seconds, as the cells and the times grow."""
    header("Cells a time", "Times", "solve", "state_tree")
    for n_cells, n_times in ((10_000, 4), (40_000, 4), (160_000, 4), (10_000, 16)):
        adata = lr.datasets.simulate_tree(SHAPES["two forks"], n_cells, n_times=n_times)
        problem, seconds = timed(lr.TemporalProblem(adata).prepare("time").solve, device=device)
        row(f"{n_cells:,}", n_times, f"{seconds:.1f}", f"{timed(problem.state_tree)[1]:.1f}")


if __name__ == "__main__":
    run_sections(trees, conditions, scaling)
