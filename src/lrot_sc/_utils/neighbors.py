"""Nearest neighbours in time linear in the points, and the populations that they connect.

For the search, many points are cut into regions by k-means. A query searches its own region, and then those that could
still hold a nearer point. That is exact in few dimensions and between distinct populations. Within one large population
in many dimensions every region could, and only the nearest are searched.

A population is a set of cells that no gap divides. A continuum is one population however long it is, and cell types
with a gap between them are two even if a few doublets lie in it. Cells are gathered into patches along their neighbour
graph, and patches that touch are joined unless they are far apart for their widths.
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lrot_sc._utils.arrays import Array, ArrayLike, as_tensor, converted
from lrot_sc._utils.kmeans import fit_centres, group_means, nearest_centre
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, LINE_ENTRIES, TILE_BYTES, blocks
from lrot_sc._utils.sizes import N_NEIGHBORS
from lrot_sc._utils.threads import in_blocks, usable_cores

# Up to this many dimensions, a k-d tree on the host is exact and takes only a few steps for each query.
_MAX_TREE_DIMENSIONS = 6
# The tree starts new threads for each search, which takes as long as finding this many neighbours.
_MIN_SHARED_NEIGHBORS = 20_000
# The mean number of points in a region.
_REGION_SIZE = 640
# A query searches at most this many regions. If there are no more, all points are compared.
_MAX_REGIONS = 24

# Among enough cells, a few bridge every gap. So gaps are judged at one scale: on a sample of at most this size, cut
# into about this many patches.
_POPULATION_SAMPLE_SIZE = 2000
_N_PATCHES = 50
# Two patches are apart if this many standard deviations lie between them. The halves of a uniform stretch are 3.5
# apart, and those of a Gaussian 2.6, in any number of dimensions.
_MIN_SEPARATION = 4.4
# The cells of a tiny population have neighbours in another. So an edge is dropped if it is this many times as long as
# both the cell's distance to its third neighbour and the median distance to the last.
_MAX_EDGE_RATIO = 2.5


def nearest(points: ArrayLike, queries: ArrayLike, k: int) -> tuple[Tensor, Tensor]:
    """Return the distances to each query's `k` nearest points, in ascending order, and their rows."""
    points = as_tensor(points, "points")
    queries = converted(as_tensor(queries, "queries"), points.device, points.dtype)
    k = min(k, len(points))
    if points.shape[1] <= _MAX_TREE_DIMENSIONS:
        from scipy.spatial import KDTree

        workers = usable_cores() if k * len(queries) >= _MIN_SHARED_NEIGHBORS else 1
        distances, rows = KDTree(points.cpu().numpy()).query(queries.cpu().numpy(), range(1, k + 1), workers=workers)
        return torch.from_numpy(distances).to(points), torch.from_numpy(rows).to(points.device)

    origin = points.mean(0)
    points, queries = (points - origin).float(), (queries - origin).float()
    most_searched = max(_REGION_SIZE, 4 * k) * _MAX_REGIONS
    is_few = len(points) <= most_searched or len(queries) <= max(_REGION_SIZE, most_searched**2 / len(points))
    rows = _brute_force(points, queries, k) if is_few else _Regions(points, k).search(queries)

    # The search compares squares that have lost digits, so the distances are computed again.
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


def _brute_force(points: Tensor, queries: Tensor, k: int) -> Tensor:
    """Return the rows of each query's `k` nearest points, by brute force."""
    norms = points.square().sum(1)
    rows = torch.empty(len(queries), k, dtype=torch.long, device=points.device)

    def search(part: slice) -> None:
        rows[part] = smallest(torch.addmm(norms, queries[part], points.T, alpha=-2), k)[1]

    in_blocks(
        search, blocks(len(queries), 4 * len(points), block_bytes=8 * TILE_BYTES, device=points.device), points.device
    )
    return rows


