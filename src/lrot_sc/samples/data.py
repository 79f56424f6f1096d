"""Reads samples, conditions and donors, and brings them to equal depth."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
import torch
from anndata import AnnData

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.devices import CPU, on_host
from lrot_sc._utils.kmeans import nearest_centre
from lrot_sc._utils.lazy import dense_tensor
from lrot_sc._utils.neighbors import find_populations
from lrot_sc._utils.sizes import PROBED_CELLS, SAMPLE_SIZE
from lrot_sc._utils.validation import check_integer, warn
from lrot_sc.base.design import covariate_names, read_covariates
from lrot_sc.io.comparable import read_comparable_features, some_cells
from lrot_sc.io.data import Arguments, Data, in_obsm, read_groups, readings
from lrot_sc.io.depth import Measurements, depth_proxy, kept_shares, thinned
from lrot_sc.io.expression import Expression, open_expression, row_blocks, rows_of
from lrot_sc.io.features import Location
from lrot_sc.io.fields import field, read_batches, read_labels, refuse_cells
from lrot_sc.io.groups import Groups, Label, plain_label, read_conditions
from lrot_sc.io.values import checked_kinds, stated_for
from lrot_sc.ot.shared_states.fit import without_batches

# Depths with a smaller coefficient of variation have been normalised away, and the true ones are not known.
_LEAST_DEPTH_VARIATION = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleData(Data):
    """The cells of an integration. `batches` numbers the samples.

    There is one pair, from the group of all cells to a group without cells that stands for the states.
    """

    arguments: SampleArguments

    @property
    def samples(self) -> Array:
        """Each cell's sample."""
        assert self.batches is not None
        return self.batches[:, 0].astype(np.int32, copy=False)


@dataclass(frozen=True, kw_only=True)
class SampleArguments(Arguments):
    """The arguments of `IntegrationProblem.prepare`. A sample is a combination of one level of each covariate."""

    batch_key: str | Sequence[str]
    samples: Sequence[Sequence[Label]] = ()  # each one's levels; `read` finds them

    problem: ClassVar[str] = "IntegrationProblem"
    default_key: ClassVar[str] = "lrot_integration"
    data_type: ClassVar[type[Data]] = SampleData
    directed: ClassVar[bool] = False
    allows_lazy_features: ClassVar[bool] = True

    @property
    def keys(self) -> list[str]:
        """The covariates' columns."""
        return as_keys(self.batch_key)

    def read(self, objects: Sequence[AnnData]) -> SampleData:
        (adata,) = objects
        samples, names = read_samples(adata, self.keys)
        groups = Groups(", ".join(self.keys), [" / ".join(map(str, name)) for name in names])
        n_comps = check_integer("n_comps", self.n_comps, at_least=1)
        options: dict[str, Any] = {"n_comps": n_comps, "stated": checked_kinds(self.values, 1), "lazy": True}
        features = read_comparable_features(adata, self.joint_attr, groups, samples, samples, **options)
        joint_attr = features.location.as_argument()
        return SampleData(
            arguments=replace(self, batch_key=self.keys, samples=names, joint_attr=joint_attr, n_comps=n_comps),
            groups=Groups(groups.key, ["cells", "states"]),
            codes=np.zeros(adata.n_obs, np.int32),
            pairs=[(0, 1)],
            features=features.values,
            batches=samples[:, None],
            values=readings([features.kind]),
            projection=features.projection,
            borrows_features=features.projection is None,
        )

    def cost_parameters(self) -> dict[str, Any]:
        return {"levels": levels_of(self.samples).tolist()}


def as_keys(batch_key: str | Sequence[str]) -> list[str]:
    """Return one column's name or several as a list."""
    keys = [batch_key] if isinstance(batch_key, str) else batch_key
    if not isinstance(keys, Sequence) or not keys or not all(isinstance(key, str) for key in keys):
        raise TypeError(f"`batch_key` must name one column of `adata.obs` or several, not {batch_key!r}.")
    return list(dict.fromkeys(keys))


def read_samples(adata: AnnData, keys: Sequence[str]) -> tuple[Array, list[list[Label]]]:
    """Return each cell's sample, and each sample's label in each column."""
    columns = [read_labels(adata, key, np.arange(adata.n_obs)) for key in keys]
    samples, levels = _number_combinations([column.codes for column in columns])
    return samples, [
        [plain_label(column.categories[code]) for column, code in zip(columns, row, strict=True)] for row in levels
    ]


