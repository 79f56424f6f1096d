"""The figures of a report, for each class of problem. They are drawn from the stored result alone."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from lrot_sc import pl
from lrot_sc._utils.arrays import sampled_rows
from lrot_sc.base.link import transfer_values
from lrot_sc.io.features import read_embedding
from lrot_sc.io.results import Results
from lrot_sc.mapping.data import own_features
from lrot_sc.mapping.problem import MappingProblem, TranslationProblem
from lrot_sc.partition.problem import GraphPartitionProblem
from lrot_sc.pl._style import default_palette, label_legend, leading_components, plain
from lrot_sc.samples.integration_problem import IntegrationProblem
from lrot_sc.samples.treatment_problem import PerturbationProblem
from lrot_sc.space.problem import SpatialAlignmentProblem, SpatioTemporalProblem

# These keep a figure legible, and the page small.
_MAX_GROUPS = 12
_MAX_CELLS_PER_GROUP = 2000
_MAX_CELLS_PER_PANEL = 10_000
_MAX_ARROWS = 150
_MAX_SECTION_PAIRS = 4

# For each figure: a caption, a number of panels, and a function that draws on their axes.
Drawings = Iterator[tuple[str, int, Callable[[Any], Any]]]


class Picture(NamedTuple):
    """A caption, and a PNG in base64."""

    caption: str
    png: str


def pictures(problem: Any, results: Results[Any]) -> list[Picture]:
    """Draw a problem's figures. They never pass through pyplot, so a notebook does not show them."""
    found = []
    for caption, n_panels, draw in _drawings(problem, results):
        figure = Figure((5.2 * n_panels + 1, 4.2), dpi=110, layout="constrained")
        axes = figure.subplots(1, n_panels)
        draw(axes)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png")
        found.append(Picture(caption, base64.b64encode(buffer.getvalue()).decode()))
    return found


@singledispatch
def _drawings(problem: Any, results: Results[Any]) -> Drawings:
    """Yield the figures of a problem."""
    return _groups_and_plans(problem, results)


def _groups_and_plans(problem: Any, results: Results[Any]) -> Drawings:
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
        _scatter_labels(axes[0], points, codes, names, f"cells by {results.groups.key}")
        axes[1].scatter(*points.T, c="0.85", s=4, linewidths=0)
        shown = np.flatnonzero(codes > 0)[sampled_rows(int((codes > 0).sum()), _MAX_ARROWS)]
        steps = points[shown] - starts[shown]
        axes[1].quiver(*starts[shown].T, *steps.T, angles="xy", scale_units="xy", scale=1, width=0.003, color="0.2")
        _finish_panel(axes[1], "from the mean of its sources to a cell")

    yield "The cells on two principal components, and some of the steps that the plans take.", 2, draw


@_drawings.register(PerturbationProblem)
def _treatments(problem: Any, results: Results[Any]) -> Drawings:
    yield from _groups_and_plans(problem, results)
    if len(results.pairs) > 1:
        yield "The conditions, by their distances.", 1, lambda ax: pl.distance_map(problem.distances(), ax=ax)


@_drawings.register(SpatialAlignmentProblem)
@_drawings.register(SpatioTemporalProblem)
def _sections(problem: Any, results: Results[Any]) -> Drawings:
    for pair in results.pairs[:_MAX_SECTION_PAIRS]:

        def draw(axes: Any, pair: tuple[int, int] = pair) -> None:
            sources, targets = (results.cell_array("coordinates", group)[:, :2] for group in pair)
            # The colours follow the places in the source, so a good match repeats their pattern.
            colors = np.c_[
                (sources - sources.min(0)) / np.ptp(sources, axis=0).clip(min=1e-30), np.full(len(sources), 0.6)
            ]
            transferred = transfer_values(results.plan(pair), colors).clip(0, 1)
            for ax, group, points, shades in zip(axes, pair, (sources, targets), (colors, transferred), strict=True):
                rows = sampled_rows(len(points), _MAX_CELLS_PER_PANEL)
                ax.scatter(*points[rows].T, c=shades[rows], s=_dot_size(len(rows)), linewidths=0)
                _finish_panel(ax, results.groups.labels[group])

        yield f"{results.groups.pair_name(pair)}: each cell on the right has the colour of its partners.", 2, draw


