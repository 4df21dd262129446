"""``n_jobs=-1`` stays within the limit that joblib or threadpoolctl has set."""

import threading

import joblib
import pytest
from threadpoolctl import threadpool_limits

from prtree.jit.threads import count_threads
from softforest import SoftBoostRegressor, SoftForestRegressor
from softforest.training.tasks import limit_jobs
from tests.problems import regression


@pytest.mark.parametrize(
    ("kind", "settings"),
    [(SoftBoostRegressor, {"cv": 2}), (SoftForestRegressor, {"n_estimators": 8})],
)
def test_no_thread_starts_under_a_limit_of_one(kind, settings, monkeypatch):
    started, start = [], threading.Thread.start

    def record(thread):
        if "tqdm" not in type(thread).__module__:
            started.append(thread)
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", record)
    with threadpool_limits(1):
        kind(**settings).fit(*regression()).predict(regression(20_000)[0])
        assert not started
        kind(**settings, n_jobs=2).fit(*regression()).predict(regression(20_000)[0])
        assert started


def test_negative_numbers_count_back_from_the_limit(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    with threadpool_limits(4, user_api="openmp"):
        assert [count_threads(n_jobs) for n_jobs in (-1, -2, -9, 6, None)] == [4, 3, 1, 6, 1]
    with threadpool_limits(16, user_api="openmp"):
        assert count_threads(-1) == 8


def test_without_openmp_its_variable_is_still_read(monkeypatch):
    monkeypatch.setattr("prtree.jit.threads._openmp_runtimes", list)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert count_threads(-1) == 1


@pytest.mark.slow
def test_a_joblib_worker_keeps_to_its_share():
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)([joblib.delayed(count_threads)(-1)]) == [1]


def test_the_limit_leaves_processes_alone():
    with threadpool_limits(1), joblib.parallel_config("loky"):
        assert limit_jobs(-1, "threads") == -1
