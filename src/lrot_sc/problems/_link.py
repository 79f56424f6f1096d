"""A plan with the cells at its two ends: what every analysis of a pair starts from."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._scores import gene_correlations
from lrot_sc.analysis._transfer import transfer_labels, transfer_values
from lrot_sc.analysis._transitions import group_flows, shares
from lrot_sc.couplings import Coupling
from lrot_sc.prepare._annotations import read_labels, read_values
from lrot_sc.prepare._expression import log_normalised, read_expression
from lrot_sc.prepare._fields import field, in_memory
from lrot_sc.prepare._genes import find_genes
from lrot_sc.storage._transaction import Change, annotation, check_key, commit


@dataclass(frozen=True)
class End:
    """Some rows of an AnnData."""

    adata: AnnData
    rows: Array
    place: str  # as in "at day 2"

    @property
    def names(self) -> pd.Index:
        """The cells' names."""
        return self.adata.obs_names[self.rows]

    def held(self, data: Any, subset: Any, normalize: bool) -> pd.Series | pd.DataFrame:
        """Return what these cells hold, given the arguments of `push`."""
        values = read_values(self.adata, data, subset, self.rows)
        if normalize and values.to_numpy().min() < 0:
            raise ValueError("`data` has negative values, so it cannot be scaled to a sum of 1. Pass normalize=False.")
        return values

    def labelled(self, values: Array, like: pd.Series | pd.DataFrame, normalize: bool) -> pd.Series | pd.DataFrame:
        """Return values under these cells' names, and under the name or columns of `like`."""
        values = shares(values, axis=0) if normalize else values
        return (
            pd.Series(values, self.names, name=like.name)
            if like.ndim == 1
            else pd.DataFrame(values, self.names, like.columns)
        )

    def expression(self, layer: str | None) -> Any:
        """Return these cells' rows of `.X` or of a layer."""
        used = np.zeros(self.adata.n_obs, dtype=bool)
        used[self.rows] = True
        return read_expression(self.adata, layer, used)


@dataclass(frozen=True)
class Link:
    """The public methods of the problem classes document these."""

    plan: Coupling
    source: End
    target: End

    def reversed(self) -> Link:
        """Return the link from the targets to the sources."""
        return Link(self.plan.T, self.target, self.source)

    def push(self, held: pd.Series | pd.DataFrame, normalize: bool) -> pd.Series | pd.DataFrame:
        """Return what the targets receive."""
        return self.target.labelled(self.plan.push(held.to_numpy()), held, normalize)

    def cell_transition(
        self, source_groups: str, target_groups: str | None, forward: bool, normalize: bool
    ) -> pd.DataFrame:
        """Return the mass between labels."""
        sides = (self.source, source_groups), (self.target, target_groups or source_groups)
        table = group_flows(self.plan, *(read_labels(end.adata, key, end.rows) for end, key in sides))
        if normalize:
            table.iloc[:] = shares(table.to_numpy(), axis=1 if forward else 0)
        names = [f"{key} {end.place}" for end, key in sides]
        table = table.rename_axis(index=f"from {names[0]}", columns=f"to {names[1]}")
        table.attrs["normalization"] = ("rows sum to 1" if forward else "columns sum to 1") if normalize else "mass"
        return table

    def transfer_labels(self, key: str, key_added: str | None) -> pd.DataFrame:
        """Return the targets' likeliest labels."""
        source, target = self.source, self.target
        known = pd.Categorical(field(source.adata, "obs", key).iloc[source.rows])
        if known.isna().all():
            raise ValueError(f"No cell {source.place} has a label in `obs[{key!r}]`.")
        labels, confidence = transfer_labels(self.plan, known)
        if key_added is not None:
            codes = np.full(target.adata.n_obs, -1)
            codes[target.rows] = labels.codes
            column = pd.Categorical.from_codes(codes, dtype=labels.dtype)
            commit(
                [
                    Change(target.adata, "obs", check_key("key_added", key_added), column),
                    annotation(target.adata, f"{key_added}_confidence", [(target.rows, pd.Series(confidence))]),
                ]
            )
        return pd.DataFrame({"label": labels, "confidence": confidence}, target.names)

    def transfer_expression(self, genes: str | Iterable[str] | None, layer: str | None) -> AnnData:
        """Return the sources' expression at the targets."""
        adata, matrix = self.source.adata, self.source.expression(layer)
        columns = slice(None) if genes is None else find_genes(adata, genes, "genes to transfer")[1]
        values = transfer_values(self.plan, matrix if genes is None else matrix[:, columns])
        return AnnData(
            values,
            obs=in_memory(self.target.adata.obs.iloc[self.target.rows]).copy(),
            var=in_memory(adata.var).iloc[columns].copy(),
        )

    def score_expression(self, genes: str | Iterable[str], layer: str | None) -> pd.DataFrame:
        """Return how well transferred expression agrees with the targets' own."""
        names, columns = find_genes(self.source.adata, genes, "genes to score")
        found = dict(zip(names, columns, strict=True))
        names, target_columns = find_genes(self.target.adata, names, "genes to score")
        known, measured = (log_normalised(end.expression(layer))[0] for end in (self.source, self.target))
        predicted, measured = (
            transfer_values(self.plan, known[:, [found[name] for name in names]]),
            measured[:, target_columns],
        )
        return pd.DataFrame(
            gene_correlations(predicted, measured.toarray() if sp.issparse(measured) else measured), names
        )