def _number_combinations(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Return a number for each cell's combination of codes, and the combinations in their order."""
    samples = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        samples = pd.factorize(samples * (int(codes.max()) + 1) + codes, sort=True)[0]
    examples = np.empty(samples.max() + 1, np.int64)
    examples[samples] = np.arange(len(samples))
    return samples.astype(np.int32), np.column_stack([codes[examples] for codes in columns]).astype(np.int64)


def levels_of(names: Sequence[Sequence[Label]]) -> Array:
    """Return each sample's level of each covariate, as a number."""
    return np.column_stack([pd.factorize(np.array(column, object))[0] for column in zip(*names, strict=True)])


def _has_expression(adata: AnnData, rows: Array) -> bool:
    """Whether `.X` holds measurements, and is not just a placeholder beside an embedding."""
    cells = some_cells(adata, rows[sampled_rows(len(rows), PROBED_CELLS)])
    return cells is not None and bool(cells.X.max() > cells.X.min())


def _equalize_depth(adata: AnnData, data: Data, rows: Array, samples: Array) -> dict[str, Array]:
    """Return the fields of `ConditionData` that correct for depth. There are none if the samples are equally deep.

    If the features come from known counts, "thinned" has them after the deeper samples' counts were subsampled.
    "depths" is a covariate for the differences that remain.
    """
    layer = Location(**cast(dict[str, str], data.arguments.joint_attr)).layer
    sample_of_cell = np.full(adata.n_obs, -1)
    sample_of_cell[rows] = samples
    try:
        expression = open_expression(adata, layer, sample_of_cell, stated_for(data.arguments.values, 0))
    except (ValueError, TypeError):
        # The features are an embedding and the user did not ask for `.X`, so a fault in `.X` is no reason to stop.
        return {}
    depths, proxy = _depths(expression, rows)
    are_known = depths.std() > _LEAST_DEPTH_VARIATION * depths.mean()
    if not (are_known or proxy.size):
        return {}
    features = np.array(data.features[rows])
    populations = populations_of(features, samples)
    kept = kept_shares(depths if are_known else np.exp(proxy[:, 0]), samples, populations)
    if kept.min() == 1:
        return {}
    projection = data.projection
    if projection is None or not are_known or not adata.var_names.is_unique:
        return {"depths": _centred_by_population(proxy if proxy.size else np.log1p(depths), populations)}

    scale = projection.scale.for_cells(adata, expression, layer)
    columns = adata.var_names.get_indexer(projection.genes)
    deeper, rng = np.flatnonzero(kept < 1), np.random.default_rng(0)
    for part in row_blocks(expression.matrix, len(deeper)):
        logs = thinned(scale, rows_of(expression.matrix, rows[deeper[part]]), kept[deeper[part]], rng, columns)
        features[deeper[part]] = logs @ projection.loadings - projection.mean @ projection.loadings
    return {"thinned": features, "depths": _centred_by_population(np.log1p(depths * kept), populations)}


def _centred_by_population(values: Array, populations: Array) -> Array:
    """Return a column less its mean in each population, since cell types differ in size."""
    column = pd.DataFrame(values)
    return (column - column.groupby(populations).transform("mean")).to_numpy()


def populations_of(features: Array, samples: Array) -> Array:
    """Return each cell's population, once the samples' shifts are taken out."""
    with on_host():
        joint = without_batches(features, samples, CPU)
        points = dense_tensor(joint - joint.mean(0, dtype=np.float64))
        subsample = points[torch.from_numpy(sampled_rows(len(points), SAMPLE_SIZE))]
        return find_populations(subsample, np.random.default_rng(0))[nearest_centre(points, subsample)].numpy()


def _depths(expression: Expression, rows: Array) -> tuple[Array, Array]:
    """Return the cells' depths, and a proxy from their numbers of detected genes for when those are not known."""
    depths, detected = np.empty((2, len(rows)))
    for part in row_blocks(expression.matrix, len(rows)):
        cells = Measurements.of(expression, rows[part])
        depths[part], detected[part] = cells.depths, cells.detected()
    return depths, depth_proxy(detected, expression.matrix.shape[1])


@dataclass(frozen=True, kw_only=True, eq=False)
class ConditionData(Data):
    """The cells of a control and of its treatments. The first group is the control, and the batches are donors."""

    doses: Array | None = in_obsm()  # 0 for the controls
    covariates: Array | None = in_obsm()
    thinned: Array | None = in_obsm()  # the features at equal depth
    depths: Array | None = in_obsm()  # a covariate for the depth, if the samples differ in it

    @property
    def compared_features(self) -> Array:
        """The features in which the samples are compared."""
        return self.features if self.thinned is None else self.thinned

    def design(self) -> tuple[Array, Array, Array]:
        """Return the rows that have a condition, their samples, and each sample's condition, dose and donor."""
        rows = np.flatnonzero(self.codes >= 0)
        columns = [self.codes[rows]]
        if self.doses is not None:
            doses = np.unique(self.doses[rows, 0], return_inverse=True)[1]
            columns.append(_number_combinations([columns[0], doses])[0])
        if self.batches is not None:
            columns.append(self.batches[rows, 0].astype(int))
        return rows, *_number_combinations(columns)


@dataclass(frozen=True, kw_only=True)
class ConditionArguments(Arguments):
    """The arguments of `PerturbationProblem.prepare`. Pairs lead from the control to each treated condition."""

    condition_key: str
    control: Label | Sequence[Label]
    batch_key: str | None = None
    dose_key: str | None = None
    covariates: str | Iterable[str] | None = None

    problem: ClassVar[str] = "PerturbationProblem"
    default_key: ClassVar[str] = "lrot_perturbation"
    data_type: ClassVar[type[Data]] = ConditionData

    def read(self, objects: Sequence[AnnData]) -> Data:
        (adata,) = objects
        is_several = isinstance(self.control, list | tuple | np.ndarray)
        named = np.ravel(np.array(self.control, object)).tolist()
        groups, codes, controls = read_conditions(adata, self.condition_key, named)
        pairs = [(0, condition) for condition in range(1, len(groups.labels))]
        names = covariate_names(self.covariates)
        rows = np.flatnonzero(codes >= 0)
        covariates = read_covariates(adata, names, rows)
        _refuse_confounded(covariates, codes[rows], groups.labels)
        # Only the genes can be brought to equal depth, and no integration has taken the treatment out of them.
        features = "X" if self.joint_attr is None and _has_expression(adata, rows) else self.joint_attr
        data = read_groups(replace(self, joint_attr=features), adata, groups, codes, pairs, self.batch_key)
        assert isinstance(data, ConditionData)
        data = data.with_arguments(control=controls if is_several else controls[0], covariates=names or None)
        if self.dose_key is not None:
            data = replace(data, doses=_read_doses(adata, self.dose_key, codes))
        if self.batch_key is not None:
            donors = read_batches(adata, self.batch_key)
            if not np.isin(donors[codes > 0], donors[codes == 0]).any():
                warn(
                    f"No donor of `obs[{self.batch_key!r}]` has both control and treated cells. The tests compare "
                    "donors with each other, but `effects` and `predict` mix up treatment and donor effects."
                )
            data = replace(data, batches=donors[:, None])

        cell_arrays: dict[str, Any] = {}
        for name, values in (_equalize_depth(adata, data, rows, data.design()[1]) | {"covariates": covariates}).items():
            if values.size:
                cell_arrays[name] = np.zeros((adata.n_obs, values.shape[1]), values.dtype)
                cell_arrays[name][rows] = values
        return replace(data, **cell_arrays)


def _refuse_confounded(covariates: Array, codes: Array, labels: list[Label]) -> None:
    """Raise if the covariates alone tell a condition from the control."""
    for condition in range(1, len(labels) if covariates.size else 0):
        is_compared = np.isin(codes, [0, condition])
        model = np.c_[np.ones(is_compared.sum()), covariates[is_compared]]
        if np.allclose(model @ np.linalg.lstsq(model, codes[is_compared])[0], codes[is_compared], atol=1e-4):
            raise ValueError(
                f"The `covariates` alone tell {labels[condition]!r} from the control, so their effect and the "
                "treatment's cannot be told apart."
            )


def _read_doses(adata: AnnData, key: str, codes: Array) -> Array:
    place = f"`adata.obs[{key!r}]`"
    treated = np.flatnonzero(codes > 0)
    doses = np.zeros(adata.n_obs)
    try:
        doses[treated] = field(adata, "obs", key).iloc[treated].to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{place} must hold each treated cell's dose as a number, all in one unit.") from None
    refuse_cells(~(np.isfinite(doses) & (doses >= 0)), adata, f"{place} has a missing or negative dose")
    return doses[:, None]
