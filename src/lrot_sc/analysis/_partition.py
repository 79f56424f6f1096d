"""A plan from nodes to clusters as labels."""

from typing import Any

import pandas as pd

from lrot_sc.couplings import LowRankCoupling
from lrot_sc.storage._annotations import annotation, label_annotation
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import Change, commit


def write_partition(results: Results[Any], key_added: str) -> None:
    """Write each node's cluster, its shares and its confidence, and the graph between the clusters."""
    adata = results.adata
    plan = results.plan((0, 1))
    assert isinstance(plan, LowRankCoupling)
    rows = results.rows(0)
    shares = plan.q / plan.q.sum(1, keepdims=True)
    links = cluster_graph(results)
    labels = pd.Categorical.from_codes(shares.argmax(1), links.index)
    commit(
        [
            label_annotation(adata, key_added, rows, labels),
            annotation(adata, f"{key_added}_confidence", rows, shares.max(1)),
            annotation(adata, f"{key_added}_membership", rows, shares),
            Change(adata, "uns", f"{key_added}_graph", links),
        ]
    )


def cluster_graph(results: Results[Any]) -> pd.DataFrame:
    """Return the share of the edge weight between each two clusters."""
    links = results.details((0, 1))["links"]
    names = [str(cluster) for cluster in range(len(links))]
    return pd.DataFrame(links, names, names)
