"""What can be shown about GPUs without one."""

import math
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import lrot_sc as lr
from lrot_sc._utils.arrays import cumulative_sum, median
from lrot_sc._utils.devices import working_on
from lrot_sc._utils.memory import device_budget
from lrot_sc._utils.products import inner_products
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.auto.cells import N_TOTALS, Softmax, _assign_tile
from lrot_sc.solvers import FRLC, LOT, MM, Sinkhorn
from tests.helpers import blobs, distance, time_course
from tests.simulated_gpu import SimulatedGPU

X, Y = (blobs(n, seed)[0] * [1, 1.5, 2, 1] for n, seed in ((60, 0), (45, 1)))


@pytest.fixture
def gpu(monkeypatch):
    def install(kind="cuda"):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: int(kind == "cuda"))
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: kind == "mps")
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2**33, 2**33))
        monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 2**33, raising=False)
        monkeypatch.setenv("PYTORCH_ENABLE_MPS_FALLBACK", "1")  # for the tests on the oldest torch
        return SimulatedGPU(kind)

    return install


def fused(**options):
    costs = lr.costs.sqeuclidean
    return lr.solve(costs(X, Y), quadratic=(costs(X), costs(Y)), **{"rank": 4, **options})


def test_the_simulation_is_as_strict_as_a_gpu(gpu):
    with gpu("mps") as simulated:
        there = torch.ones(3).to("mps")
        for call, error in (
            (lambda: there + torch.ones(3), RuntimeError),
            (there.numpy, TypeError),
            (there.double, TypeError),
        ):
            with pytest.raises(error):
                call()
        assert (float(there.sum()), there[1:].device.type, there.cpu().device.type) == (3, "mps", "cpu")
    assert simulated.waits.total() == 2


def test_the_simulation_counts_launches_and_uploads(gpu):
    with gpu() as simulated:
        there = torch.ones(4, 4).to("cuda")  # an upload
        there.T[1:].reshape(3, 4)[0].contiguous().to("cuda")  # views, and one launch for the copy
        there.mul_(2)  # a launch
        there[torch.arange(2)].sum().item()  # an upload, two launches and a wait
        there.new_empty(3), there.shape, len(there), torch.ones(3) + 1
    assert (simulated.launches, simulated.uploads, simulated.synchronisations) == (4, 2, 3)


@pytest.mark.parametrize("penalty", [math.inf, 1.0])
@pytest.mark.parametrize("width", [None, 7])
def test_the_kernel_runs_on_tensors_without_values(width, penalty):
    """So it never waits for the device, and makes every tensor there."""
    rule = Softmax(None if width is None else np.ones((5, width)), np.ones(5), 0.1, penalty, 2)
    shapes = (5, (width or 0) + 1), (4100, width or 5), (4100,), (4100,)
    sums, _ = _assign_tile(rule, *(torch.empty(shape, device="meta") for shape in shapes))
    assert (sums.device.type, len(sums)) == ("meta", N_TOTALS + 5 + 25 + 5 * (width or 0))


CASES = {
    "linear": {"alpha": 0},
    "relaxed": {"alpha": 0, "tau_a": 0.7, "tau_b": 0.8},
    "two ranks": {"alpha": 0, "rank": (5, 3), "scale_cost": "max"},
    "fused": {"tau_a": 0.8},
    "gw": {"alpha": 1},
    "refined": {"alpha": 0, "refine": True},
    "refined in blocks": {"alpha": 0, "refine": True},
    "refined fused": {"tau_b": 0.8, "refine": True},
    "lot": {"solver": LOT(tolerance=1e-3), "tau_a": 0.8},
    "lot from a bound": {"solver": LOT(tolerance=1e-3, init="lower_bound")},
    "frlc": {"solver": FRLC(tolerance=1e-4), "alpha": 0},
    "sinkhorn": {"solver": Sinkhorn(), "epsilon": 0.05},
    "mm": {"solver": MM(tolerance=1e-2), "alpha": 0, "tau_a": 0.5, "tau_b": 0.5},
    "mm l2": {"solver": MM(tolerance=1e-2, penalty="l2"), "alpha": 0, "tau_a": 0.8, "tau_b": 0.8},
}


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("case", CASES)
def test_solvers_keep_to_the_device(case, kind, gpu, monkeypatch):
    if "blocks" in case:
        monkeypatch.setattr("lrot_sc.ot.refine.layout.MAX_PRICED_PAIRS", 100)
    expected = fused(device="cpu", **CASES[case])
    with gpu(kind):
        plan = fused(device=kind, **CASES[case])
    assert plan.diagnostics.device == kind
    assert plan.diagnostics.objective == pytest.approx(expected.diagnostics.objective, rel=0.03)
    assert plan.to_dense().sum() == pytest.approx(expected.to_dense().sum(), rel=0.02)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("cost", ["dense", "cosine", "geodesic", "tensors"])
