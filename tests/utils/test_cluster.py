"""On a cluster of separate processes, on loopback."""

import os
import signal
from contextlib import suppress

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr
from lrot_sc._utils.settings import on_step
from tests.helpers import assert_same, blobs, distance, snapshot, time_course

distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as found,
    ):
        yield found


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_pairs_are_solved_on_the_workers(client):
    before = tasks_done(client)
    problem, expected = (
        lr.TemporalProblem(time_course((0, 1, 2, 3))).prepare("day").solve(rank=3, client=choice)
        for choice in (client, None)
    )
    assert tasks_done(client) - before == 3
    assert max(distance(problem[pair], expected[pair]) for pair in problem.pairs) < 1e-4


def test_tuning_runs_on_the_workers(client):
    before = tasks_done(client)
    found, expected = (
        lr.TemporalProblem(time_course()).prepare("day").tune({"rank": [2, 3]}, client=choice)
        for choice in (client, None)
    )
    assert tasks_done(client) - before == 2 + 2
    pd.testing.assert_frame_equal(found.drop(columns="seconds"), expected.drop(columns="seconds"), rtol=1e-3)


def test_a_workers_error_arrives_with_our_settings_and_nothing_is_lost(client):
    adata = time_course()
    before, lr.settings.max_memory = snapshot(adata), 10_000
    with pytest.raises(MemoryError, match="45 x 45") as caught:
        lr.TemporalProblem(adata).prepare("day").solve(solver="sinkhorn", client=client)
    assert "0 -> 1" in caught.value.__notes__[-1]
    assert_same(snapshot(adata), before)


def test_a_client_must_be_one():
    with pytest.raises(TypeError, match="distributed.Client"):
        lr.TemporalProblem(time_course()).prepare("day").solve(client="127.0.0.1:8786")


def test_a_store_is_solved_although_a_worker_is_killed(client, tmp_path):
    n = 160_000
    (x, kinds), (y, _) = blobs(n), blobs(n, 1, 0.5)
    obs = pd.DataFrame({"day": np.repeat([0, 1], n), "kind": np.tile(kinds, 2)}, np.arange(2 * n).astype(str))
    whole = ad.AnnData(obs=obs, obsm={"X_pca": np.r_[x, y].astype("f4")})
    expected = lr.TemporalProblem(whole.copy()).prepare("day").solve(method=lr.methods.Transport(rank=3))
    whole.write_zarr(tmp_path / "cells.zarr")
    adata = ad.experimental.read_lazy(tmp_path / "cells.zarr")
    workers = set(client.run(os.getpid).values())

    def kill_the_worker_that_reads_a_block_next(block):
        if os.getpid() in workers and (tmp_path / "armed").exists():
            with suppress(FileExistsError):
                (tmp_path / "fired").mkdir()
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    adata.obsm["X_pca"] = adata.obsm["X_pca"].map_blocks(kill_the_worker_that_reads_a_block_next)
    problem = lr.TemporalProblem(adata).prepare("day")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lrot_sc.ot.solver.on_step", type(on_step)("step", default=(tmp_path / "armed").touch))
        problem.solve(method=lr.methods.Transport(rank=3), client=client)
    client.wait_for_workers(2, timeout=60)  # a cluster that is closed while a worker restarts hangs
    assert len(workers - set(client.run(os.getpid).values())) == 1
    assert problem.summary()["cost"][0] == pytest.approx(expected.summary()["cost"][0], rel=1e-4)
    np.testing.assert_allclose(problem[0, 1].pull(y) * n, expected[0, 1].pull(y) * n, atol=0.01)
