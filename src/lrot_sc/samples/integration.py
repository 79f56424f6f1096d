"""The analyses of an integration: the joint embedding, compositions, labels, and the plan between any two samples."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from anndata import AnnData
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, reciprocal, sampled_rows, shares
from lrot_sc._utils.devices import on_host, working_on
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.sizes import N_FOLDS, N_NEIGHBORS, SAMPLE_SIZE
from lrot_sc.base.labels import fit_calibration, halved_if_unknown, is_novel, label_table
from lrot_sc.base.link import CellGroup
from lrot_sc.base.method import device_of, stored_method
from lrot_sc.base.new_cells import in_solved_features, new_cells
from lrot_sc.io.annotations import annotation
from lrot_sc.io.comparable import some_cells
from lrot_sc.io.features import Location
from lrot_sc.io.groups import Groups
from lrot_sc.io.results import Results, stored_data
from lrot_sc.io.store import Change, check_key, commit
from lrot_sc.mapping.shared_genes import comparable_arrays, read_shared
from lrot_sc.ot.coupling import Coupling, as_coupling
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.plans import Descent
from lrot_sc.ot.shared_states.fit import fit_samples
from lrot_sc.ot.shared_states.model import SampleModel, cell_shares, corrected
from lrot_sc.samples.data import SampleArguments, SampleData, as_keys, levels_of, read_samples
from lrot_sc.samples.method import SharedStates, settings_of

IntegrationResults = Results[SampleArguments]

# Labels come from at most this many cells, which keeps the time linear in the others.
_MOST_VOTERS = 100_000
# The votes are calibrated on this many labelled cells.
_CALIBRATION_CELLS = 3000
# The weights of the votes fall linearly from 1 for the nearest neighbour to this for the last.
_LAST_VOTE_WEIGHT = 0.25
# A state is exclusive to a sample if its share of that sample is this many times its share of the others, and if the
# sample has this many times as many cells in it as the others together.
_EXCLUSIVE_SHARE_RATIO, _EXCLUSIVE_CELL_RATIO = 20, 4


def _labels_by_neighbors(
    known: Array, labels: pd.Categorical, samples: Array, new: Array
) -> tuple[pd.Categorical, Array]:
    """Return the new cells' labels, and the probability that each is right.

    The votes are calibrated on known cells that are labelled from the other samples, as the new ones are.
    """
    with on_host():
        origin = known.mean(0)
        points, queries = (as_tensor(cells - origin, "embedding").float() for cells in (known, new))
        codes = torch.from_numpy(labels.codes.astype(np.int64))
        n_labels = len(labels.categories)
        frequencies = codes.bincount(minlength=n_labels) / len(codes)
        calibrate = fit_calibration(*_held_out_votes(points, codes, samples, n_labels), frequencies)
        voters = nearest(points, queries, N_NEIGHBORS)[1]
        best = [calibrate(_votes(codes[voters[rows]], n_labels)).max(1) for rows in blocks(len(new), 16 * n_labels)]
    confidence, found = (torch.cat(parts).numpy() for parts in zip(*best, strict=True))
    return pd.Categorical.from_codes(found, dtype=labels.dtype), confidence


def _held_out_votes(points: Tensor, codes: Tensor, samples: Array, n_labels: int) -> tuple[Tensor, Tensor]:
    """Return the votes for some known cells from the other folds, and their true labels."""
    sample_codes = np.unique(samples, return_inverse=True)[1]
    folds = torch.from_numpy((sample_codes if sample_codes.any() else np.arange(len(sample_codes))) % N_FOLDS)
    tested = torch.from_numpy(sampled_rows(len(codes), _CALIBRATION_CELLS))
    votes, truth = [points.new_zeros(0, n_labels)], [codes[:0]]
    for fold in folds.unique() if len(codes) > 1 else ():
        others, held_out = (folds != fold).nonzero()[:, 0], tested[folds[tested] == fold]
        # A label that no other sample has cannot be voted for. That is `unknown`, not a fault of the votes.
        held_out = held_out[torch.isin(codes[held_out], codes[others])]
        votes.append(_votes(codes[others][nearest(points[others], points[held_out], N_NEIGHBORS)[1]], n_labels))
        truth.append(codes[held_out])
    return torch.cat(votes), torch.cat(truth)


def _votes(labels: Tensor, n_labels: int) -> Tensor:
    """Return each row's weighted votes for each label, given its neighbours' labels from the nearest on."""
    weights = torch.linspace(1, _LAST_VOTE_WEIGHT, labels.shape[1]).expand(labels.shape)
    return torch.zeros(len(labels), n_labels).scatter_add_(1, labels, weights)


def solved_model(results: IntegrationResults) -> tuple[SampleModel, SampleData]:
    """Return the model, on the device, and the cells that it was fitted to."""
    model = SampleModel.from_arrays(results.details((0, 1)), device_of(results))
    data = stored_data(results, [0])
    assert isinstance(data, SampleData)
    return model, data


def _sample_names(results: IntegrationResults) -> pd.Index:
    """Return the samples' labels; with several covariates, their combinations."""
    arguments = results.arguments
    index = pd.MultiIndex.from_tuples(list(map(tuple, arguments.samples)), names=arguments.keys)
    return index if index.nlevels > 1 else index.get_level_values(0)


