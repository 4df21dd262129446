"""What a fit gains from more threads: measured on two, and computed for eight.

python -m benchmarks.threads [california] [generated]
"""

import heapq
import itertools
import operator
import sys
import time
from collections import deque
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.generated import interactions
from benchmarks.pages import markdown_table, write_section
from benchmarks.speed import first_fold, seconds
from prtree.jit import threads
from softforest import SoftBoostRegressor
from softforest.training import tasks

TURNS = {"california": 5, "generated": 2}


class Trace:
    """Runs a fit's tasks one after another, and notes their times and which may run together.

    A task is a list. Each item is the seconds of some work, or a list of tasks that it waits for.
    """

    def __init__(self):
        self.current, self._since = [], time.perf_counter()

    def pause(self):
        """Note the time since the last pause."""
        now = time.perf_counter()
        self.current.append(now - self._since)
        self._since = now

    def side_by_side(self, work, items, n_jobs):
        """Stand in for ``map_on_threads``."""
        if n_jobs == 1:
            return list(map(work, items))
        self.pause()
        parent, children, results = self.current, [], []
        for item in items:
            self.current = []
            results.append(work(item))
            self.pause()
            children.append(self.current)
        self.current = parent
        parent.append(children)
        return results


def trace_of(fit):
    """Return the task of a whole fit, which must have been given several threads."""
    trace = Trace()

    def run_tasks(task, arguments, n_jobs, cancellation=None):
        return trace.side_by_side(lambda each: task(*each), arguments, n_jobs)

    def run(workers, batch):
        return trace.side_by_side(operator.call, batch, 1 if workers is tasks.ONE_THREAD else None)

    stand_ins = {threads.map_on_threads: trace.side_by_side, tasks.run_tasks: run_tasks}
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(tasks.Workers, "run", run))
        for (original, stand_in), module in itertools.product(stand_ins.items(), our_modules()):
            if getattr(module, original.__name__, None) is original:
                stack.enter_context(mock.patch.object(module, original.__name__, stand_in))
        fit()
    trace.pause()
    return trace.current


def our_modules():
    return [each for name, each in sys.modules.items() if name.startswith(("prtree", "softforest"))]


def duration(task, n_cores):
    """Return the seconds of a task, if each free core takes the work that has waited longest."""
    ready, running, now, order = deque([(iter(task), None)]), [], 0.0, itertools.count()
    while ready or running:
        if not ready or len(running) == n_cores:
            now, _, resumed = heapq.heappop(running)
            ready.appendleft(resumed)
            continue
        steps, siblings = current = ready.popleft()
        step = next(steps, None)
        if isinstance(step, float):
            heapq.heappush(running, (now + step, next(order), current))
        elif step:
            siblings = {"parent": current, "left": len(step)}
            ready += [(iter(child), siblings) for child in step]
        elif step is not None:
            ready.appendleft(current)
        elif siblings is not None:
            siblings["left"] -= 1
            if not siblings["left"]:
                ready.appendleft(siblings["parent"])
    return now


def measure(name):
    if name == "generated":
        table = pd.concat(itertools.islice(interactions(), 1, 5))
        X, y = table.drop(columns="y").to_numpy(), table["y"].to_numpy()
    else:
        X, y = first_fold(name)
    models = {
        "Booster": lambda n: SoftBoostRegressor(n_jobs=n, random_state=0),
        "LightGBM": lambda n: peers.LightGBM(False).model.set_params(n_jobs=n),
        "CatBoost": lambda n: peers.CatBoost(False).model.set_params(thread_count=n),
    }
    models["Booster"](2).fit(X[:2000], y[:2000])  # It loads our kernels.
    best = {}
    for _, (label, make), n_threads in itertools.product(
        range(TURNS[name]), models.items(), (1, 2)
    ):
        taken = seconds(make(n_threads).fit, X, y)
        best[label, n_threads] = min(best.get((label, n_threads), np.inf), taken)
    trace = trace_of(partial(models["Booster"](8).fit, X, y))
    computed = [f"{duration(trace, 1) / duration(trace, n_cores):.2f}" for n_cores in (2, 8)]
    for label in models:
        gain, ratio = best[label, 1] / best[label, 2], best[label, 2] / best["CatBoost", 2]
        rest = computed if label == "Booster" else ["", ""]
        yield [f"{name}, {len(X):,} rows", label, f"{ratio:.2f}", f"{gain:.2f}", *rest]


def main():
    with threadpool_limits(1, "blas"):
        rows = [row for name in sys.argv[1:] or TURNS for row in measure(name)]
    header = ["Table", "Default model", "Time on two threads ÷ CatBoost's", "Speed-up on two"]
    write_section(
        "fit-threads", markdown_table([*header, "On two, computed", "On eight, computed"], rows)
    )


if __name__ == "__main__":
    main()
