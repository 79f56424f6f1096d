"""Machines that differ from this one: broken GPUs, other defaults of torch, and downloads that fail once."""

import http.server
import threading
from hashlib import sha256
from types import SimpleNamespace

import pytest
import torch

import lrot_sc as lr
from lrot_sc._utils.memory import device_budget
from lrot_sc.datasets import _public
from tests.helpers import blobs, distance, time_course
from tests.pitfalls.cases import CASES, cases, clean_plan, tissue

COST = lr.costs.sqeuclidean(blobs(30)[0], blobs(30, 1)[0])


@pytest.mark.parametrize(("max_memory", "expected"), [(None, 4000), ("64GB", 4000), (1000, 1000)])
def test_a_gpus_budget_is_the_smaller_one_also_on_the_oldest_torch(monkeypatch, max_memory, expected):
    def memory_of(device):
        assert not isinstance(device, torch.device) or device.index is not None
        return 8000, 8000

    monkeypatch.setattr(torch.cuda, "mem_get_info", memory_of)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=8000))
    lr.settings.max_memory = max_memory
    assert [device_budget(torch.device(name)) for name in ("cuda", "cuda:1", "mps")] == [expected] * 3


def test_write_back_says_that_it_needs_zarr_3(monkeypatch, tmp_path):
    problem = lr.TemporalProblem(time_course((0, 1), n=9)).prepare("day").solve(rank=3)
    monkeypatch.setattr("zarr.__version__", "2.18.7")
    with pytest.raises(ImportError, match="needs zarr 3"):
        problem.write_back(tmp_path)


@pytest.fixture
def broken_gpu(monkeypatch):
    """torch counts a card, and cannot use it."""
    if torch.cuda.is_available():
        pytest.skip("this machine's GPU works")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)


def test_a_gpu_that_does_not_work_is_passed_over(broken_gpu):
    with pytest.warns(UserWarning, match="cannot use it.*CPU is used"):
        assert lr.solve(COST, rank=3).diagnostics.device == "cpu"
    with pytest.raises(RuntimeError, match="does not work"):
        lr.solve(COST, device="cuda")


def test_mps_is_not_picked_unasked(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert lr.solve(COST, rank=3).diagnostics.device != "mps"


@pytest.mark.filterwarnings("error:There is a GPU")
@pytest.mark.parametrize("how", ["argument", "reloaded", "setting"])
def test_solving_again_keeps_to_the_device(broken_gpu, how):
    adata = time_course(n=21)
    adata.obs["all"] = "cells"
    lr.settings.device = "cpu" if how == "setting" else "auto"
    problem = lr.TemporalProblem(adata).prepare("day").solve(rank=3, device="auto" if how == "setting" else "cpu")
    problem = lr.TemporalProblem.from_adata(adata) if how == "reloaded" else problem
    assert len(problem.transition_intervals(0, 1, "kind", n_samples=2)) == 9
    assert len(problem.compare_conditions(0, 1, "kind", condition_key="all")) == 3
    assert len(problem.latent_map(0, 1, n_states=2).flows) == 2
    assert len(problem.leave_one_out()) == 1


def test_a_bad_device_setting_is_refused():
    with pytest.raises(ValueError, match="`device` must be"):
        lr.settings.device = "tpu"


@cases()
@pytest.mark.filterwarnings("ignore::lrot_sc.AmbiguousMatchWarning")
def test_torchs_default_type_and_device_change_nothing(name, request):
    case, expected = CASES[name], clean_plan(name)
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    with torch.device("meta"):
        assert distance(case.plan(case.run(tissue(), {"device": "cpu"})), expected) < 1e-3
        assert case.plan(case.prepare(case.objects(tissue())).solve(device="cpu")).to_sparse().sum() > 0


@pytest.mark.parametrize("solver", ["auto", "lot", "frlc", "sinkhorn", "mm"])
@pytest.mark.parametrize("cost", ["cosine", "euclidean", "geodesic"])
@pytest.mark.filterwarnings("ignore::lrot_sc.ConvergenceWarning", "ignore::lrot_sc.UninformativePlanWarning")
def test_every_solver_and_cost_under_other_defaults(solver, cost, request):
    def run():
        x, y = (blobs(30, seed)[0].astype("f4") for seed in (0, 1))
        options = {"euclidean": {"rank": 8}, "geodesic": {"n_landmarks": 20}}.get(cost, {})
        make = lambda *points: getattr(lr.costs, cost)(*points, **options)  # noqa: E731
        limited = {"auto": "Auto", "sinkhorn": "Sinkhorn"}.get(solver, solver.upper())
        return lr.solve(
            make(x, y),
            quadratic=(make(x), make(y)),
            rank=3,
            tau_a=0.8,
            tau_b=0.8,
            device="cpu",
            solver=getattr(lr.solvers, limited)(max_iter=10),
        ).to_dense()

    expected = run()
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    with torch.device("meta"):
        assert distance(run(), expected) < 1e-3


@pytest.mark.parametrize(("statuses", "succeeds"), [([429, 503, 200], True), ([404] * 4, False)])
def test_a_download_is_tried_again(statuses, succeeds, tmp_path, monkeypatch):
    left = list(statuses)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(left.pop(0))
            self.end_headers()
            self.wfile.write(b"genes")

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path)
    monkeypatch.setattr("pooch.core.time.sleep", lambda seconds: None)
    monkeypatch.setitem(
        _public._FILES, "file", (f"http://127.0.0.1:{server.server_port}", sha256(b"genes").hexdigest())
    )
    try:
        if succeeds:
            assert _public.fetch("file").read_text() == "genes"
        else:
            with pytest.raises(OSError, match="could not be downloaded"):
                _public.fetch("file")
    finally:
        server.shutdown()
    assert not left
