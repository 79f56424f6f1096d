"""Draws the gallery and three more figures: `python -m docs.figures.draw`. The benchmarks draw the other figures."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData, read_h5ad

import lrot_sc as lr
from benchmarks.common import local_file

HERE = Path(__file__).parent


def turned_cortex() -> AnnData:
    """Return two sections, of which the second is turned and moved."""
    cortex = lr.datasets.dlpfc()
    second = (cortex.obs["section"] == "151674").to_numpy()
    points = cortex.obsm["spatial"].astype(float)
    centre = points.mean(0)
    points[second] = (points[second] - centre) @ [[-0.6, 0.8], [-0.8, -0.6]] + centre + [0, 450]
    cortex.obsm["spatial"] = points
    return cortex


def cortex_domains() -> AnnData:
    """Return one section, with as many domains as its authors found layers."""
    cortex = lr.datasets.dlpfc()
    section = cortex[cortex.obs["section"] == "151673"].copy()
    lr.GraphPartitionProblem(section).prepare(use_rep="spatial", joint_attr="X").solve(n_clusters=7)
    return section


def overview(section: AnnData) -> None:
    """Draw a time course, an integration and domains, of real data."""
    figure, (flows, *samples, tissue) = plt.subplots(
        1, 4, figsize=(14, 3.8), layout="constrained", width_ratios=(1.1, 1, 1, 1)
    )
    lr.pl.sankey(lr.TemporalProblem(lr.datasets.hematopoiesis()).prepare("day").solve(), "cell_type", ax=flows)
    lr.pl.integration(lr.IntegrationProblem(lr.datasets.cellbench()[0]).prepare("technology").solve(), ax=samples)
    tissue.scatter(*section.obsm["spatial"].T, c=section.obs["partition"].cat.codes, cmap="tab10", vmax=9, s=10, lw=0)
    tissue.set(aspect="equal")
    tissue.set_axis_off()
    titles = "blood cells over time", "two technologies", "integrated", "domains of the cortex"
    for panel, title in zip((flows, *samples, tissue), titles, strict=True):
        panel.set_title(title)
    figure.savefig(HERE / "overview.png", dpi=80)


def domains(section: AnnData) -> None:
    """Draw the authors' layers of one section, beside the domains."""
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    for panel, key, title in zip(panels, ("layer", "partition"), ("the authors' layers", "domains"), strict=True):
        sc.pl.embedding(section, "spatial", color=key, title=title, size=70, frameon=False, ax=panel, show=False)
        panel.set_aspect("equal")
    figure.savefig(HERE / "domains.png", dpi=70)


def worm_tree() -> None:
    """Draw the tree of the worm's ciliated neurons, which no loader serves."""
    problem = lr.TemporalProblem(read_h5ad(local_file("panel/time_worm.h5ad"))).prepare("time").solve()
    ax = lr.pl.state_tree(problem, "label")
    ax.set_xlabel("minutes since the first cleavage")
    ax.get_legend().set_title("cell type")
    plt.savefig(HERE / "worm_tree.png", dpi=80)


def dosed_screen() -> lr.PerturbationProblem:
    """Return a made-up drug at four doses, to which only one of two types responds."""
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"dose": rng.choice([0, 0, 0.1, 1, 10, 100], 3000), "type": rng.choice(["A", "B"], 3000)})
    obs["drug"] = np.where(obs["dose"] > 0, "drug", "none")
    points = rng.normal(size=(3000, 10))
    points[:, 0] += 10 * (obs["type"] == "B")
    points[:, 1] += 3 * obs["dose"] / (obs["dose"] + 3) * (obs["type"] == "A")
    return (
        lr.PerturbationProblem(AnnData(points, obs.rename(index=str))).prepare("drug", "none", dose_key="dose").solve()
    )


def gallery() -> None:
    """Draw every plot at its default size."""
    blood, cortex = lr.datasets.hematopoiesis(), lr.datasets.dlpfc()
    cells, section = (cortex[cortex.obs["section"] == name].copy() for name in ("151673", "151674"))
    tp = lr.TemporalProblem(blood).prepare("day").solve()
    frlc = lr.TransportProblem(blood.copy()).prepare("day", joint_attr="X_pca").solve(solver="frlc", rank=10)
    gp = lr.GraphPartitionProblem(blood).prepare(use_rep="X_pca").solve()
    pp = lr.PerturbationProblem(lr.datasets.interferon())
    pp.prepare("condition", "ctrl", batch_key="donor", values="other").solve()
    ip = lr.IntegrationProblem(lr.datasets.cellbench()[0]).prepare("technology").solve()
    domains = lr.GraphPartitionProblem(cells.copy()).prepare(use_rep="spatial", joint_attr="X").solve()
    sp = lr.SpatialAlignmentProblem(turned_cortex()).prepare("section").solve()
    sp.align()
    sp.stack()
    lr.MappingProblem(cells, section).prepare().solve().proportions("layer", mixed=False, key_added="shares")
    x, y = (blood.obsm["X_pca"][blood.obs["day"] == day][:60] for day in (4, 6))
    plots = {
        "sankey": (tp, "cell_type"),
        "cell_transition": (tp, 4, 6, "cell_type"),
        "push": (tp, 2, 6, "cell_type"),
        "pull": (tp, 2, 6, "cell_type"),
        "growth": (tp,),
        "latent_map": (tp, 4, 6, "cell_type"),
        "state_tree": (tp, "cell_type"),
        "velocity": (tp, "emb", "cell_type"),
        "gene_trends": (tp, ["Elane", "Ngp"], "cell_type", ["Neutrophil", "Monocyte"]),
        "convergence": (frlc,),
        "alignment": (sp,),
        "matches": (sp, "151673", "151674"),
        "confidence": (sp, "151673", "151674"),
        "stack": (sp,),
        "cluster_graph": (gp,),
        "merge_tree": (gp,),
        "proportions": (section, "shares"),
        "evidence": (domains,),
        "integration": (ip, "cell_line"),
        "composition": (ip.composition(),),
        "responses": (pp.responses("stim", "cell_type"),),
        "volcano": (pp.differential_genes("stim"),),
        "dose_responses": (dosed_screen().dose_responses("drug", "type"),),
        "distances": (pp.distances("cell_type"),),
        "distance_map": (pp.distances("cell_type"),),
        "regularization_path": (lr.solvers.regularization_path(lr.costs.sqeuclidean(x, y)),),
        "tuning": (lr.TemporalProblem(blood.copy()).prepare("day").tune({"rank": [3, 10, 30], "tau_a": [0.5, 1]}),),
    }
    options = {name: {"basis": "emb"} for name in ("growth", "latent_map")}
    options |= {name: {"color": "layer"} for name in ("alignment", "matches")}
    options["stack"] = {"color": "layer", "stretch": 25}
    options |= {"push": {"subset": "Baso", "basis": "emb"}, "pull": {"subset": "Neutrophil", "basis": "emb"}}
    (HERE / "gallery").mkdir(exist_ok=True)
    for name, arguments in plots.items():
        getattr(lr.pl, name)(*arguments, **options.get(name, {}))
        plt.savefig(HERE / "gallery" / f"{name}.png", dpi=80, bbox_inches="tight" if name == "stack" else None)
        plt.close()


if __name__ == "__main__":
    gallery()
    layers = cortex_domains()
    overview(layers)
    domains(layers)
    worm_tree()