@_drawings.register(MappingProblem)
@_drawings.register(TranslationProblem)
def _two_objects(problem: Any, results: Results[Any]) -> Drawings:
    def draw(axes: Any) -> None:
        sources, targets = own_features(results, 0), own_features(results, 1)
        points = leading_components(sources)
        ranks = pd.DataFrame(points).rank(pct=True).to_numpy()
        colors = np.c_[ranks, np.full(len(points), 0.6)]
        transferred = transfer_values(results.plan((0, 1)), colors).clip(0, 1)
        targets = targets if targets.shape[1] else results.features(1)
        places = targets if targets.shape[1] == 2 else leading_components(targets)
        for ax, name, xy, shades in zip(
            axes, results.groups.labels, (points, places), (colors, transferred), strict=True
        ):
            rows = sampled_rows(len(xy), _MAX_CELLS_PER_PANEL)
            ax.scatter(*xy[rows].T, c=shades[rows], s=_dot_size(len(rows)), linewidths=0)
            _finish_panel(ax, name)

    yield "The sources on two principal components. Each target has the mean colour of its partners.", 2, draw


@_drawings.register(GraphPartitionProblem)
def _partition(problem: Any, results: Results[Any]) -> Drawings:
    adata = results.adata
    key = next((name for name in (results.arguments.use_rep, "spatial", "X_umap", "X_pca") if name in adata.obsm), None)

    def draw(axes: Any) -> None:
        assert key is not None
        rows = sampled_rows(len(results.rows(0)), _MAX_CELLS_PER_PANEL)
        plan = problem.coupling
        shares = plan.pull(np.eye(plan.shape[1], dtype=np.float32))[rows]
        points = read_embedding(adata, key, np.ones(adata.n_obs, bool))[results.rows(0)[rows]]
        points = points if points.shape[1] == 2 else leading_components(points)
        _scatter_labels(axes[0], points, shares.argmax(1), list(range(plan.shape[1])), "clusters")
        drawn = axes[1].scatter(
            *points.T, c=shares.max(1) / shares.sum(1), s=_dot_size(len(rows)), lw=0, vmin=0, vmax=1
        )
        axes[1].figure.colorbar(drawn, ax=axes[1], shrink=0.7)
        _finish_panel(axes[1], "confidence")

    if key is not None:
        yield f"The clusters in {key}, and the confidence of each node's assignment.", 2, draw
    if _has_answer(problem.evidence):
        yield "What each number of domains explains.", 1, lambda ax: pl.evidence(problem, ax=ax)
    elif _has_answer(problem.merge_tree):
        yield "How the pieces of the graph merge.", 1, lambda ax: pl.merge_tree(problem, ax=ax)


def _has_answer(question: Callable[[], Any]) -> bool:
    """Whether the method that was solved with can answer a question."""
    try:
        question()
    except ValueError:
        return False
    return True


@_drawings.register(IntegrationProblem)
def _integration(problem: Any, results: Results[Any]) -> Drawings:
    yield "The cells before and after integration.", 2, lambda axes: pl.integration(problem, ax=axes)
    yield "Each sample's share in each state.", 1, lambda ax: pl.composition(problem.composition(), ax=ax)


def _scatter_labels(ax: Any, points: Any, codes: Any, names: list[Any], title: str) -> None:
    colors = to_rgba_array(default_palette(len(names)))
    order = np.random.default_rng(0).permutation(len(points))
    ax.scatter(*points[order].T, c=colors[codes[order]], s=_dot_size(len(points)), linewidths=0)
    label_legend(ax, names, colors)
    _finish_panel(ax, title)


def _dot_size(n_points: int) -> float:
    return float(np.clip(30_000 / n_points, 1, 30))


def _finish_panel(ax: Any, title: object) -> None:
    ax.set(xticks=[], yticks=[])
    ax.set_title(plain(title), fontsize="medium")
    ax.set_aspect("equal", adjustable="datalim")
    ax.spines[:].set_color("0.85")
