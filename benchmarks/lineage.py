"""Ancestors in a simulated lineage, beside a plain time course and moscot, and at scale."""

import anndata as ad
import numpy as np
import pandas as pd

import lrot_sc as lr
from benchmarks.common import header, peak_gigabytes, row, run_sections, timed
from benchmarks.peers import as_coupling, quiet_moscot
from lrot_sc.time.costs import TreeCost
from lrot_sc.time.trees import read_tree


def right_founder(adata: ad.AnnData, plan: lr.Coupling) -> str:
    """Return the share of a late cell's ancestors that descend from its own founder."""
    early, late = (pd.get_dummies(adata.obs.query(f"day == {day}")["founder"]).to_numpy("f4") for day in (0, 1))
    received = plan.push(early)
    return f"{((received * late).sum(1) / received.sum(1)).mean():.3f}"


def ours(adata: ad.AnnData, device: str, **kinship: str) -> lr.Coupling:
    return lr.LineageProblem(adata.copy()).prepare("day", **kinship).solve(device=device)[0, 1]


def peers(device: str) -> None:
    """Moscot gets the tree's distances as a matrix, and our weight of kinship."""
    adata = lr.datasets.simulate_lineage(1000, seed=5)
    tree = read_tree(adata.uns["tree"])
    given = ad.AnnData(adata.X, obs=adata.obs[["day"]].astype("category"), obsm={"state": adata.X})
    given.obsp["kinship"] = TreeCost.of(
        *map(np.array, (tree.parents, tree.lengths)), tree.nodes_of(adata.obs_names)
    ).to_dense()
    moscot = quiet_moscot()

    def with_moscot() -> lr.Coupling:
        lineage = {"attr": "obsp", "key": "kinship", "tag": "cost_matrix", "cost": "custom"}
        problem = moscot.problems.LineageProblem(given).prepare("day", joint_attr="state", lineage_attr=lineage)
        return as_coupling(problem.solve(alpha=0.9)[0, 1].solution.transport_matrix)

    methods = {
        "LineageProblem, tree": lambda: ours(adata, device, tree=adata.uns["tree"]),
        "LineageProblem, barcodes": lambda: ours(adata, device, barcodes_key="barcodes"),
        "TemporalProblem": lambda: lr.TemporalProblem(adata.copy()).prepare("day").solve(device=device)[0, 1],
        "moscot, tree": with_moscot,
    }
    header("method", "right founder", "seconds")
    for name, method in methods.items():
        plan, seconds = timed(method)
        row(name, right_founder(adata, plan), f"{seconds:.1f}")


def large(device: str) -> None:
    """Solve 50,000 cells in all."""
    adata = lr.datasets.simulate_lineage(16_667)
    header("kinship from", "right founder", "seconds", "peak GB")
    for name, kinship in (("a tree", {"tree": adata.uns["tree"]}), ("barcodes", {"barcodes_key": "barcodes"})):
        plan, seconds = timed(ours, adata, device, **kinship)
        row(name, right_founder(adata, plan), f"{seconds:.0f}", f"{peak_gigabytes():.1f}")


if __name__ == "__main__":
    run_sections(large, peers)
