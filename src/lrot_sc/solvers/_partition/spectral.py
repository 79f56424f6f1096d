"""The leading eigenvectors of a graph, roughly: enough to start a partition.

scipy's Lanczos solver resolves each eigenvector, which takes thousands of products where eigenvalues crowd, as in a
large neighbour graph. A start needs only their span.
"""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from lrot_sc._core.products import contract, orthonormal_basis
from lrot_sc._core.sizes import PAIRED_CELLS
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.costs._graph import diffusion


def spectral_points(matrix: SparseMatrix, weights: Tensor, linked: Tensor, k: int, rng: np.random.Generator) -> Tensor:
    """Return, on the host, each node's direction in the k leading eigenvectors; 0 for a node that is not `linked`.

    `matrix` is the adjacency, divided on both sides by the roots of `weights`, with eigenvalues up to 1.
    """
    n = len(weights)
    if n > 2 * PAIRED_CELLS:
        vectors = diffusion(matrix, 5.0).apply(_patch_vectors(matrix, weights, k, rng))
    else:
        heat = diffusion(matrix, 20.0)
        vectors = (
            torch.from_numpy(rng.standard_normal((n, min(n, k + 10)), dtype=np.float32)).to(weights) * linked[:, None]
        )
        for _ in range(12):
            vectors = orthonormal_basis(heat.apply(vectors)).contiguous()
        turn = torch.linalg.eigh(contract(vectors, heat.apply(vectors)).cpu()).eigenvectors
        vectors = vectors @ turn[:, -k:].to(vectors)
    return torch.nn.functional.normalize(vectors.mul_(linked[:, None]), dim=1, eps=1e-9).cpu()


def _patch_vectors(matrix: SparseMatrix, weights: Tensor, k: int, rng: np.random.Generator) -> Tensor:
    """Return the eigenvectors among vectors that are even on patches of nodes.

    In a large neighbour graph, diffusion would need thousands of steps to cross a cluster.
    """
    graph = matrix.to_scipy()
    n = len(weights)
    seeds = np.sort(rng.choice(n, min(n, max(PAIRED_CELLS, 2 * k)), replace=False))
    nearest = dijkstra(graph, indices=seeds, unweighted=True, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(nearest >= 0)
    patches = np.searchsorted(seeds, nearest[reached])
    masses = weights.cpu().numpy()[reached]
    values = np.sqrt(masses / np.bincount(patches, masses)[patches]).astype(np.float32)
    basis = sp.csr_matrix((values, (reached, patches)), (n, len(seeds)))
    vectors = torch.linalg.eigh(torch.from_numpy((basis.T @ (graph @ basis)).toarray())).eigenvectors[:, -k:]
    return torch.from_numpy(basis @ vectors.numpy()).to(weights)
