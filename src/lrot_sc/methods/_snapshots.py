"""Two times of a course as states, with the cost between them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor, to_host
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc.costs._named import named_cost
from lrot_sc.costs._points import squared_distances
from lrot_sc.couplings._plans.states import Members
from lrot_sc.methods._base import Details
from lrot_sc.methods._costs import cost_name
from lrot_sc.methods._priors import FORBIDDING, barcode_matrices, grown_weights, penalty_table
from lrot_sc.prepare._batches import corrected_features
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._kinds.courses import CourseData
from lrot_sc.solvers._course.drift import common_shift
from lrot_sc.solvers._course.states import States, assign, find_states, state_count
from lrot_sc.storage._groups import Pair


@dataclass(frozen=True)
class Snapshots:
    """The features are measured from `origin`, and the earlier ones are moved by `drift`."""

    states: tuple[States, States]
    n_states: tuple[int, int]  # as asked for
    origin: Array | None
    drift: Array
    cost: Tensor  # between the states, with penalties, in units of its mean
    unit: float  # that mean
    mean_square: float  # the mean squared distance between the two times' cells

    @property
    def weights(self) -> tuple[Tensor, Tensor]:
        """The cells' weights."""
        return self.states[0].members.masses, self.states[1].members.masses

    def details(self) -> Details:
        """Return what `members_of` needs to find each cell's state again."""
        details = {"drift": self.drift} | ({} if self.origin is None else {"origin": self.origin})
        for side, states in enumerate(self.states):
            details[f"centres{side}"] = states.centres.cpu().numpy()
            details[f"kinds{side}"] = states.kinds.cpu().numpy()
        return details


def snapshots_of(data: Data, pair: Pair, n_states: Any, rng: np.random.Generator, device: torch.device) -> Snapshots:
    """Cut both times into states. No drift is taken out yet."""
    # A cosine is not a distance between places, so it has neither an origin nor a drift.
    origin = np.asarray(data.features[data.rows(pair[1])[:1]])[0] if cost_name(data) != "cosine" else None
    counts = n_states or tuple(state_count(data.sizes[group]) for group in pair)
    sources, targets = (
        find_states(_points(data, group, origin), weights, _kinds(data, group), count, rng, device)
        for group, weights, count in zip(pair, _weights(data, pair), counts, strict=True)
    )
    return _with_cost(data, (sources, targets), counts, origin, torch.zeros_like(sources.centres[0]))


def without_drift(data: Data, seen: Snapshots) -> Snapshots:
    """Return the snapshots with the shift that all cells share taken out."""
    sources, targets = seen.states
    drift = common_shift(*(side.centres[:: len(side.centres) // 1000 + 1] for side in seen.states))
    sources = replace(sources, centres=sources.centres + drift, cells=sources.cells + drift)
    return _with_cost(data, (sources, targets), seen.n_states, seen.origin, drift)


def _with_cost(
    data: Data, states: tuple[States, States], counts: tuple[int, int], origin: Array | None, drift: Tensor
) -> Snapshots:
    sources, targets = states
    cost = squared_distances(sources.centres, targets.centres).dense()
    scatter = sum(
        (side.cells - side.centres[side.states_of_cells]).square().sum(1).mean() for side in (sources, targets)
    )
    mean_square = float(sources.weights @ cost @ targets.weights + scatter) or 1.0
    unit = mean_square
    if cost_name(data) in ("euclidean", "geodesic"):
        cost = named_cost(cost_name(data), sources.centres.cpu(), targets.centres.cpu(), 0).dense().to(cost)
        unit = float(sources.weights @ cost @ targets.weights) or 1.0
    cost = cost / unit
    if isinstance(data, CourseData) and data.kinds is not None:
        cost += torch.from_numpy(penalty_table(data, FORBIDDING)).to(cost)[sources.kinds][:, targets.kinds]
    return Snapshots((sources, targets), counts, origin, to_host(drift), cost, unit, mean_square)


def clones_by_state(data: Data, pair: Pair, seen: Snapshots) -> list[sp.csr_matrix] | None:
    """Return, for both times, the number of cells of each state in each clone."""
    if not isinstance(data, CourseData) or data.clones is None:
        return None
    return [
        sp.csr_matrix(states.members._replace(masses=torch.ones_like(states.members.masses)).to_scipy().T @ barcodes)
        for states, barcodes in zip(seen.states, barcode_matrices(data, data.clones, pair), strict=True)
    ]


def members_of(data: Data, pair: Pair, details: Details) -> list[Members]:
    """Return each cell's state, from the stored centres."""
    found = []
    for side, (group, weights) in enumerate(zip(pair, _weights(data, pair), strict=True)):
        centres, kinds = (torch.from_numpy(details[f"{name}{side}"]) for name in ("centres", "kinds"))
        centres = centres - torch.from_numpy(details["drift"]).float() * (side == 0)
        states = assign(_points(data, group, details.get("origin")), _kinds(data, group), centres, kinds)
        found.append(Members(states, torch.from_numpy(weights).float(), len(centres)))
    return found


def _weights(data: Data, pair: Pair) -> list[Array]:
    given = grown_weights(data, pair), data.weights(pair)[1]
    return [
        np.ones(data.sizes[group]) if own is None else np.ravel(own) for group, own in zip(pair, given, strict=True)
    ]


def _kinds(data: Data, group: int) -> Array:
    if isinstance(data, CourseData) and data.kinds is not None:
        return data.kinds[data.rows(group), 0].astype(np.int64)
    return np.zeros(data.sizes[group], np.int64)


def _points(data: Data, group: int, origin: Array | None) -> Any:
    """Return a group's features in a space where the squared distance is the cost, or close to it."""
    features = corrected_features(data, group, origin)
    if cost_name(data) != "cosine":
        return features
    return (
        features.map(_directions, width=features.width) if isinstance(features, LazyMatrix) else _directions(features)
    )


def _directions(block: Any) -> Array:
    """Between points of this length, the squared distance is one minus the cosine."""
    return (torch.nn.functional.normalize(as_tensor(block, "features"), dim=1, eps=1e-30) / 2**0.5).float().numpy()
