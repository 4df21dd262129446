"""Independent parts of a fit: on threads by default, or wherever joblib is told to run them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed

Result = TypeVar("Result")


class Cancellation:
    """Tells tasks on other threads that nobody waits for them any more, as after Ctrl-C."""

    requested = False


def run_tasks(
    task: Callable[..., Result],
    arguments: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    cancellation: Cancellation | None = None,
) -> Iterator[Result]:
    """Yield each task's result, in order."""
    try:
        parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
        yield from parallel(delayed(task)(*each) for each in arguments)
    finally:
        if cancellation is not None:
            cancellation.requested = True
