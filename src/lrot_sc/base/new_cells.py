"""Puts cells that were not solved into a solved problem."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array, reciprocal, sampled_rows
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import FITTED_CELLS, N_NEIGHBORS, PAIRED_CELLS
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.validation import check_integer, warn
from lrot_sc.base.link import CellGroup, CoupledGroups
from lrot_sc.io.comparable import own_spectra, some_cells
from lrot_sc.io.data import Arguments
from lrot_sc.io.features import Projection, locate, read_embedding, read_features
from lrot_sc.io.fields import check_adata
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.plans import ChainedPlan, SparsePlan

_OTHER_EMBEDDING = "`obsm[{!r}]` of the new cells is not the embedding that was solved on; it was computed separately."


def place(results: Results[Arguments], new: AnnData, source: Label, target: Label, n_neighbors: int) -> Coupling:
    """Return the plan from new cells of one group to the solved cells of another."""
    plan = CoupledGroups.between(results, source, target).plan
    count = check_integer("n_neighbors", n_neighbors, at_least=1)
    features = common_features(results, new_cells(results, new), results.groups.find(source))
    return _through_neighbors(*features, plan, count)


def new_cells(results: Results[Arguments], new: AnnData) -> CellGroup:
    """Return all cells of `new`. What the user said of the solved cells' values holds for theirs too."""
    return CellGroup(
        check_adata(new, "new"), np.arange(new.n_obs), "", stated=partial(results.arguments.stated_kind, 0)
    )


def common_features(results: Results[Arguments], new: CellGroup, group: int) -> tuple[Array, Array]:
    """Return features of the new cells and of a solved group, between which distances have a meaning."""
    ours, solved = _features_of_both(results, new, group)
    if ours.shape[1] != solved.shape[1]:
        raise ValueError(f"The new cells have {ours.shape[1]} features, and the solved ones {solved.shape[1]}.")
    return ours, solved


def _features_of_both(results: Results[Arguments], new: CellGroup, group: int) -> tuple[Array, Array]:
    solved = results.features(group)
    where = locate(results.adata, results.arguments.joint_attr)
    if where.attr != "obsm":
        return in_solved_features(results, new), solved

    old = CellGroup.of(results, group)
    if where.key not in new.adata.obsm and new.adata.X is not None and old.adata.X is not None:
        return _by_genes(new, old, solved.shape[1])
    given = read_embedding(new.adata, where.key, np.ones(len(new.rows), dtype=bool))
    if given.shape[1] == solved.shape[1] and _are_solved_cells(results, given):
        return given, solved
    is_own_pca = bool(own_spectra(given, np.zeros(len(given), dtype=int)))
    complaint = _OTHER_EMBEDDING.format(where.key)
    try:
        ours, theirs = sampled_rows(len(given), PAIRED_CELLS), sampled_rows(len(solved), PAIRED_CELLS)
        genes = _by_genes(replace(new, rows=ours), replace(old, rows=old.rows[theirs]), solved.shape[1])
    except (ValueError, KeyError):
        # There are no genes to hold the embedding against.
        if is_own_pca:
            warn(f"{complaint} Project them onto the solved cells' PCA, or give both objects the same genes in `.X`.")
        return given, solved
    if is_own_pca or given.shape[1] != solved.shape[1] or _contradicts(genes, (given[ours], solved[theirs])):
        warn(f"{complaint} Their genes are used instead.")
        return _by_genes(new, old, solved.shape[1])
    return given, solved


