"""Machines that differ from this one: limits, broken GPUs, other defaults of torch, and reads that fail once."""

import http.server
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from hashlib import sha256

import pytest
import torch

import lrot_sc as lr
from lrot_sc._core import devices, limits, retry
from lrot_sc._core.memory import budget
from lrot_sc.datasets import _fetch
from tests.helpers import blobs, distance, time_course
from tests.pitfalls.cases import CASES, cases, clean_plan, tissue

COST = lr.costs.sqeuclidean(blobs(30)[0], blobs(30, 1)[0])


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def install(own, files):
        for name, text in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        limits._quota_in_cores.cache_clear()

    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    yield install
    limits._quota_in_cores.cache_clear()


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/step/memory.max": "max",
                "slurm/job/memory.max": "9000",
                "slurm/job/memory.current": "4000",
                "slurm/job/memory.stat": "anon 3000\ninactive_file 1000",
                "slurm/job/cpu.max": "50000 100000",
            },
        ),
        (
            "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc",
            {
                "memory/memory.limit_in_bytes": "9000",
                "memory/memory.usage_in_bytes": "3000",
                "cpu,cpuacct/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_jobs_limits_are_the_budget(cgroups, own, files, request):
    cgroups(own, files)
    assert budget() == 3000
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    with devices.working_on(devices.CPU):
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == 2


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


def test_threads_take_turns_on_mps():
    mps, entered = torch.device("mps"), threading.Event()

    def enter():
        with devices.working_on(mps):
            entered.set()

    with ThreadPoolExecutor(1) as pool, devices.working_on(mps):
        pool.submit(enter)
        assert not entered.wait(0.2)
        with devices.waiting_for_other_threads():
            assert entered.wait(30)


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


def test_reads_that_fail_once_are_tried_again(monkeypatch):
    dask_array = pytest.importorskip("dask.array")
    monkeypatch.setattr(retry, "PAUSES", (0, 0, 0))
    points, calls = blobs(90)[0], []

    def read(block):
        calls.append(None)
        if len(calls) in (1, 4, 9):
            raise OSError("Stale file handle")
        return block

    steady = dask_array.from_array(points, chunks=(30, 4))
    flaky = steady.map_blocks(read, meta=points[:0])
    found, expected = (lr.solve(lr.costs.sqeuclidean(x, points + 1), rank=3) for x in (flaky, steady))
    assert distance(found, expected) == 0
    assert len(calls) > 9


@pytest.mark.parametrize(("statuses", "succeeds"), [([429, 503, 200], True), ([404], False), ([429] * 4, False)])
def test_a_download_is_tried_again_if_that_can_help(statuses, succeeds, tmp_path, monkeypatch):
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
    monkeypatch.setattr(retry, "PAUSES", (0, 0, 0))
    monkeypatch.setitem(_fetch._FILES, "file", (f"http://127.0.0.1:{server.server_port}", sha256(b"genes").hexdigest()))
    try:
        if succeeds:
            assert _fetch.fetch("file").read_text() == "genes"
        else:
            with pytest.raises(OSError, match="could not be downloaded"):
                _fetch.fetch("file")
    finally:
        server.shutdown()
    assert not left
