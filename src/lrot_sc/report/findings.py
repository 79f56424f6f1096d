"""The figures and tables that a report leads with, for each class of problem. They read the stored result alone."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial, singledispatch
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lrot_sc import pl
from lrot_sc._utils.arrays import sampled_rows
from lrot_sc.base.link import transfer_values
from lrot_sc.io.features import read_embedding
from lrot_sc.io.fields import basis_key, read_labels
from lrot_sc.io.results import Results
from lrot_sc.mapping.data import own_features
from lrot_sc.mapping.problem import MappingProblem, TranslationProblem
from lrot_sc.partition.problem import GraphPartitionProblem
from lrot_sc.pl._style import MAX_LEGEND_LABELS, leading_components, read_basis
from lrot_sc.report.view import View, dot_size, finish_panel, scatter_labels
from lrot_sc.samples.integration_problem import IntegrationProblem
from lrot_sc.samples.treatment_problem import PerturbationProblem
from lrot_sc.space.problem import SpatialAlignmentProblem, SpatioTemporalProblem
from lrot_sc.time.questions import CourseProblem

# These keep a figure legible, and the page small.
_MAX_GROUPS = 12
_MAX_CELLS_PER_GROUP = 2000
_MAX_CELLS_PER_PANEL = 10_000
_MAX_ARROWS = 150
_MAX_FATES = 6
_MAX_CONDITIONS = 6
_N_GENES = 10
_N_MARKERS = 5
# A row of a figure has at most this many panels, and is this many inches wide.
_N_COLUMNS, _WIDTH = 3, 11


class Drawing(NamedTuple):
    """A caption, and a function that draws on a list of that many axes."""

    caption: str
    n_panels: int
    draw: Callable[[Any], Any]


class Table(NamedTuple):
    """A caption and its table."""

    caption: str
    rows: pd.DataFrame


class Picture(NamedTuple):
    """A caption, and a PNG in base64."""

    caption: str
    png: str


Findings = Iterator[Drawing | Table]


def findings(problem: Any, results: Results[Any], view: View) -> list[Picture | Table]:
    """Return a problem's figures and tables, the main one first."""
    return [_picture(item) if isinstance(item, Drawing) else item for item in _findings(problem, results, view)]


