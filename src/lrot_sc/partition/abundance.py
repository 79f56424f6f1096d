"""What the domains are made of, how much of each sample they take up, and whether that differs between conditions."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._utils.arrays import Array, crosstab, shares
from lrot_sc._utils.validation import MissingKeyError, check_number
from lrot_sc.base.design import Design, covariate_names, q_values, read_covariates, t_test
from lrot_sc.io.fields import field, read_labels
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.partition.data import types_key
from lrot_sc.partition.questions import Partition


def composition(results: Results[Any], partition: Partition, sample_key: str | None) -> pd.DataFrame:
    """Return each sample's shares in the domains."""
    sample_key = _sample_key(results, sample_key)
    samples = read_labels(results.adata, sample_key, results.rows(0))
    return _row_shares(samples, partition.labels).rename_axis(index=sample_key, columns=partition.key)


def cell_types(results: Results[Any], partition: Partition, key: str | None) -> pd.DataFrame:
    """Return each domain's shares of the cell types."""
    key = key or types_key(results.adata, results.arguments.joint_attr)
    if key is None:
        raise ValueError("Pass the column of `adata.obs` that holds the cell types as `key`.")
    types = read_labels(results.adata, key, results.rows(0))
    return _row_shares(partition.labels, types).rename_axis(index=partition.key, columns=key)


def differential_abundance(
    results: Results[Any],
    partition: Partition,
    condition_key: str,
    conditions: tuple[Label, Label | None],
    *,
    sample_key: str | None,
    covariates: str | Iterable[str] | None,
    level: float,
) -> pd.DataFrame:
    """Compare each domain's share between the samples of two conditions, by the linear model that treatments use."""
    level = check_number("level", level, above=0, at_most=1)
    sample_key = _sample_key(results, sample_key)
    adata, labels = results.adata, partition.labels
    is_control, is_treated = _sides(results, condition_key, *conditions)
    samples = pd.factorize(field(adata, "obs", sample_key).iloc[results.rows(0)], sort=True)[0]
    used = np.flatnonzero((is_control | is_treated) & (samples >= 0))
    columns = read_covariates(adata, covariate_names(covariates), results.rows(0)[used])
    design = Design.of(samples[used], is_treated[used], columns, has_donors=True)

    weights = design.balanced(np.ones(len(used)))
    sizes = design.sizes(weights)
    contrast = design.contrast(sizes)
    if contrast is None:
        raise ValueError(
            f"The test needs at least two samples of `adata.obs[{sample_key!r}]` in each condition, and covariates "
            "that are not confounded with the condition. The cells of one sample do not count as replicates."
        )
    counts = crosstab(design.units, labels.codes[used], (len(sizes), len(labels.categories)), weights)
    unit_shares = shares(counts, 1)

    # Samples may agree by chance, but not better than the counting of their cells allows.
    pooled = (counts.sum(0) + 0.5) / (counts.sum() + 1)
    counting = pooled * (1 - pooled) * (np.square(contrast.weights) @ (1 / np.maximum(sizes, 1)))
    variances = np.maximum(np.square(contrast.residuals @ unit_shares).sum(0), counting)
    found = t_test(contrast.weights @ unit_shares, variances, contrast.freedom, level)
    is_second = design.is_second[contrast.used]
    table = pd.DataFrame(
        {
            "control": unit_shares[contrast.used[~is_second]].mean(0),
            "treated": unit_shares[contrast.used[is_second]].mean(0),
            "effect": found.value,
            "low": found.low,
            "high": found.high,
            "p_value": found.p_value,
            "q_value": q_values(found.p_value),
        },
        labels.categories.rename(partition.key),
    )
    table.attrs = dict(design.about)
    return table


def _sample_key(results: Results[Any], key: str | None) -> str:
    key = key or results.arguments.batch_key
    if key is None:
        raise ValueError("Name the column of the samples in `sample_key`, or in the `batch_key` of `prepare`.")
    return key


def _sides(results: Results[Any], key: str, control: Label, treated: Label | None) -> tuple[Array, Array]:
    """Flag the nodes of either condition."""
    codes, labels = pd.factorize(field(results.adata, "obs", key).iloc[results.rows(0)], sort=True)

    def find(wanted: Label) -> int:
        for code, label in enumerate(labels):
            if label == wanted or str(label) == str(wanted):
                return code
        raise MissingKeyError(wanted, f"`adata.obs[{key!r}]`", list(labels))

    first = find(control)
    others = [code for code in (range(len(labels)) if treated is None else [find(treated)]) if code != first]
    if len(others) != 1:
        raise ValueError(f"`treated` must name one other condition of `adata.obs[{key!r}]`, which has {list(labels)}.")
    return codes == first, codes == others[0]


def _row_shares(rows: pd.Categorical, columns: pd.Categorical) -> pd.DataFrame:
    counts = crosstab(rows.codes, columns.codes, (len(rows.categories), len(columns.categories)))
    return pd.DataFrame(shares(counts, 1), rows.categories, columns.categories)
