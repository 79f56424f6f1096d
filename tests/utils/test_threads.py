"""Limits on threads, and solves that run side by side in one process."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import lrot_sc as lr
from lrot_sc._utils import lazy
from lrot_sc._utils.threads import usable_cores
from lrot_sc.base.method import METHODS
from tests.helpers import time_course
from tests.pitfalls.cases import CASES, cases, tissue


def switches():
    blas = max((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=None)
    return torch.get_float32_matmul_precision(), torch.get_num_threads(), blas


@pytest.fixture
def users_switches():
    """The user has TF32 on and two threads everywhere, and allows us one."""
    before = torch.get_num_threads()
    blas = threadpool_limits(2, "blas")
    # Leaving a block lets other threads set limits too.
    with threadpool_limits(2, "blas"):
        if switches()[2] != 2:
            pytest.skip("this BLAS has no threads to set")
    torch.set_float32_matmul_precision("high")
    torch.set_num_threads(2)
    lr.settings.n_threads = 1
    yield "high", 2, 2
    blas.restore_original_limits()
    torch.set_num_threads(before)
    torch.set_float32_matmul_precision("highest")


class Seen(Exception):
    """Ends a call as soon as the switches are known."""


def look(*arguments):
    raise Seen(*switches())


@cases()
@pytest.mark.parametrize("step", ["read", "run"])
def test_all_of_prepare_and_solve_runs_under_the_settings(name, step, users_switches, monkeypatch):
    if step == "read":
        monkeypatch.setattr(CASES[name].kind._arguments_type, "read", look)
    else:
        for method in METHODS.values():
            monkeypatch.setattr(method, "_run", look)
        monkeypatch.setattr("lrot_sc.time.method.find_states", look)
        monkeypatch.setattr(lr.methods.SharedStates, "_fits", look)
    with pytest.raises(Seen) as seen:
        CASES[name].run(tissue())
    assert (seen.value.args, switches()) == (("highest", 1, 1), users_switches)


def test_n_threads_travels_with_a_job(monkeypatch):
    lr.settings.n_threads = 3
    job = lazy.with_settings(lambda: (usable_cores(), torch.get_num_threads()))
    lr.settings.n_threads = None
    monkeypatch.setattr(lazy, "_process", lambda: ("worker", 0))
    assert job() == (3, 3)


def test_n_threads_bounds_dasks_local_scheduler():
    dask = pytest.importorskip("dask")
    lr.settings.n_threads = 1

    def thread_of_a_slow_task():
        threading.Event().wait(0.02)
        return threading.get_ident()

    with dask.config.set(num_workers=4):
        assert len(set(lazy.compute(dask.delayed(thread_of_a_slow_task)() for _ in range(8)))) == 1


def test_two_threads_with_an_anndata_each_are_both_right(request):
    def answer(rank):
        problem = lr.TemporalProblem(time_course(n=21)).prepare("day").solve(rank=rank, tau_a=1, tau_b=1)
        return problem[0, 2].to_dense()

    alone = [answer(rank) for rank in (2, 4)]
    request.addfinalizer(partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose(list(pool.map(answer, (2, 4))), alone, atol=1e-7)
