"""Puts cells that were not solved into a solved problem."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array, reciprocal
from lrot_sc._core.checks import check_integer
from lrot_sc._core.neighbors import nearest
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.analysis._link import Link
from lrot_sc.couplings import Coupling
from lrot_sc.couplings._plans.chain import ChainedPlan
from lrot_sc.couplings._plans.sparse import SparsePlan
from lrot_sc.models._base import Model
from lrot_sc.prepare._expression import log_normalised, read_expression
from lrot_sc.prepare._features import locate, read_embedding
from lrot_sc.prepare._fields import check_adata
from lrot_sc.prepare._genes import find_genes
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results


def place(results: Results[Model], new: AnnData, source: Label, target: Label, n_neighbors: int) -> Coupling:
    """Return the plan from new cells of one group to the solved cells of another."""
    plan = Link.between(results, source, target).plan
    features = project(check_adata(new, "new"), results)
    count = check_integer("n_neighbors", n_neighbors, at_least=1)
    return through_neighbors(features, results.features(results.groups.find(source)), plan, count)


def project(adata: AnnData, results: Results[Model]) -> Array:
    """Return new cells' features, made as the solved cells' were. A gene that they lack is taken at its mean."""
    used = np.ones(adata.n_obs, dtype=bool)
    location = locate(adata, results.model.joint_attr)
    if location.attr == "obsm":
        return read_embedding(adata, location.key, used)
    arrays = results.record.arrays
    genes = [str(gene) for gene in arrays["pca_genes"]]
    found, columns = find_genes(adata, genes, "genes of the PCA", location.layer)
    if len(set(genes)) < len(genes) and set(genes) == set(found):
        raise ValueError("The solved genes have duplicate names. Call `adata.var_names_make_unique()` and solve again.")
    matrix = on_solved_scale(read_expression(adata, location.layer, used), float(arrays["pca_target_sum"][0]))
    places = [genes.index(gene) for gene in found]
    loadings = arrays["pca_loadings"][places]
    return np.asarray(matrix[:, columns] @ loadings - arrays["pca_mean"][places] @ loadings, np.float32)


def on_solved_scale(values: Any, solved_sum: float) -> Any:
    """Return new cells' expression, normalised to the total that the solved cells' counts were; 0 if they had none."""
    matrix, new_sum = log_normalised(values, solved_sum)
    if new_sum and not solved_sum:
        raise ValueError("The new cells have raw counts, but the solved ones did not. Normalise them in the same way.")
    return matrix


def through_neighbors(new: Array, solved: Array, plan: Coupling, count: int) -> Coupling:
    """Return the plan in which each new cell sends a mass of 1, as its nearest solved cells that send any do."""
    if new.shape[1] != solved.shape[1]:
        raise ValueError(f"The new cells have {new.shape[1]} features, and the solved ones {solved.shape[1]}.")
    inverse = reciprocal(plan.operator.sums()[0])
    senders = np.flatnonzero(inverse > 0)
    distances, columns = nearest(solved[senders], new, count)
    weights = np.exp(-np.square(2 * distances / np.maximum(distances[:, -1:], 1e-300)))
    weights = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
    starts = np.arange(len(new) + 1) * columns.shape[1]
    matrix = sp.csr_matrix((weights.ravel(), senders[columns.ravel()], starts), (len(new), len(solved)))
    to_neighbors = SparsePlan(SparseMatrix.from_scipy(matrix, "weights"))
    return Coupling(ChainedPlan([to_neighbors, plan.operator], [inverse]), converged=plan.converged)
