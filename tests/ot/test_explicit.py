"""Entries, entropies and draws of chains, which never go through dense rows."""

import numpy as np
import pytest
from scipy.stats import entropy

import lrot_sc as lr
from lrot_sc.base.cells import row_entropies
from lrot_sc.ot import low_rank_plans
from lrot_sc.ot.plans import ChainedPlan
from lrot_sc.ot.sampling import draw_partners
from tests.helpers import blobs

CLOUDS = [blobs(size, seed=seed)[0] for seed, size in enumerate((60, 50, 70, 40))]


@pytest.mark.parametrize("refined", [(False, False, False), (True, False, True), (True, True, True)])
def test_a_chain_agrees_with_its_dense_product(refined, monkeypatch):
    steps = [
        lr.solve(lr.costs.sqeuclidean(x, y), rank=5, tau_a=0.5, refine=refine)
        for x, y, refine in zip(CLOUDS, CLOUDS[1:], refined, strict=False)
    ]
    chain = lr.couplings.chain(lr.couplings.chain(*steps[:2]), steps[2])
    dense = chain.to_dense()
    monkeypatch.setattr(ChainedPlan, "rows", None)
    np.testing.assert_allclose(chain.to_sparse(40).toarray(), dense, atol=1e-7)
    np.testing.assert_allclose(row_entropies(chain), entropy(dense, axis=1), atol=1e-3)
    drawn = draw_partners(chain.operator, np.full(20_000, 7), np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(drawn, minlength=40) / 20_000, dense[7] / dense[7].sum(), atol=0.015)


def test_the_largest_entries_of_a_large_plan(monkeypatch):
    b = np.random.default_rng(0).dirichlet(np.full(600, 5))
    plan = lr.solve(lr.costs.sqeuclidean(blobs(500)[0], blobs(600, seed=1)[0]), b=b, rank=8)
    dense = plan.to_dense()
    monkeypatch.setattr(low_rank_plans, "EXACT_ENTRIES", 0)
    found = plan.to_sparse(5).toarray()
    np.testing.assert_allclose(found[found > 0], dense[found > 0], rtol=1e-4)
    assert (found.sum(1) >= 0.98 * np.sort(dense)[:, -5:].sum(1)).mean() > 0.99