def smallest(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return each row's `k` smallest entries in ascending order, and their columns."""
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
    """An inverted index: the points, grouped by their nearest k-means centre. Each region has at least `k`."""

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
        parts = blocks(len(queries), 32 * (self._k + _MAX_REGIONS), block_bytes=LARGE_BLOCK_BYTES)
        return torch.cat([self._search_block(queries[part]) for part in parts])

    def _search_block(self, queries: Tensor) -> Tensor:
        regions = _brute_force(self._centres, queries, min(_MAX_REGIONS, len(self._centres)))
        to_centres = torch.stack([(queries - self._centres[column]).square().sum(1) for column in regions.T], dim=1)
        to_centres, order = to_centres.sort(dim=1)
        regions = regions.gather(1, order)
        # No point of a region is nearer than the plane halfway between its centre and the query's nearest centre.
        gaps = torch.cdist(self._centres, self._centres)[regions[:, :1], regions]
        bounds = ((to_centres - to_centres[:, :1]) / (2 * gaps).clamp(min=1e-30)).square()

        squares = queries.new_full((len(queries), self._k), torch.inf)
        rows = torch.zeros_like(squares, dtype=torch.long)
        # The nearest regions come first, since what they yield rules many of the others out.
        for ranks in (slice(0, 1), slice(1, 4), slice(4, None)):
            query_rows, places = (bounds[:, ranks] <= squares[:, -1:]).nonzero().T
            for region, selected in enumerate(
                _rows_by_label(regions[:, ranks][query_rows, places], len(self._centres))
            ):
                for part in blocks(len(selected), 8 * len(self._members[region]), device=queries.device):
                    self._search_region(region, queries, query_rows[selected[part]], squares, rows)
        return rows

    def _search_region(self, region: int, queries: Tensor, query_rows: Tensor, squares: Tensor, rows: Tensor) -> None:
        """Merge a region's points into the nearest that some queries have found so far."""
        members = self._members[region]
        # Measured from the centre, the squares keep their digits.
        centre = self._centres[region]
        x, y = queries[query_rows] - centre, self._points[members] - centre
        scores = torch.addmm(y.square().sum(1), x, y.T, alpha=-2)
        norms = x.square().sum(1)

        improved = (scores.amin(1) + norms < squares[query_rows, -1]).nonzero()[:, 0]
        query_rows = query_rows[improved]
        found, places = smallest(scores[improved], self._k)
        best, order = torch.cat([squares[query_rows], found + norms[improved, None]], dim=1).topk(
            self._k, largest=False
        )
        squares[query_rows] = best.clamp_(min=0)
        rows[query_rows] = torch.cat([rows[query_rows], members[places]], dim=1).gather(1, order)


def _rows_by_label(labels: Tensor, count: int) -> tuple[Tensor, ...]:
    return labels.argsort(stable=True).split(labels.bincount(minlength=count).tolist())


def find_populations(points: Tensor, rng: np.random.Generator) -> Tensor:
    """Return each point's population."""
    labels = _joined_patches(points)
    for large in (labels.bincount() > _POPULATION_SAMPLE_SIZE).nonzero()[:, 0].tolist():
        rows = (labels == large).nonzero()[:, 0]
        sample = points[rows[torch.from_numpy(rng.choice(len(rows), _POPULATION_SAMPLE_SIZE, replace=False)).to(rows)]]
        parts = _joined_patches(sample)
        labels[rows] = labels.max() + 1 + parts[nearest_centre(points[rows], sample)]
    return labels.unique(return_inverse=True)[1]


def _joined_patches(points: Tensor) -> Tensor:
    """Label the connected components of the patches that touch and are not far apart."""
    labels, contacts = _patches(points)
    patches = torch.from_numpy(labels).to(points.device, torch.long)
    are_close = (separations(points, patches, contacts.shape[0]) < _MIN_SEPARATION).cpu().numpy()
    populations = connected_components(contacts.multiply(are_close) > 0, directed=False)[1]
    return torch.from_numpy(populations).to(patches)[patches]


def _patches(points: Tensor) -> tuple[Array, sp.csr_matrix]:
    """Grow patches from single cells: a small one joins the one it touches most. Return labels and `_contacts`."""
    n = len(points)
    distances, neighbors = (part.cpu().numpy() for part in nearest(points, points, N_NEIGHBORS + 1))
    count = neighbors.shape[1]
    # Nearer neighbours weigh a little more, so that a lone cell joins its nearest.
    weights = np.tile(np.linspace(1.01, 1, count), n)
    max_length = _MAX_EDGE_RATIO * np.maximum(distances[:, min(3, count - 1)], np.median(distances[:, -1]))
    weights *= np.ravel(distances <= max_length[:, None])
    graph = sp.csr_matrix((weights, neighbors.ravel(), np.arange(n + 1) * count), (n, n))

    labels = np.arange(n)
    size = max(min(n, _POPULATION_SAMPLE_SIZE) / _N_PATCHES, 2 * N_NEIGHBORS)
    while True:
        contacts = _contacts(graph, labels)
        # A patch whose cells have hardly a neighbour outside it is a rare population, and stays as it is.
        is_touching = contacts.max(1).toarray()[:, 0] > 0.5 / N_NEIGHBORS
        joining = np.flatnonzero((np.bincount(labels) < size) & is_touching)
        if not len(joining):
            return labels, contacts
        partners = np.ravel(contacts[joining].argmax(1))
        links = sp.csr_matrix((np.ones(len(joining)), (joining, partners)), contacts.shape)
        labels = connected_components(links, directed=False)[1][labels]


def separations(points: Tensor, patches: Tensor, count: int) -> Tensor:
    """Return the distance between any two patches' means, over the mean of their deviations along that line."""
    means = group_means(points, points.new_ones(len(points)), patches, count)
    squares = points.new_zeros(count, count)
    for rows in blocks(len(points), 8 * count, device=points.device):
        along = (points[rows] - means[patches[rows]]) @ means.T
        squares.index_add_(0, patches[rows], (along - along.gather(1, patches[rows, None])).square_())
    # The lines were not scaled to length 1, so these are the deviations times the distances.
    spreads = (squares / patches.bincount(minlength=count)[:, None]).sqrt()
    return 2 * torch.cdist(means, means).square() / (spreads + spreads.T).clamp(min=1e-30)


def _contacts(graph: sp.csr_matrix, labels: Array) -> sp.csr_matrix:
    """Return the share of each patch's edges that lead to each other patch."""
    members = sp.csr_matrix((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    edges = members @ graph @ members.T
    edges = sp.diags(1 / np.ravel(edges.sum(1))) @ edges
    return sp.csr_matrix(edges - sp.diags(edges.diagonal()))
