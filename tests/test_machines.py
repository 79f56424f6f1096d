"""Machines that differ from this one: limits, broken GPUs, other defaults of torch, and reads that fail once."""

import http.server
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from hashlib import sha256
from types import SimpleNamespace

import pytest
import torch

import lrot_sc as lr
from lrot_sc._core import devices, limits, retry
from lrot_sc._core.memory import budget, device_budget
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
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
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
        (
            "0::/job",
            {
                "job/memory.max": "9000",
                "job/memory.current": "9000",
                "job/memory.stat": "file 8500\nshmem 1500\nactive_file 5000\ninactive_file 2000\nfile_dirty 700\n"
                "file_writeback 300",
                "job/cpu.max": "100000 100000",
            },
        ),
        (
            "5:memory:/job\n4:cpuacct,cpu:/job",
            {
                "memory/job/memory.limit_in_bytes": "9000",
                "memory/job/memory.usage_in_bytes": "9000",
                "memory/job/memory.stat": "active_file 1\ndirty 1\ntotal_shmem 1500\ntotal_active_file 5000\n"
                "total_inactive_file 2000\ntotal_dirty 700\ntotal_writeback 300",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["version 2", "version 1", "version 2 full of cached files", "RHEL 7 full of cached files"],
)
def test_a_jobs_limits_are_the_budget(cgroups, own, files, request):
    cgroups(own, files)
    assert budget() == 3000
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    with devices.working_on(devices.CPU):
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize(
    ("job", "megabytes", "cores"),
    [
        ({"MEM_PER_NODE": "1000", "CPUS_ON_NODE": "8", "CPUS_PER_TASK": "2"}, 1000, 2),
        ({"MEM_PER_CPU": "500", "CPUS_ON_NODE": "8"}, 4000, 8),
        ({"MEM_PER_CPU": "500", "JOB_CPUS_PER_NODE": "4(x2)"}, 2000, 4),
        ({"MEM_PER_GPU": "700", "GPUS_ON_NODE": "3"}, 2100, 64),
        ({"MEM_PER_GPU": "700", "JOB_GPUS": "0,3"}, 1400, 64),
        ({"MEM_PER_NODE": "0", "CPUS_PER_TASK": ""}, 100_100, 64),
    ],
)
def test_slurms_grant_is_the_budget_without_control_groups(cgroups, monkeypatch, job, megabytes, cores):
    cgroups("0::/", {})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100_000 * 2**20))
    monkeypatch.setattr("psutil.Process.memory_info", lambda _: SimpleNamespace(rss=100 * 2**20))
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (budget(), limits.usable_cores()) == ((megabytes - 100) * 2**19, cores)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "measure"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_is_a_budget(monkeypatch, kind, measure):
    import resource

    import psutil

    limit = getattr(psutil.Process().memory_info(), measure) + 200 * 2**20
    limited = {getattr(resource, kind): (limit, limit)}
    monkeypatch.setattr(resource, "getrlimit", lambda which: limited.get(which, (resource.RLIM_INFINITY,) * 2))
    assert budget() == pytest.approx(100 * 2**20, rel=0.05)


@pytest.mark.parametrize(("max_memory", "expected"), [(None, 4000), ("64GB", 4000), (1000, 1000)])
def test_a_gpus_budget_is_the_smaller_one_also_on_the_oldest_torch(monkeypatch, max_memory, expected):
    def memory_of(device):
        assert not isinstance(device, torch.device) or device.index is not None
        return 8000, 8000

    monkeypatch.setattr(torch.cuda, "mem_get_info", memory_of)
    monkeypatch.delattr(torch.mps, "recommended_max_memory", raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=8000))
    lr.settings.max_memory = max_memory
    assert [device_budget(torch.device(name)) for name in ("cuda", "cuda:1", "mps")] == [expected] * 3


def test_write_back_says_that_it_needs_zarr_3(monkeypatch, tmp_path):
    problem = lr.TemporalProblem(time_course((0, 1), n=9)).prepare("day").solve(rank=3)
    monkeypatch.setattr("zarr.__version__", "2.18.7")
    with pytest.raises(ImportError, match="needs zarr 3"):
        problem.write_back(tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_loops_run_whatever_the_state_of_numbas_cache(tmp_path):
    script = """
import pathlib, resource, numba
from numba.core.caching import CacheImpl
from lrot_sc._core.compiled import _loop, compiled

def double(x):
    return 2 * x

def is_read_from_disk():
    _loop.cache_clear()
    assert compiled(double)(2) == 4
    return bool(_loop(double).stats.cache_hits)

limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
assert [is_read_from_disk(), is_read_from_disk()] == [False, False]
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
assert [is_read_from_disk(), is_read_from_disk()] == [False, True]
for suffix in ("nbi", "nbc"):
    for content in (b"", b"damaged"):
        for path in pathlib.Path(numba.config.CACHE_DIR).rglob("*." + suffix):
            path.write_bytes(content)
        assert [is_read_from_disk(), is_read_from_disk()] == [False, True]
CacheImpl._locator_classes = []  # as if no folder were writable
assert not is_read_from_disk()

from lrot_sc._core.compiled import calling_numba
from lrot_sc import settings
settings.n_threads = 1
with calling_numba():
    assert (numba.njit(cache=True)(double)(2), numba.get_num_threads()) == (4, 1)
assert numba.get_num_threads() == 2
"""
    (tmp_path / "loops.py").write_text(script)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_NUM_THREADS": "2"}
    run = subprocess.run([sys.executable, tmp_path / "loops.py"], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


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
