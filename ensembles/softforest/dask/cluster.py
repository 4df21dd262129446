"""Keeping each part on one worker, and running functions beside it."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self, cast

import dask
from dask.delayed import Delayed
from distributed import Client, Worker, get_client, wait

from prtree.jit.threads import count_threads
from softforest.training.sample import Result


def current_client() -> Client | None:
    """Return the client of the cluster, or None under one of Dask's local schedulers."""
    try:
        return get_client()
    except ValueError:
        return None


def memory_per_thread() -> float:
    """Return the bytes that a thread may use on the smallest worker."""
    client = current_client()
    return min(client.run(_memory_per_thread).values() if client else (), default=math.inf)


def _memory_per_thread(dask_worker: Worker) -> float:
    return (dask_worker.memory_manager.memory_limit or math.inf) / dask_worker.state.nthreads


class Cluster:
    """The ``Parts`` of a Dask cluster. Without one, they are in this process.

    A task may run elsewhere if its worker is lost. Dask would then also let an idle worker take a
    waiting task, and copy its part. So tasks wait here, until their worker has a free thread.
    """

    def __init__(self, n_parts: int, n_jobs: int | None) -> None:
        self._client = client = current_client()
        if client:
            client.wait_for_workers(1)
        threads = client.nthreads() if client else {"": count_threads(n_jobs)}
        workers = sorted(threads)
        self._homes = [workers[part % len(workers)] for part in range(n_parts)]
        self._queues = {home: ThreadPoolExecutor(threads[home]) for home in set(self._homes)}
        self._of_thread = threading.local()
        self.n_threads: int = sum(threads[home] for home in self._queues)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for queue in self._queues.values():
            queue.shutdown(wait=not self._client, cancel_futures=True)

    def __len__(self) -> int:
        return len(self._homes)

    def compute(self, lazy: list[Delayed]) -> list[Future]:
        """Start computing a value for each part, on any workers."""
        values = self._client.compute(lazy) if self._client else dask.compute(*lazy)
        kept: list[Future] = [Future() for _ in values]
        for each, value in zip(kept, values, strict=True):
            each.set_result(value)
        return kept

    def keep(self, part: int, function: Callable[..., Result], *kept: Future) -> Future[Result]:
        """See ``Parts``. On a cluster, the result holds one of Dask's futures."""
        home = self._homes[part]

        def run() -> Result:
            values = [each.result() for each in kept]
            if not self._client:
                return function(*values)
            # A task that needs the one before it cannot be taken until that has ended.
            before = getattr(self._of_thread, "task", None)
            if before is not None and not any(before is each for each in values):
                wait(before)
            self._of_thread.task = self._client.submit(
                function, *values, workers=[home], allow_other_workers=True, pure=False
            )
            return cast(Result, self._of_thread.task)

        return self._queues[home].submit(run)

    def fetch(self, kept: Future[Result]) -> Result:
        """See ``Parts``."""
        return cast(Result, self._client.gather(kept.result())) if self._client else kept.result()
