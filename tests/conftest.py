import gc
import os
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from prtree.precompilation import all_signatures

os.environ.update(ORT_DISABLE_TELEMETRY="1", MLFLOW_DISABLE_TELEMETRY="true", MPLBACKEND="Agg")
# Importing and testing make many objects and few cycles, so collect less often.
gc.set_threshold(100_000)
# A shell's background job ignores Ctrl-C, and so would the tests of it and their subprocesses.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector from walking every imported library again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def no_open_figures():
    """Start each test without the figures that shap or an example left in pyplot."""
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def kernels():
    return {kernel for kernel, _ in all_signatures()}


@pytest.fixture(autouse=True)
def only_declared_signatures(kernels):
    """Fail a test that calls a kernel with types whose machine code the wheel would not hold."""
    yield
    for kernel in kernels:
        needed = kernel.stats.cache_hits + kernel.stats.cache_misses
        kernel.stats.cache_hits.clear()
        kernel.stats.cache_misses.clear()
        assert set(needed) <= set(kernel.declared), f"{kernel.__name__} got undeclared types"


def _example(name):
    table = pd.read_csv(Path(__file__).parent.parent / "examples" / "data" / f"{name}.csv")
    return table.drop(columns="target"), table["target"]


@pytest.fixture
def ozone():
    return _example("ozone")


@pytest.fixture
def titanic():
    return _example("titanic")