def embed(results: IntegrationResults, key_added: str | None) -> Any:
    """Return all cells' features less their samples' shifts."""
    model, data = solved_model(results)
    if key_added is not None and check_key("key_added", key_added) == results.key_of("features"):
        raise ValueError(f"`obsm[{key_added!r}]` holds the features that were solved on. Choose another `key_added`.")
    rows = results.rows(0)
    is_whole = len(rows) == len(data.codes)
    data = data if is_whole else data.restricted(rows)
    with working_on(model.means.device):
        values = corrected(model, data.features, data.samples)
    values = values.to_dask() if isinstance(values, LazyMatrix) else values
    if key_added is not None and is_whole and data.is_lazy:
        commit([Change(results.adata, "obsm", key_added, values)])
    elif key_added is not None:
        commit([annotation(results.adata, key_added, rows, np.asarray(values))])
    return values


def before_and_after(results: IntegrationResults, most: int) -> tuple[Array, Array, Array]:
    """Return the rows of at most `most` cells, their features, and their embedding."""
    model, data = solved_model(results)
    rows = results.rows(0)[sampled_rows(len(results.rows(0)), most)]
    features = np.asarray(data.features[rows])
    with working_on(model.means.device):
        return rows, features, corrected(model, features, data.samples[rows])


def place(results: IntegrationResults, new: AnnData, batch_key: Any, key_added: str | None) -> Array:
    """Return new cells in the embedding. Their shifts are fitted to the states, which stay as they are."""
    atlas = SampleModel.from_arrays(results.details((0, 1)), device_of(results))
    features = in_solved_features(results, new_cells(results, new))
    samples, names = (np.zeros(new.n_obs, int), [[0]]) if batch_key is None else read_samples(new, as_keys(batch_key))
    method = stored_method(results)
    assert isinstance(method, SharedStates)
    settings = replace(settings_of(method), shrinkage=None)
    device = atlas.means.device
    with working_on(device):
        rng = np.random.default_rng(method.seed)
        model = fit_samples(features, samples, levels_of(names), settings, rng, device, atlas).model
        values = corrected(model, features, samples)
    if key_added is not None:
        commit([annotation(new, key_added, np.arange(new.n_obs), values)])
    return values


def composition(results: IntegrationResults) -> pd.DataFrame:
    """Return each sample's share in each state."""
    masses = results.details((0, 1))["masses"]
    return pd.DataFrame(shares(masses, 1), _sample_names(results), pd.RangeIndex(masses.shape[1], name="state"))


def distances(results: IntegrationResults) -> pd.DataFrame:
    """Return the root of the energy distance between the compositions, less what drawing the cells adds to it."""
    details = results.details((0, 1))
    means = details["means"].astype(np.float64) * details["radius"]
    state_distances = np.linalg.norm(means[:, None] - means, axis=2)
    compositions = shares(details["masses"], 1)
    sizes = details["masses"].sum(1)
    cross = compositions @ state_distances @ compositions.T
    within = np.diag(cross) * sizes / np.maximum(sizes - 1, 0.5)
    names = _sample_names(results)
    return pd.DataFrame(np.sqrt((2 * cross - np.add.outer(within, within)).clip(min=0)), names, names)


def exclusive_states(masses: Array) -> Array:
    """Flag, for each sample, the states that the other samples almost lack. `masses` is samples x states."""
    others = masses.sum(0) - masses
    is_enriched = shares(others, 1) < shares(masses, 1) / _EXCLUSIVE_SHARE_RATIO
    return is_enriched & (others < masses / _EXCLUSIVE_CELL_RATIO) & (len(masses) > 1)


