"""Nearest neighbours, in time linear in the points.

Many points are cut into regions by k-means. A query searches its own region, and then those that could still hold a
nearer point. That is exact in few dimensions and between distinct populations. Within one large population in many
dimensions every region could, and only the nearest are searched.
"""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike, as_tensor
from lrot_sc._core.limits import usable_cores
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, LINE_ENTRIES, TILE_BYTES, blocks
from lrot_sc._core.threads import in_blocks
from lrot_sc.numerics.kmeans import fit_centres, nearest_centre

_REGION_SIZE = 640
# A query searches at most this many regions. If there are no more, all points are compared.
_MOST_REGIONS = 24


def nearest(points: ArrayLike, queries: ArrayLike, k: int) -> tuple[Tensor, Tensor]:
    """Return the distances to each query's `k` nearest points, in rising order, and their rows."""
    points = as_tensor(points, "points")
    queries = as_tensor(queries, "queries").to(points)
    k = min(k, len(points))
    if points.is_cpu and points.shape[1] <= 6:
        from scipy.spatial import KDTree

        # In so few dimensions a tree is several times faster on the CPU.
        distances, rows = KDTree(points.numpy()).query(queries.numpy(), range(1, k + 1), workers=usable_cores())
        return torch.from_numpy(distances).to(points), torch.from_numpy(rows)

    origin = points.mean(0)
    points, queries = (points - origin).float(), (queries - origin).float()
    is_few = len(points) <= max(_REGION_SIZE, 4 * k) * _MOST_REGIONS or len(queries) <= _REGION_SIZE
    rows = _among_all(points, queries, k) if is_few else _Regions(points, k).search(queries)

    # The search compares squares that have lost digits, so the distances are taken anew.
    parts = blocks(len(queries), 8 * k * points.shape[1], device=points.device)
    distances = torch.cat([(points[rows[part]] - queries[part, None]).norm(dim=2) for part in parts] or [rows.float()])
    distances, order = distances.sort(dim=1, stable=True)
    return distances.to(origin), rows.gather(1, order)


def others_near(points: ArrayLike, k: int) -> Tensor:
    """Return the rows of each point's `k` nearest others. Among very few points, some of them repeat."""
    rows = nearest(points, points, k + 1)[1]
    return rows[:, torch.arange(1, k + 1, device=rows.device) % rows.shape[1]]


def neighbor_graph(points: ArrayLike, n_neighbors: int) -> sp.csr_matrix:
    """Return, on the host, the symmetric graph of nearest neighbours, with distances as weights and no loops."""
    distances, columns = (part.cpu().numpy() for part in nearest(points, points, n_neighbors + 1))
    rows: Array = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
    edges = rows != columns
    # A weight of 0 would mean no edge between duplicate points.
    lengths = np.maximum(distances[edges].astype(np.float64), 1e-12 * float(distances[edges].max(initial=0) or 1))
    graph = sp.csr_matrix((lengths, (rows[edges], columns[edges])), shape=(len(columns),) * 2)
    return graph.maximum(graph.T)


def _among_all(points: Tensor, queries: Tensor, k: int) -> Tensor:
    norms = points.square().sum(1)
    rows = torch.empty(len(queries), k, dtype=torch.long, device=points.device)

    def search(part: slice) -> None:
        rows[part] = smallest(torch.addmm(norms, queries[part], points.T, alpha=-2), k)[1]

    in_blocks(
        search, blocks(len(queries), 4 * len(points), block_bytes=8 * TILE_BYTES, device=points.device), points.device
    )
    return rows


def smallest(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return each row's `k` smallest entries in rising order, and their columns."""
    width = scores.shape[1] // LINE_ENTRIES
    if width <= 2 * k:
        return scores.topk(k, largest=False)
    # A minimum is many times faster than a selection, so first find the chunks with the best minima.
    covered = width * LINE_ENTRIES
    chunks = (
        scores[:, :covered].unflatten(1, (LINE_ENTRIES, width)).amin(1).topk(k, largest=False, sorted=False).indices
    )
    steps = torch.arange(0, covered, width, device=scores.device)
    tail = torch.arange(covered, scores.shape[1], device=scores.device)
    candidates = torch.cat([(chunks[:, :, None] + steps).flatten(1), tail.expand(len(scores), -1)], dim=1)
    values, places = scores.gather(1, candidates).topk(k, largest=False)
    return values, candidates.gather(1, places)


class _Regions:
    """The points by region. Each region has at least `k`."""

    def __init__(self, points: Tensor, k: int) -> None:
        count = len(points) // max(_REGION_SIZE, 4 * k)
        centres = fit_centres(points, points.new_ones(len(points)), count, np.random.default_rng(0), steps=3)
        sizes = nearest_centre(points, centres).bincount(minlength=len(centres))
        self._centres = centres[sizes >= k]
        labels = nearest_centre(points, self._centres)
        self._members = _rows_by_label(labels, len(self._centres))
        self._points = points
        self._k = k

    def search(self, queries: Tensor) -> Tensor:
        """Return the rows of each query's nearest points, in no order."""
        parts = blocks(len(queries), 32 * (self._k + _MOST_REGIONS), block_bytes=LARGE_BLOCK_BYTES)
        return torch.cat([self._search_block(queries[part]) for part in parts])

    def _search_block(self, queries: Tensor) -> Tensor:
        regions = _among_all(self._centres, queries, min(_MOST_REGIONS, len(self._centres)))
        to_centres = torch.stack([(queries - self._centres[column]).square().sum(1) for column in regions.T], dim=1)
        to_centres, order = to_centres.sort(dim=1)
        regions = regions.gather(1, order)
        # No point of a region is nearer than the plane halfway between its centre and that of the query's own.
        gaps = torch.cdist(self._centres, self._centres)[regions[:, :1], regions]
        bounds = ((to_centres - to_centres[:, :1]) / (2 * gaps).clamp(min=1e-30)).square()

        squares = queries.new_full((len(queries), self._k), torch.inf)
        rows = torch.zeros_like(squares, dtype=torch.long)
        # The nearest regions come first, since what they yield rules many of the others out.
        for ranks in (slice(0, 1), slice(1, 4), slice(4, None)):
            asking, places = (bounds[:, ranks] <= squares[:, -1:]).nonzero().T
            for region, visits in enumerate(_rows_by_label(regions[:, ranks][asking, places], len(self._centres))):
                for part in blocks(len(visits), 8 * len(self._members[region]), device=queries.device):
                    self._visit(region, queries, asking[visits[part]], squares, rows)
        return rows

    def _visit(self, region: int, queries: Tensor, visitors: Tensor, squares: Tensor, rows: Tensor) -> None:
        """Merge a region's points into the nearest that some queries have found so far."""
        members = self._members[region]
        # Measured from the centre, the squares keep their digits.
        ours, theirs = queries[visitors] - self._centres[region], self._points[members] - self._centres[region]
        scores = torch.addmm(theirs.square().sum(1), ours, theirs.T, alpha=-2)
        norms = ours.square().sum(1)

        gaining = (scores.amin(1) + norms < squares[visitors, -1]).nonzero()[:, 0]
        visitors = visitors[gaining]
        found, places = smallest(scores[gaining], self._k)
        best, order = torch.cat([squares[visitors], found + norms[gaining, None]], dim=1).topk(self._k, largest=False)
        squares[visitors] = best.clamp_(min=0)
        rows[visitors] = torch.cat([rows[visitors], members[places]], dim=1).gather(1, order)


def _rows_by_label(labels: Tensor, count: int) -> tuple[Tensor, ...]:
    return labels.argsort(stable=True).split(labels.bincount(minlength=count).tolist())