def in_solved_features(results: Results[Arguments], new: CellGroup) -> Array:
    """Return new cells in the very features that were solved on."""
    where = locate(results.adata, results.arguments.joint_attr)
    if where.attr != "obsm":
        projection = Projection.from_arrays(results.record.arrays, results.adata.var_names)
        return projection(new.adata, new.expression(where.layer), where.layer, new.rows)
    embedding = results.borrowed_features([0])
    rows = results.rows(0)[sampled_rows(len(results.rows(0)), FITTED_CELLS)]
    solved = np.asarray(embedding[rows])
    has_genes = new.adata.X is not None and results.adata.X is not None
    if where.key in new.adata.obsm or not has_genes:
        given = read_embedding(new.adata, where.key, np.ones(len(new.rows), dtype=bool))
        complaint = _OTHER_EMBEDDING.format(where.key)
        if given.shape[1] == solved.shape[1] and not own_spectra(given, np.zeros(len(given), dtype=int)):
            return given
        if not has_genes:
            raise ValueError(f"{complaint} Project them onto the solved cells' PCA, or give both the same genes.")
        warn(f"{complaint} Their genes are used instead.")
    # The embedding is taken for a linear function of the genes' principal components, as a PCA is.
    ours, theirs = _by_genes(new, CellGroup.of(results, 0, rows), 50)
    weights = np.linalg.lstsq(np.c_[theirs, np.ones(len(theirs))], solved, rcond=None)[0]
    return (ours @ weights[:-1] + weights[-1]).astype(solved.dtype)


def _by_genes(new: CellGroup, old: CellGroup, n_comps: int) -> tuple[Array, Array]:
    """Return both sets of cells on principal axes of the solved ones' `.X`."""
    fitted = some_cells(old.adata, old.rows[sampled_rows(len(old.rows), FITTED_CELLS)])
    if fitted is None:
        raise ValueError("The solved cells have no `.X` to compare the new cells' with.")
    features = read_features(fitted, "X", np.zeros(fitted.n_obs, dtype=int), min(n_comps, 50), stated=old.stated(None))
    assert features.projection is not None
    ours, theirs = (features.projection(end.adata, end.expression(None), None, end.rows) for end in (new, old))
    return ours, theirs


def _are_solved_cells(results: Results[Arguments], given: Array) -> bool:
    """Whether the new cells' first row is that of a solved cell, as when they are a part of the same object."""
    return any((results.features(group) == given[0]).all(1).any() for group in np.unique(results.pairs))


def _contradicts(genes: tuple[Array, Array], embedding: tuple[Array, Array]) -> bool:
    """Whether the embedding puts new cells much further from their neighbours by genes than it puts solved cells.

    Each tuple holds the new cells, then the solved ones.
    """
    errors = []
    for side in (0, 1):
        # A solved cell's nearest neighbour is itself.
        neighbors = nearest(genes[1], genes[side], N_NEIGHBORS + side)[1][:, side:].numpy()
        errors.append(np.square(embedding[side] - embedding[1][neighbors].mean(1)).sum(1))
    return bool(len(genes[1]) > 1 and np.quantile(errors[0], 0.75) > 2 * np.quantile(errors[1], 0.75))


def neighbor_weights(new: Array, solved: Array, count: int, skip: int = 0) -> sp.csr_matrix:
    """Return the matrix that averages over each new cell's nearest solved cells, but for the first `skip`."""
    distances, columns = (part[:, min(skip, len(solved) - 1) :].numpy() for part in nearest(solved, new, count))
    weights = np.exp(-np.square(2 * distances / np.maximum(distances[:, -1:], 1e-30)))
    weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    starts = np.arange(len(new) + 1) * columns.shape[1]
    return sp.csr_matrix((weights.ravel(), columns.ravel(), starts), (len(new), len(solved)))


def _through_neighbors(new: Array, solved: Array, plan: Coupling, count: int) -> Coupling:
    """Return the plan in which each new cell sends a mass of 1, as its nearest solved cells that send any do."""
    inverse = reciprocal(plan.operator.sums()[0])
    senders = np.flatnonzero(inverse > 0)
    found = neighbor_weights(new, solved[senders], count)
    matrix = sp.csr_matrix((found.data, senders[found.indices], found.indptr), (len(new), len(solved)))
    to_neighbors = SparsePlan(SparseMatrix.from_scipy(matrix, "weights"))
    return Coupling(ChainedPlan([to_neighbors, plan.operator], [inverse]), converged=plan.converged)
