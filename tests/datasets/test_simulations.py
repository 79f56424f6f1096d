import numpy as np
import pytest

import lrot_sc as lr


def test_barcodes_have_the_sites_edits_and_gaps_that_are_asked_for():
    adata = lr.datasets.simulate_lineage(200, n_sites=80, edit_rate=0.2, missing=0.3)
    early = adata.obsm["barcodes"][:200]
    assert early.shape == (200, 80)
    assert np.mean(early < 0) == pytest.approx(0.3, abs=0.02)
    assert np.mean(early[early >= 0] > 0) == pytest.approx(1 - np.exp(-0.2), abs=0.04)


def test_noise_adds_its_variance():
    quiet, noisy = (lr.datasets.simulate_lineage(200, noise=noise).X for noise in (0, 3))
    assert (noisy - quiet).std() == pytest.approx(3, rel=0.05)


def test_sections_have_the_domains_types_and_features_that_are_asked_for():
    adata = lr.datasets.simulate_sections((500, 500), n_domains=3, n_types=4, n_features=7)
    assert (adata.obs["domain"].nunique(), adata.obs["cell_type"].nunique(), adata.n_vars) == (3, 4, 7)
