"""Tracking servers that fail, on loopback."""

import os
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import mlflow
import pytest

from softforest import PRTreeRegressor
from softforest_cli import registry
from softforest_cli.errors import UserError
from softforest_export.mlflow import autolog

pytestmark = pytest.mark.usefixtures("experiment")

X, y = [[0.0], [1], [2], [3]] * 10, [0.0, 1, 2, 3] * 10


@pytest.fixture(autouse=True)
def own_environment():
    """Forget the limits that the command sets, here or in an earlier test."""

    def forget():
        for name in http_settings():
            del os.environ[name]

    forget()
    yield
    forget()


def http_settings():
    return [name for name in os.environ if name.startswith("MLFLOW_HTTP")]


@contextmanager
def failing_server(fault):
    """Make it the tracking server, and yield its address and the requests that it gets."""
    paths, finished = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if fault == "silence":
                finished.wait()
            elif fault != "hang up":
                self.send_response(fault)
                self.send_header("Retry-After", "600" if fault == 429 else "0")
                self.end_headers()

        do_POST = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        address = f"127.0.0.1:{server.server_port}"
        mlflow.set_tracking_uri(f"http://me:secret@{address}")
        try:
            yield address, paths
        finally:
            finished.set()
            server.shutdown()


FAULTS = [503, 429, "hang up", pytest.param("silence", marks=pytest.mark.slow)]


@pytest.mark.parametrize("fault", FAULTS)
def test_an_autologged_fit_gives_up_in_two_tries(fault):
    autolog()
    with (
        failing_server(fault) as (address, paths),
        pytest.warns(UserWarning, match=address) as told,
    ):
        model = PRTreeRegressor(2, smoothing=1).fit(X, y)
    assert model.predict(X).shape == (40,)
    assert len(paths) <= 2
    assert "secret" not in str(told[0].message)
    assert not http_settings()


@pytest.mark.parametrize("fault", FAULTS)
def test_the_command_gives_up_in_two_tries(fault):
    with failing_server(fault) as (address, paths), pytest.raises(UserError, match=address) as told:
        registry.load_model("models:/houses/1")
    assert len(paths) == 2
    assert "secret" not in str(told.value)


def test_the_users_own_limits_stand(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "4")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_JITTER", "0")
    with failing_server(503) as (address, paths), pytest.raises(UserError, match=address):
        registry.load_model("models:/houses/1")
    assert len(paths) == 5
    autolog()
    with failing_server(503) as (address, paths), pytest.warns(UserWarning, match=address):
        PRTreeRegressor(2, smoothing=1).fit(X, y)
    assert len(paths) == 5
