"""The genes that set labelled cells apart."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.validation import check_integer


def rank_markers(logged: Any, genes: pd.Index, labels: Array, n_genes: int) -> pd.DataFrame:
    """Return the best genes of each label from 0, against all other cells, by scanpy's Wilcoxon test.

    The label -1 gets none, and nor does one that has a single cell or all cells.
    """
    import scanpy as sc

    n_genes = min(check_integer("n_genes", n_genes, at_least=1), len(genes))
    tested = [str(label) for label, size in enumerate(np.bincount(labels + 1)[1:]) if 1 < size < len(labels)]
    if not tested:
        return pd.DataFrame(columns=["label", "gene", "score", "log2_fold_change"])
    cells = AnnData(logged, pd.DataFrame({"label": pd.Categorical(labels.astype(str))}).rename(index=str))
    sc.tl.rank_genes_groups(cells, "label", groups=tested, method="wilcoxon", n_genes=n_genes)
    tables = {int(label): sc.get.rank_genes_groups_df(cells, label) for label in tested}
    table = pd.concat(tables, names=["label"]).reset_index()
    columns = {"gene": genes[table["names"].astype(int)], "score": table["scores"]}
    return pd.DataFrame({"label": table["label"], **columns, "log2_fold_change": table["logfoldchanges"]})
