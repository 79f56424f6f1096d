"""Populations: sets of cells that no gap divides.

A continuum is one population however long it is, and cell types with a gap between them are two even if a few doublets
lie in it. Cells are gathered into patches along their neighbour graph, and patches that touch are joined unless they
are far apart for their widths. The steps on the small graph of patches are scipy's, on the host.
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks
from lrot_sc._core.sizes import N_NEIGHBORS, PAIRED_CELLS
from lrot_sc.numerics.kmeans import group_means, nearest_centre
from lrot_sc.numerics.neighbors import nearest

# Among enough cells, a few bridge every gap. So gaps are judged at one size: on a sample, cut into about this many
# patches.
_PATCHES = 50
# Two patches are apart if this many standard deviations lie between them. The halves of a uniform stretch are 3.5
# apart, and those of a Gaussian 2.6, in any number of dimensions.
_SEPARATION = 4.4


def find_populations(points: Tensor, rng: np.random.Generator) -> Tensor:
    """Return each point's population."""
    labels = _joined_patches(points)
    for large in (labels.bincount() > PAIRED_CELLS).nonzero()[:, 0].tolist():
        rows = (labels == large).nonzero()[:, 0]
        sample = points[rows[torch.from_numpy(rng.choice(len(rows), PAIRED_CELLS, replace=False)).to(rows)]]
        parts = _joined_patches(sample)
        labels[rows] = labels.max() + 1 + parts[nearest_centre(points[rows], sample)]
    return labels.unique(return_inverse=True)[1]


def _joined_patches(points: Tensor) -> Tensor:
    own, contacts = _patches(points)
    patches = torch.from_numpy(own).to(points.device, torch.long)
    are_close = (separations(points, patches, contacts.shape[0]) < _SEPARATION).cpu().numpy()
    populations = connected_components(contacts.multiply(are_close) > 0, directed=False)[1]
    return torch.from_numpy(populations).to(patches)[patches]


def _patches(points: Tensor) -> tuple[Array, sp.csr_matrix]:
    """Let each small patch join the one that it touches most, from single cells on. Also return their contacts."""
    n = len(points)
    distances, neighbors = (part.cpu().numpy() for part in nearest(points, points, N_NEIGHBORS + 1))
    count = neighbors.shape[1]
    # Nearer neighbours weigh a little more, so that a lone cell joins its nearest.
    weights = np.tile(np.linspace(1.01, 1, count), n)
    # The cells of a population with fewer members than that have far neighbours in another, which do not count.
    reach = 2.5 * np.maximum(distances[:, min(3, count - 1)], np.median(distances[:, -1]))
    weights *= np.ravel(distances <= reach[:, None])
    graph = sp.csr_matrix((weights, neighbors.ravel(), np.arange(n + 1) * count), (n, n))

    labels = np.arange(n)
    size = max(min(n, PAIRED_CELLS) / _PATCHES, 2 * N_NEIGHBORS)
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
