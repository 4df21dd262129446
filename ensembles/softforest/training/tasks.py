"""Independent parts of a fit: on threads by default, or wherever joblib is told to run them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from prtree.jit.threads import count_threads

Result = TypeVar("Result")


class Cancellation:
    """Tells tasks on other threads that nobody waits for them any more, as after Ctrl-C."""

    requested = False


class Workers:
    """Threads that stay for many short tasks, and that several callers may share.

    They end with the ``with`` block. In another process, the tasks run one after another.
    """

    def __init__(self, n_jobs: int | None = 1) -> None:
        count = count_threads(n_jobs)
        self._pool = ThreadPoolExecutor(count) if count > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()

    def run(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Return each task's result. A task must not call this itself."""
        if self._pool is None:
            return [task() for task in tasks]
        return [future.result() for future in [self._pool.submit(task) for task in tasks]]


ONE_THREAD = Workers()


def limit_jobs(n_jobs: int | None, prefer: str | None = None) -> int | None:
    """Return ``n_jobs`` for joblib. The limit on threads does not apply to processes."""
    backend, _ = get_active_backend(prefer=prefer)
    on_threads = getattr(backend, "uses_threads", False)
    return count_threads(n_jobs) if on_threads and n_jobs is not None else n_jobs


def run_tasks(
    task: Callable[..., Result],
    arguments: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    cancellation: Cancellation | None = None,
) -> Iterator[Result]:
    """Yield each task's result, in order."""
    try:
        parallel = Parallel(limit_jobs(n_jobs, "threads"), prefer="threads", return_as="generator")
        yield from parallel(delayed(task)(*each) for each in arguments)
    except BaseException:
        if cancellation is not None:
            cancellation.requested = True
        raise
