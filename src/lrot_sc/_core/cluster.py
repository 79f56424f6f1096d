"""Hands work to a Dask cluster."""

import os
import socket
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeAlias, TypeVar

from lrot_sc._core.devices import waiting_for_other_threads
from lrot_sc._core.limits import usable_cores
from lrot_sc._core.memory import release_freed_memory
from lrot_sc._core.optional import require
from lrot_sc._core.retry import PAUSES, may_pass, retrying
from lrot_sc._core.settings import settings
from lrot_sc._core.thread_limits import has_thread_limit, limited_threads

Client: TypeAlias = Any  # a dask.distributed.Client
T = TypeVar("T")

# Not in Dask's configuration: that is pickled for every worker that restarts, and a client cannot be.
_client: ContextVar[Client | None] = ContextVar("client", default=None)


@contextmanager
def computing_on(client: Client | None) -> Iterator[None]:
    """Compute Dask arrays on `client`, or with Dask's present scheduler."""
    if client is None:
        yield
        return
    if not isinstance(client, require("distributed", extra="dask").Client):
        raise TypeError(f"`client` must be a dask.distributed.Client, not a {type(client).__name__}.")
    if client.status != "running":
        raise ValueError(f"`client` is {client.status}, not running.")
    token = _client.set(client)
    try:
        with large_graphs_allowed():
            yield
    finally:
        _client.reset(token)


def compute(tasks: Iterable[Any]) -> list[Any]:
    """Return the results of delayed calls or Dask arrays. A read that fails is tried again."""
    tasks = list(tasks)
    try:
        return _compute(*tasks)
    except OSError as error:
        if not may_pass(error):
            raise
    # One at a time, so that the next failure costs only its own block.
    return [retrying(partial(_compute, task))[0] for task in tasks]


def _compute(*tasks: Any) -> list[Any]:
    client = _client.get()
    dask = require("dask", extra="dask")
    options = {}
    if client is not None:
        # A cluster can repeat just the task that failed.
        options["retries"] = len(PAUSES)
    elif has_thread_limit():
        options["num_workers"] = min(dask.config.get("num_workers", None) or usable_cores(), usable_cores())
    with large_graphs_allowed(), waiting_for_other_threads():
        found = list(dask.compute(*tasks, scheduler=client, **options))
    release_freed_memory()
    return found


@contextmanager
def large_graphs_allowed() -> Iterator[None]:
    """Silence Dask's advice to scatter. Scattered data is lost with its worker, while a task's own is sent again."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def results(jobs: Iterable[Callable[[], T]], client: Client | None) -> Generator[T, None, None]:
    """Yield the jobs' results in order. On a cluster, only as many are made ahead as keep its workers busy."""
    if client is None:
        yield from (job() for job in jobs)
        return
    ahead = 2 * max(1, sum(client.nthreads().values()))
    pending = deque[Any]()
    try:
        for job in jobs:
            pending.append(client.submit(with_settings(job), pure=False))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        client.cancel(list(pending))


def with_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Return a function that brings this process's bounds on memory and threads to the worker that runs it."""
    return partial(_call, _process(), (settings.max_memory, settings.n_threads), function)


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _call(origin: tuple[str, int], bounds: tuple[Any, int | None], function: Callable[..., T], *arguments: Any) -> T:
    if origin != _process():
        settings.max_memory, settings.n_threads = bounds
    with limited_threads():
        return function(*arguments)
