"""Running compiled work on several threads, safely under fork and Ctrl-C."""

import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def count_threads(n_jobs: int | None) -> int:
    """Read ``n_jobs`` as scikit-learn does, within the CPU quota and the limit on threads.

    joblib's workers, ``threadpoolctl`` and ``OMP_NUM_THREADS`` all set that limit in OpenMP.
    """
    if n_jobs is None:
        return joblib.effective_n_jobs(None)
    if n_jobs > 0:
        return n_jobs
    limits = [runtime.num_threads for runtime in _openmp_runtimes()]
    if not limits and (variable := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        limits = [int(variable)]
    return max(min([joblib.cpu_count(), *limits]) + 1 + n_jobs, 1)


@cache
def _openmp_runtimes() -> list[Any]:
    """Find the OpenMP that scikit-learn has loaded, once: the search takes milliseconds."""
    runtimes = ThreadpoolController().select(user_api="openmp").lib_controllers
    # Another library's private copy holds that library's setting, not the user's limit.
    bundled = [each for each in runtimes if re.search("scikit_learn|sklearn", each.filepath)]
    return bundled or runtimes


def map_on_threads(
    work: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> list[Result]:
    """Apply ``work`` to each item. No thread outlives the call, so a later fork is safe."""
    threads = min(count_threads(n_jobs), len(items)) if len(items) > 1 else 1
    if threads == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
