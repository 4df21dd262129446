"""Threads, forks, Ctrl-C and a cap on memory."""

import multiprocessing
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal

from softforest import SoftForestRegressor
from tests.problems import quick, regression

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, signals and rlimits")


def test_many_threads_predict_on_one_model():
    model = SoftForestRegressor(random_state=0).fit(*regression())
    tables = [regression(rows, seed=rows, gaps=0.1)[0] for rows in range(1, 4000, 170)]
    with ThreadPoolExecutor(8) as pool:
        for X, predicted in zip(tables, pool.map(model.predict, tables), strict=True):
            assert_array_equal(predicted, model.predict(X))


@pytest.mark.filterwarnings("ignore:This process.*multi-threaded")
def test_a_forked_worker_predicts_after_its_parent():
    model = quick(SoftForestRegressor, n_jobs=2).fit(*regression())
    X, _ = regression(20_000)
    expected = model.predict(X)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(model.predict, (X,)).get(60), expected)


ENDLESS = """
import numpy as np, softforest
X = np.random.default_rng(0).normal(size=(60_000, 20))
y = np.sin(3 * X).sum(axis=1)
kind = softforest.{kind}
kind(n_estimators=2).fit(X[:99], y[:99]).predict(X[:99])
try:
    print("fitting", flush=True)
    kind({parameters}).fit(X, y)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        ("SoftBoostRegressor", "learning_rate=0.001, n_jobs=2"),
        ("SoftBoostRegressor", "n_estimators=100_000, n_jobs=1"),
        ("SoftForestRegressor", "n_estimators=20_000, n_jobs=2"),
    ],
)
@pytest.mark.slow
def test_ctrl_c_ends_a_fit_that_would_take_many_minutes(kind, parameters):
    script = ENDLESS.format(kind=kind, parameters=parameters)
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as run:
        try:
            assert run.stdout.readline() == "fitting\n"
            time.sleep(1.5)
            run.send_signal(signal.SIGINT)
            assert run.communicate(timeout=30)[0] == "stopped\n"
        finally:
            run.kill()


CAPPED = """
import resource, numpy as np, psutil, pytest
from softforest import *
X, y = np.arange(20_000.0)[:, None], np.arange(20_000)
cap = psutil.Process().memory_info().vms + 400_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for model, target, message in [
    (SoftBoostClassifier(), y, "limit is 1,000"),
    (SoftBoostRegressor(max_depth=40), y, "from 1 to 12"),
    (SoftBoostRegressor(10**9), y, "from 1 to 1,000,000"),
    (SoftBoostRegressor(10**6, max_depth=12), y, "limit is 100,000,000 leaf weights"),
    (SoftForestRegressor(10**6), y, "limit is 100,000,000 leaf weights"),
    (SoftForestRegressor(max_leaf_nodes=10**9), y, "65,536"),
    (PRTreeRegressor(max_leaf_nodes=10**9), y, "max_leaf_nodes"),
]:
    with pytest.raises(ValueError, match=message):
        model.fit(X, target)
"""


@pytest.mark.slow
def test_limits_are_refused_before_the_allocation():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