def test_costs_keep_to_the_device(cost, kind, gpu):
    def run(device):
        if cost == "dense":
            return lr.solve(lr.costs.dense(lr.costs.sqeuclidean(X, Y).to_dense()), rank=3, device=device)
        if cost == "tensors":
            points = (torch.from_numpy(z).float().to(device) for z in (X, Y))
            return lr.solve(lr.costs.sqeuclidean(*points), a=torch.ones(60).to(device) / 60, rank=3, device=device)
        return lr.solve(getattr(lr.costs, cost)(X, Y), rank=3, device=device)

    with gpu(kind):
        plan = run(kind)
    assert distance(plan, run("cpu")) < 0.01


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("problem", ["priors", "graph", "heat"])
def test_problems_keep_to_the_device(problem, kind, gpu):
    def run(device):
        adata = time_course((0, 1), n=30)
        if problem == "priors":
            priors = {"clone_key": "kind", "penalties": {("a", "b"): 1.0}, "penalty_key": "kind"}
            return lr.TemporalProblem(adata).prepare("day", **priors).solve(rank=3, device=device)[0, 1]
        options = {"structure": "heat", "joint_attr": "X_pca"} if problem == "heat" else {}
        graph = lr.GraphPartitionProblem(adata).prepare(use_rep="X_pca", n_neighbors=5, **options)
        return graph.solve(n_clusters=3, device=device).coupling

    with gpu(kind):
        plan = run(kind)
    assert plan.diagnostics.device == kind
    assert distance(plan, run("cpu")) < 0.01


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"alpha": 0}, 5),
        ({"alpha": 0, "tau_a": 0.8}, 5),
        ({"alpha": 0, "solver": LOT(tolerance=1e-3)}, 25),
        # Two checks in every five of its at most 200 scaling passes a step.
        ({"alpha": 0, "solver": FRLC(tolerance=1e-4)}, 110),
    ],
)
def test_a_step_seldom_waits_for_the_device(options, most, gpu):
    with gpu() as simulated:
        plan = fused(**options)
    assert simulated.waits.total() <= most * len(plan.diagnostics.history["objective"])


def test_waits_do_not_grow_with_the_cells(gpu):
    counts = []
    for n in (3000, 24_000):
        with gpu() as simulated:
            lr.solve(lr.costs.sqeuclidean(blobs(n)[0], blobs(n, 1)[0]), rank=3)
        counts.append(simulated.waits.total())
    assert counts[1] <= 1.3 * counts[0]


@pytest.mark.parametrize("solver", ["auto", "sinkhorn"])
def test_tf32_cannot_spoil_the_marginals(solver, gpu, monkeypatch, request):
    def error():
        with gpu():
            plan = lr.solve(lr.costs.sqeuclidean(X.astype("f4"), Y.astype("f4")), rank=4, epsilon=0.05, solver=solver)
        return np.abs(plan.to_dense().sum(1) - 1 / 60).sum()

    is_new = hasattr(torch.backends, "fp32_precision")
    switch, on, off = ("fp32_precision", "tf32", "none") if is_new else ("allow_tf32", True, False)
    request.addfinalizer(partial(setattr, torch.backends.cuda.matmul, switch, off))
    setattr(torch.backends.cuda.matmul, switch, on)
    assert error() < 1e-5
    assert getattr(torch.backends.cuda.matmul, switch) == on
    if solver == "sinkhorn":  # without the guard the simulation does spoil them
        monkeypatch.setattr("lrot_sc.ot.solve.working_on", lambda *_, **__: nullcontext())
        monkeypatch.setattr("lrot_sc.ot.solve.warn_about_plan", lambda *_: None)
        assert error() > 1e-4


def test_both_of_torchs_switches_agree_during_a_solve_and_come_back(request):
    request.addfinalizer(partial(torch.set_float32_matmul_precision, "highest"))
    torch.set_float32_matmul_precision("high")
    with working_on(torch.device("cpu")):
        assert not torch.backends.cuda.matmul.allow_tf32
    assert torch.backends.cuda.matmul.allow_tf32


def test_autocast_changes_nothing():
    with torch.autocast("cpu"):
        plan = lr.solve(lr.costs.sqeuclidean(X.astype("f4"), Y.astype("f4")), rank=4)
    assert distance(plan, lr.solve(lr.costs.sqeuclidean(X.astype("f4"), Y.astype("f4")), rank=4)) < 1e-4


@pytest.mark.parametrize("tau", [1, 0.8])
def test_cells_too_many_for_the_device_stream_through_it(tau, gpu):
    cost = lr.costs.sqeuclidean(blobs(29_000)[0], blobs(20_000, 1, 0.5)[0])
    expected = lr.solve(cost, rank=3, tau_a=tau, device="cpu")
    lr.settings.max_memory = 40_000
    with gpu() as simulated:
        plan = lr.solve(cost, rank=3, tau_a=tau)
    assert simulated.largest < 20_000
    assert plan.diagnostics.device == "cuda"
    np.testing.assert_allclose(plan.q, expected.q, atol=1e-3 / 29_000)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_graph_costs_keep_to_the_device(kind, gpu):
    graph = sp.csr_matrix(np.kron(np.diag([1.0, 2, 3]), np.ones((5, 5))))
    with gpu(kind):
        plan = lr.solve(quadratic=(lr.costs.graph(graph), lr.costs.graph(graph)), rank=3, device=kind)
    assert np.vdot(plan.to_dense(), graph.toarray() > 0) > 0.99


