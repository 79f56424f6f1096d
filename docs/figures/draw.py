"""Draws overview.png, architecture.png and the gallery. The benchmarks draw the other figures."""

from pathlib import Path

import matplotlib.pyplot as plt
from anndata import AnnData

import lrot_sc as lr

HERE = Path(__file__).parent
LAYERS = {
    "pl": "draws what a problem gives it",
    "problems": "a thin class for each problem; solves and stores pair by pair",
    "analysis": "transitions, fates and scores, as functions of the results",
    "models": "a kind of data: its arguments, costs and defaults",
    "prepare": "reads and checks all that comes from an AnnData",
    "storage": "owns our keys and the format version",
    "datasets": "simulators and loaders",
    "geometry": "poses and transforms of sections",
    "solvers": "the algorithms, with one objective and shared projections",
    "couplings": "low-rank, lazy, sparse, dense and chained plans",
    "costs": "costs as operators",
    "_core": "arrays, devices, Dask, settings, checks and warnings",
}
TRIP = ["AnnData", "prepare", "models", "solvers", "couplings", "storage", "AnnData", "analysis, pl"]


def turned_cortex() -> AnnData:
    """Return two sections, of which the second is turned and moved."""
    cortex = lr.datasets.dlpfc()
    second = (cortex.obs["section"] == "151674").to_numpy()
    points = cortex.obsm["spatial"].astype(float)
    centre = points.mean(0)
    points[second] = (points[second] - centre) @ [[-0.6, 0.8], [-0.8, -0.6]] + centre + [0, 450]
    cortex.obsm["spatial"] = points
    return cortex


def overview() -> None:
    """Draw a time course and an alignment of real data."""
    figure, (flows, *sections) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    lr.pl.sankey(lr.TemporalProblem(lr.datasets.hematopoiesis()).prepare("day").solve(), "cell_type", ax=flows)
    cortex = turned_cortex()
    problem = lr.SpatialAlignmentProblem(cortex).prepare("section").solve()
    problem.align()
    lr.pl.alignment(problem, color="layer", ax=sections)
    for panel, title in zip(
        (flows, *sections), ("blood cells over time", "two cortex sections", "aligned"), strict=True
    ):
        panel.set_title(title)
    figure.savefig(HERE / "overview.png", dpi=85)


def architecture() -> None:
    """Draw the layers, and the data's trip through them."""
    figure, ax = plt.subplots(figsize=(9, 4.6), layout="constrained")
    colors = {name: "#dbe9f6" if level < 7 else "#fde8cf" for level, name in enumerate(LAYERS)}
    for level, (name, job) in enumerate(LAYERS.items()):
        ax.barh(level, 6.6, height=0.85, color=colors[name])
        ax.text(0.1, level, name, va="center", family="monospace", weight="bold")
        ax.text(1.5, level, job, va="center")
    ax.annotate("", (-0.2, 11.4), (-0.2, -0.4), arrowprops={"arrowstyle": "-|>", "color": "black"})
    ax.text(-0.45, 5.5, "imports", rotation=90, ha="center", va="center")
    ax.text(6.8, 3, "knows AnnData", rotation=270, ha="center", va="center")
    ax.text(6.8, 9, "torch and arrays only", rotation=270, ha="center", va="center")
    for step, name in enumerate(TRIP):
        box = {"boxstyle": "round", "facecolor": colors.get(name.split(",")[0], "0.92"), "linewidth": 0}
        ax.text(8.3, step * 11 / 7, name, ha="center", va="center", bbox=box)
        if step:
            ax.annotate("", (8.3, step * 11 / 7 - 0.3), (8.3, step * 11 / 7 - 1.2), arrowprops={"arrowstyle": "->"})
    ax.text(8.3, -0.8, "the data's trip", ha="center", style="italic")
    ax.set(xlim=(-0.7, 9.2), ylim=(11.6, -1.1))
    ax.set_axis_off()
    figure.savefig(HERE / "architecture.png", dpi=90)


def gallery() -> None:
    """Draw every plot at its default size."""
    blood, cortex = lr.datasets.hematopoiesis(), lr.datasets.dlpfc()
    cells, section = (cortex[cortex.obs["section"] == name].copy() for name in ("151673", "151674"))
    tp = lr.TemporalProblem(blood).prepare("day").solve()
    gp = lr.GraphPartitionProblem(blood).prepare(use_rep="X_pca").solve()
    pp = lr.PerturbationProblem(blood).prepare("day", 2).solve()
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
        "gene_trends": (tp, ["Elane", "Ngp"], "cell_type", ["Neutrophil", "Monocyte"]),
        "convergence": (tp,),
        "alignment": (sp,),
        "matches": (sp, "151673", "151674"),
        "confidence": (sp, "151673", "151674"),
        "stack": (sp,),
        "cluster_graph": (gp,),
        "merge_tree": (gp,),
        "proportions": (section, "shares"),
        "responses": (lr.PerturbationProblem(blood, key="later").prepare("day", 4).solve().responses(6, "cell_type"),),
        "distances": (pp.distances("cell_type"),),
        "regularization_path": (lr.solvers.regularization_path(lr.costs.sqeuclidean(x, y)),),
        "tuning": (lr.TemporalProblem(blood.copy()).prepare("day").tune({"rank": [3, 10, 30], "tau_a": [0.5, 1]}),),
    }
    options = {name: {"basis": "emb"} for name in ("growth", "latent_map")}
    options |= {name: {"color": "layer"} for name in ("alignment", "matches", "stack")}
    options |= {"push": {"subset": "undiff", "basis": "emb"}, "pull": {"subset": "Neutrophil", "basis": "emb"}}
    (HERE / "gallery").mkdir(exist_ok=True)
    for name, arguments in plots.items():
        getattr(lr.pl, name)(*arguments, **options.get(name, {}))
        plt.savefig(HERE / "gallery" / f"{name}.png", dpi=70)
        plt.close()


if __name__ == "__main__":
    gallery()
    overview()
    architecture()