def _picture(drawing: Drawing) -> Picture:
    """Draw a figure. It never passes through pyplot, so a notebook does not show it."""
    n_columns = min(drawing.n_panels, _N_COLUMNS) if drawing.n_panels != 4 else 2
    n_rows = -(-drawing.n_panels // n_columns)
    figure = Figure((_WIDTH, n_rows * (5.8 - 0.8 * n_columns)), dpi=100, layout="constrained")
    drawing.draw([figure.add_subplot(n_rows, n_columns, place + 1) for place in range(drawing.n_panels)])
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return Picture(drawing.caption, base64.b64encode(buffer.getvalue()).decode())


@singledispatch
def _findings(problem: Any, results: Results[Any], view: View) -> Findings:
    """Yield the figures and tables of a problem."""
    if (labels := view.labels) is not None:
        for pair in problem.pairs[:_MAX_CONDITIONS]:
            table = problem.cell_transition(*pair, labels)
            caption = f"Where each label of {pair[0]} goes in {pair[1]}."
            yield Drawing(caption, 1, partial(lambda table, axes: pl.cell_transition(table, ax=axes[0]), table))
    if results.has("features"):
        yield from _groups_and_plans(problem, results, view)


@_findings.register(CourseProblem)
def _course(problem: Any, results: Results[Any], view: View) -> Findings:
    labels, basis = view.labels, view.basis
    caption = "The states of each time, and the flows between them. A bar marks a state that ends early."
    caption += "" if labels is None else " A state has the colour of its commonest label."
    yield Drawing(caption, 1, lambda axes: pl.state_tree(problem, labels, ax=axes[0]))
    used = np.unique(results.pairs).tolist()
    if labels is not None and all(later in results.routes(earlier) for earlier, later in pairwise(used)):
        caption = f"The flows between the labels in {labels}. A ribbon's width is its share of the cells."
        yield Drawing(caption, 1, lambda axes: pl.sankey(problem, labels, ax=axes[0]))
    if basis is not None:
        yield Drawing(f"Where cells go, in {basis}.", 1, lambda axes: pl.velocity(problem, basis, labels, ax=axes[0]))
    if labels is None:
        return
    fates = problem.fate_probabilities(labels)
    groups = [group for group in used if used[-1] in results.routes(group)]
    rows = np.concatenate([results.rows(group) for group in groups])
    earlier = np.argsort(rows)  # the order of `fates`
    is_earlier = results.codes()[rows[earlier]] != used[-1]
    fates, earlier = fates[is_earlier], earlier[is_earlier]
    shown = fates.mean().nlargest(_MAX_FATES).index

    def draw(axes: Any) -> None:
        some = sampled_rows(len(earlier), _MAX_CELLS_PER_PANEL)
        if basis is None:
            points = leading_components(np.concatenate([results.features(group) for group in groups])[earlier[some]])
        else:
            points = read_basis(results.adata, basis)[rows[earlier[some]]]
        for ax, name in zip(axes, shown, strict=True):
            values = fates[name].to_numpy()[some]
            order = np.argsort(values)
            drawn = ax.scatter(*points[order].T, c=values[order], s=dot_size(3 * len(some)), lw=0, vmin=0, vmax=1)
            finish_panel(ax, name)
        axes[0].figure.colorbar(drawn, ax=axes, shrink=0.6, label="fate probability")

    caption = "The commonest fates: each earlier cell's share of descendants with that label"
    yield Drawing(f"{caption}, in {basis or 'two principal components'}.", len(shown), draw)


def _groups_and_plans(problem: Any, results: Results[Any], view: View) -> Findings:
    groups = np.unique(results.pairs)[:_MAX_GROUPS].tolist()

    def draw(axes: Any) -> None:
        features = {group: results.features(group) for group in groups}
        rows = {group: sampled_rows(len(cells), _MAX_CELLS_PER_GROUP) for group, cells in features.items()}
        clouds = [features[group][rows[group]] for group in groups]
        origins = [cloud.astype(np.float64) for cloud in clouds]
        for source, target in results.pairs:
            if source in groups and target in groups:
                moved = transfer_values(results.plan((source, target)), features[source])
                origins[groups.index(target)] = moved[rows[target]]
        codes = np.repeat(np.arange(len(groups)), [len(cloud) for cloud in clouds])
        points, starts = np.split(leading_components(np.concatenate([*clouds, *origins])), 2)
        names = [results.groups.labels[group] for group in groups]
        scatter_labels(axes[0], points, codes, names, f"cells by {results.groups.key}")
        axes[1].scatter(*points.T, c="0.85", s=4, linewidths=0)
        shown = np.flatnonzero(codes > 0)[sampled_rows(int((codes > 0).sum()), _MAX_ARROWS)]
        steps = points[shown] - starts[shown]
        axes[1].quiver(*starts[shown].T, *steps.T, angles="xy", scale_units="xy", scale=1, width=0.003, color="0.2")
        finish_panel(axes[1], "from the mean of its sources to a cell")

    yield Drawing("The cells on two principal components, and some of the steps that the plans take.", 2, draw)


@_findings.register(PerturbationProblem)
def _treatments(problem: Any, results: Results[Any], view: View) -> Findings:
    conditions = [condition for _, condition in problem.pairs[:_MAX_CONDITIONS]]
    if results.adata.n_vars and results.adata.X is not None:
        tests = pd.concat(problem.differential_genes(name).assign(group=str(name)) for name in conditions)
        caption = "Each gene's change from the control. Coloured genes have a false discovery rate below 5%."
        yield Drawing(caption, len(conditions), lambda axes: pl.volcano(tests, ax=axes))
        best = tests.dropna().groupby("group", sort=False).head(_N_GENES).rename(columns={"group": "condition"})
        caption = "The most significant genes, with the 95% interval of their effect."
        yield Table(caption, best[["condition", "gene", "effect", "low", "high", "q_value"]])
    for name in conditions if view.labels is not None else ():
        table = problem.responses(name, view.labels)
        caption = f"How strongly each type responds to {name}, and how its abundance changes."
        yield Drawing(caption, 2, partial(lambda table, axes: pl.responses(table, ax=axes), table))
    if len(results.pairs) > 1:
        yield Drawing(
            "The conditions, by their distances.", 1, lambda ax: pl.distance_map(problem.distances(), ax=ax[0])
        )
    yield from _groups_and_plans(problem, results, view)


@_findings.register(SpatialAlignmentProblem)
def _sections(problem: Any, results: Results[Any], view: View) -> Findings:
    def overlay(axes: Any) -> None:
        for ax, pair, labels in zip(axes, results.pairs, problem.pairs, strict=True):
            sources, targets = (results.cell_array("coordinates", group) for group in pair)
            sides = [points[sampled_rows(len(points), _MAX_CELLS_PER_GROUP)] for points in (sources, targets)]
            sides[0] = problem.pose(*labels)(sides[0])
            for points, color in zip(sides, ("tab:orange", "tab:blue"), strict=True):
                ax.scatter(*points[:, :2].T, c=color, s=dot_size(4 * len(points)), lw=0, alpha=0.6)
            finish_panel(ax, f"{labels[0]} (orange) on {labels[1]} (blue)")

    yield Drawing("Each pair of sections, laid on each other.", len(results.pairs), overlay)

    pair = results.pairs[0]

    def partners(axes: Any) -> None:
        sources, targets = (results.cell_array("coordinates", group)[:, :2] for group in pair)
        # The colours follow the places in the source, so a good match repeats their pattern.
        colors = np.c_[(sources - sources.min(0)) / np.ptp(sources, axis=0).clip(min=1e-30), np.full(len(sources), 0.6)]
        transferred = transfer_values(results.plan(pair), colors).clip(0, 1)
        for ax, group, points, shades in zip(axes, pair, (sources, targets), (colors, transferred), strict=True):
            rows = sampled_rows(len(points), _MAX_CELLS_PER_PANEL)
            ax.scatter(*points[rows].T, c=shades[rows], s=dot_size(len(rows)), linewidths=0)
            finish_panel(ax, f"{results.groups.key} {results.groups.labels[group]}")

    yield Drawing("The first pair: each cell on the right has the colour of its partners on the left.", 2, partners)


@_findings.register(SpatioTemporalProblem)
def _stages(problem: Any, results: Results[Any], view: View) -> Findings:
    yield from _sections(problem, results, view)
    yield from _course(problem, results, view)


@_findings.register(MappingProblem)
@_findings.register(TranslationProblem)
def _two_objects(problem: Any, results: Results[Any], view: View) -> Findings:
    objects, names = results.store.objects, results.groups.labels
    views = view, View.of(objects[1], None, None, results.groups.key)
    places = []
    for side, adata in enumerate(objects):
        own, basis = own_features(results, side), views[side].basis
        are_coordinates = side == 1 and isinstance(problem, MappingProblem) and own.size > 0
        if basis is not None and not are_coordinates:
            own = read_basis(adata, basis)[results.rows(side)]
        places.append(own if own.shape[1] == 2 else leading_components(own if own.size else results.features(side)))

    # Labels go from the source to the target, unless only the target has any.
    side = int(view.labels is None)
    if (key := views[side].labels) is not None:
        known = read_labels(objects[side], key, results.rows(side))
        found = problem.transfer_labels(key, forward=not side)
        sides = (side, known.codes, "as given"), (1 - side, known.categories.get_indexer(found["label"]), "transferred")

        def draw_labels(axes: Any) -> None:
            for ax, (group, codes, how) in zip(axes, sides, strict=True):
                rows = np.flatnonzero(codes >= 0)
                rows = rows[sampled_rows(len(rows), _MAX_CELLS_PER_PANEL)]
                scatter_labels(ax, places[group][rows], codes[rows], list(known.categories), f"{names[group]}: {how}")
            axes[0].legend_ = None

        yield Drawing(f"The labels in {key} on the left, and as transferred on the right.", 2, draw_labels)
        table = found.groupby("label", observed=True).agg(
            transferred=("confidence", "size"), confidence=("confidence", "median"), unknown=("unknown", "sum")
        )
        caption = (
            "How many cells or spots got each label, their median confidence, and how many are flagged as unknown."
        )
        yield Table(caption, table.rename(index=str).nlargest(MAX_LEGEND_LABELS, "transferred").reset_index())

    def draw(axes: Any) -> None:
        colors = np.c_[pd.DataFrame(places[0]).rank(pct=True).to_numpy(), np.full(len(places[0]), 0.6)]
        transferred = transfer_values(results.plan((0, 1)), colors).clip(0, 1)
        for ax, name, xy, shades in zip(axes, names, places, (colors, transferred), strict=True):
            rows = sampled_rows(len(xy), _MAX_CELLS_PER_PANEL)
            ax.scatter(*xy[rows].T, c=shades[rows], s=dot_size(len(rows)), linewidths=0)
            finish_panel(ax, name)

    yield Drawing("Each cell or spot on the right has the mean colour of its partners on the left.", 2, draw)


@_findings.register(GraphPartitionProblem)
def _partition(problem: Any, results: Results[Any], view: View) -> Findings:
    adata = results.adata
    key = next((name for name in (results.arguments.use_rep, "spatial") if name in adata.obsm), None)
    key = key if key is not None and adata.obsm[key].shape[1] <= 3 else view.basis or key

    def draw(axes: Any) -> None:
        assert key is not None
        rows = sampled_rows(len(results.rows(0)), _MAX_CELLS_PER_PANEL)
        plan = problem.coupling
        shares = plan.pull(np.eye(plan.shape[1], dtype=np.float32))[rows]
        points = read_embedding(adata, basis_key(adata, key), np.ones(adata.n_obs, bool))[results.rows(0)[rows]]
        points = points if points.shape[1] == 2 else leading_components(points)
        scatter_labels(axes[0], points, shares.argmax(1), list(range(plan.shape[1])), "clusters")
        drawn = axes[1].scatter(*points.T, c=shares.max(1) / shares.sum(1), s=dot_size(len(rows)), lw=0, vmin=0, vmax=1)
        axes[1].figure.colorbar(drawn, ax=axes[1], shrink=0.7)
        finish_panel(axes[1], "confidence")

    if key is not None:
        yield Drawing(f"The clusters in {key}, and the confidence of each node's assignment.", 2, draw)
    if adata.n_vars and adata.X is not None and problem.coupling.shape[1] > 1:
        genes = problem.markers(n_genes=_N_MARKERS).groupby("cluster", observed=True)["gene"].agg(", ".join)
        yield Table("The genes that set each cluster apart.", genes.rename("markers").reset_index())
    if _has_answer(problem.evidence):
        yield Drawing("What each number of domains explains.", 1, lambda axes: pl.evidence(problem, ax=axes[0]))
    elif _has_answer(problem.merge_tree):
        yield Drawing("How the clusters merge.", 1, lambda axes: pl.merge_tree(problem, ax=axes[0]))


def _has_answer(question: Callable[[], Any]) -> bool:
    """Whether the method that was solved with can answer a question."""
    try:
        question()
    except ValueError:
        return False
    return True


@_findings.register(IntegrationProblem)
def _integration(problem: Any, results: Results[Any], view: View) -> Findings:
    n_panels = 2 if view.labels is None else 4
    yield Drawing(
        "The cells before and after integration.", n_panels, lambda ax: pl.integration(problem, view.labels, ax=ax)
    )
    yield Drawing("Each sample's share in each state.", 1, lambda ax: pl.composition(problem.composition(), ax=ax[0]))