def test_long_sums_on_mps_are_cut_into_short_pieces(gpu):
    left = torch.from_numpy(np.random.default_rng(0).random((140_001, 2), dtype="f4"))
    with gpu("mps"):
        found = inner_products(left.to("mps"), left.to("mps")).cpu()
    np.testing.assert_allclose(found, left.double().T @ left.double(), rtol=1e-4)


def test_mps_on_an_old_torch_is_refused_before_any_work(gpu, monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.9.1"))
    with gpu("mps"):
        assert fused(alpha=0, device="mps").converged
        monkeypatch.delenv("PYTORCH_ENABLE_MPS_FALLBACK")
        with pytest.raises(RuntimeError, match="needs torch 2.10.*device='cpu'"):
            fused(alpha=0, device="mps")


@pytest.mark.parametrize("make", [lr.costs.sqeuclidean, lambda x, y: lr.costs.dense(torch.cdist(x, y))])
def test_a_cost_on_mps_reaches_the_host_in_float64(make, gpu):
    def end_of_path(device):
        points = (torch.from_numpy(z[:8]).float().to(device) for z in (X, Y))
        return lr.solvers.regularization_path(make(*points)).at(math.inf).cost

    with gpu("mps"):
        found = end_of_path("mps")
    assert found == pytest.approx(end_of_path("cpu"), rel=1e-5)


def test_float64_on_the_host_meets_tensors_on_mps(gpu):
    class Product(lr.costs.Cost):
        like = torch.zeros((), dtype=torch.float64)

        def __init__(self, left, right):
            self.left, self.right = left, right

        shape = property(lambda self: (len(self.left), len(self.right)))
        T = property(lambda self: Product(self.right, self.left))

        def apply(self, values):
            return self.left @ (self.right.T @ values)

    own, solver = Product(torch.from_numpy(X), -torch.from_numpy(Y)), Sinkhorn()
    expected = lr.solve(own, epsilon=0.1, solver=solver, device="cpu")
    with gpu("mps"):
        plan = lr.solve(own, epsilon=0.1, solver=solver, device="mps")
        there = torch.from_numpy(Y).float().to("mps")
        pulled = expected.pull(there).cpu()
        mixed = [lr.costs.sqeuclidean(X, there).to_dense(), lr.costs.sqeuclidean(there, X).to_dense().T]
    assert distance(plan, expected) < 1e-3
    np.testing.assert_allclose(pulled, expected.pull(Y), atol=1e-6)
    np.testing.assert_allclose(mixed, [lr.costs.sqeuclidean(X, Y).to_dense()] * 2, atol=1e-3)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def test_medians_and_cumulative_sums_have_a_deterministic_form(gpu, deterministic):
    values = torch.from_numpy(X).float()
    gaps = values.where(values > -1, torch.nan)
    with gpu():
        with pytest.raises(RuntimeError, match="deterministic"):
            values.to("cuda").cumsum(0)
        found = cumulative_sum(values.to("cuda"), 0).cpu(), median(gaps.to("cuda"), 0).cpu()
    torch.testing.assert_close(found, (values.cumsum(0), gaps.nanmedian(0, keepdim=True).values))


@pytest.mark.parametrize("solver", ["sinkhorn", "mm", MM(penalty="l2")])
def test_a_dense_solver_is_held_to_the_memory_of_its_card(solver, gpu, monkeypatch):
    simulated = gpu()
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1000, 2**33))
    with simulated, pytest.raises(MemoryError, match="allowed on the GPU.*device='cpu'"):
        fused(alpha=0, tau_a=0.9, tau_b=0.9, solver=solver)


def test_torchs_cache_counts_as_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1000, 10_000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 9000)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2000)
    assert device_budget(torch.device("cuda")) == (1000 + 7000) // 2


@pytest.mark.parametrize(
    ("kind", "error"),
    [("cuda", torch.cuda.OutOfMemoryError("CUDA out of memory.")), ("mps", RuntimeError("MPS backend out of memory"))],
)
def test_a_full_card_names_the_way_out(kind, error, gpu, monkeypatch):
    def fill(*_, **__):
        raise error

    monkeypatch.setattr("lrot_sc.ot.solve._solution", fill)
    with gpu(kind), pytest.raises(MemoryError, match="device='cpu'"):
        fused(alpha=0, device=kind)


def test_a_sparse_pattern_that_is_on_the_device_is_kept(gpu):
    with gpu():
        there = SparseMatrix.from_scipy(sp.eye(3), "matrix").to(torch.device("cuda"), torch.float32)
        assert str(there.values.device) == "cuda:0"
        assert there.to(torch.device("cuda"), torch.float64).pattern is there.pattern
