import numpy as np
import pytest
import torch

import lrot_sc as lr
from benchmarks.defaults import PREPARED
from benchmarks.gpu_check import SOLVERS, TOLERANCE, compare
from lrot_sc.ot.options import ALGORITHMS
from tests.simulated_gpu import simulated_machine


@pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")
@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("name", PREPARED)
def test_a_default_gives_the_cpus_answer_on_a_simulated_gpu(request, name, device):
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    torch.use_deterministic_algorithms(device == "cuda")
    assert compare(name, 300, device, is_simulated=True)[0] < TOLERANCE


def test_the_check_has_every_solver():
    assert {options.get("solver", "auto") for options in SOLVERS.values()} == set(ALGORITHMS)
    assert compare("sinkhorn", 100, "cuda", is_simulated=True)[0] < TOLERANCE


def test_the_search_on_a_device_counts_the_edges_that_dijkstra_does():
    points = np.random.default_rng(0).random((120, 2), "f4") + np.float32(5) * (np.arange(120)[:, None] < 30)
    expected = lr.costs.geodesic(points, n_neighbors=4, weighted=False).dense()
    with simulated_machine("cuda"):
        found = lr.costs.geodesic(torch.from_numpy(points).to("cuda"), n_neighbors=4, weighted=False).dense().cpu()
    assert torch.equal(found, expected)