def unmatched(results: IntegrationResults, key_added: str | None) -> pd.Series:
    """Flag the cells that lie mostly in states which no other sample has."""
    model, data = solved_model(results)
    rows = results.rows(0)
    data = data.restricted(rows)
    is_exclusive = torch.from_numpy(exclusive_states(results.details((0, 1))["masses"]))
    with working_on(model.means.device):
        flags = cell_shares(model, data.features, data.samples, is_exclusive)[:, 0] > 0.5
    if key_added is not None:
        commit([annotation(results.adata, key_added, rows, flags)])
    return pd.Series(flags, results.adata.obs_names[rows], name="unmatched")


def between_samples(results: IntegrationResults, first: Any, second: Any) -> Coupling:
    """Return ``Q_a diag(1 / g) Q_b.T``, with a mass of 1."""
    model, data = solved_model(results)
    factors = []
    for name in (first, second):
        rows = np.flatnonzero((data.samples == _find_sample(results, name)) & (data.codes == 0))
        with working_on(model.means.device):
            factors.append(torch.from_numpy(cell_shares(model, data.features[rows], data.samples[rows])))
    latent = factors[0].sum(0) * factors[1].sum(0) * reciprocal(model.masses.sum(0).cpu())
    latent /= latent.sum()
    q, r = (factor * (latent * reciprocal(factor.sum(0))) for factor in factors)
    plan = LowRankPlan(q, r, latent.diag())
    plan.descent = Descent("none")
    return as_coupling(plan)


def _find_sample(results: IntegrationResults, name: Any) -> int:
    arguments = results.arguments
    if len(arguments.keys) == 1:
        return Groups(arguments.keys[0], [levels[0] for levels in arguments.samples]).find(name)
    texts = [" / ".join(map(str, levels)) for levels in arguments.samples]
    return Groups(results.groups.key, list(texts)).find(" / ".join(map(str, name)) if isinstance(name, tuple) else name)


def transfer_labels(
    results: IntegrationResults, key: str, new: AnnData | None, batch_key: Any, key_added: str | None
) -> pd.DataFrame:
    """Return labels for the cells that lack one, or for new cells."""
    model, data = solved_model(results)
    cells = CellGroup.of(results, 0)
    labels = cells.labels(key)
    is_known = labels.codes >= 0

    def embedded(places: Array) -> Array:
        rows = cells.rows[places]
        with working_on(model.means.device):
            return np.asarray(corrected(model, data.features[rows], data.samples[rows]))

    if new is not None:
        target, queries = new_cells(results, new), place(results, new, batch_key, None)
    elif is_known.all():
        raise ValueError(f"Every cell has a label in `obs[{key!r}]`. Set those to be filled in to NaN, or pass `new`.")
    else:
        target, queries = CellGroup.of(results, 0, cells.rows[~is_known]), embedded(np.flatnonzero(~is_known))
    voters = np.flatnonzero(is_known)[sampled_rows(int(is_known.sum()), _MOST_VOTERS)]
    known = embedded(voters)
    found, confidence = _labels_by_neighbors(known, labels[voters], data.samples[cells.rows[voters]], queries)
    is_unknown = is_novel(known, queries)
    if new is not None:
        is_unknown |= _is_novel_by_genes(results, cells.rows[voters], new, batch_key)
    return label_table(target, found, halved_if_unknown(confidence, is_unknown), is_unknown, key_added)


def _is_novel_by_genes(results: IntegrationResults, known: Array, new: AnnData, batch_key: Any) -> Array:
    """Flag the new cells that a mapping would find to be like none of the `known` rows.

    The atlas has no axis for what sets apart a type that it lacks, so its embedding puts that type among the others.
    """
    arguments = results.arguments
    where = Location(**cast(dict[str, str], arguments.joint_attr))
    atlas = some_cells(results.adata, known[sampled_rows(len(known), SAMPLE_SIZE)], where.layer)
    if atlas is None or (where.attr == "obsm" and (new.X is None or not new.var_names.isin(atlas.var_names).any())):
        return np.zeros(new.n_obs, bool)
    if where.layer is not None:
        atlas.layers[where.layer] = atlas.X
    batches = np.zeros(new.n_obs, int) if batch_key is None else read_samples(new, as_keys(batch_key))[0]
    shared = read_shared([atlas, new], where.layer or "X", None, arguments.values, batches)
    with on_host():
        features = comparable_arrays(shared, batches, arguments.n_comps)["matched"]
    return is_novel(features[: atlas.n_obs], features[atlas.n_obs :])
