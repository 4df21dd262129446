"""Giving up on a failing tracking server in seconds, where MLflow would retry for minutes."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

import mlflow
import requests
from mlflow.exceptions import RestException

_TIMEOUT = "MLFLOW_HTTP_REQUEST_TIMEOUT"
_RETRIES = "MLFLOW_HTTP_REQUEST_MAX_RETRIES"
_RETRY_AFTER = "MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER"
_BACKOFF = ("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "MLFLOW_HTTP_REQUEST_BACKOFF_JITTER")

#: After a request fails, MLflow makes another to mark the model as failed. Both fit in 30 s.
_SHORT = {_TIMEOUT: "6", _RETRIES: "1", _RETRY_AFTER: "false"}
_LAST_TRY = {_TIMEOUT: "2", _RETRIES: "0"}

_TRY_LATER = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
#: MLflow and urllib3 give some statuses only in the text of an error.
_STATUS_IN_MESSAGE = re.compile(r"(?:failed with error code|ResponseError\('too many) (\d{3})")

_lock = threading.Lock()
#: How many ``short_retries`` blocks are open on any thread. They all share one environment.
_n_blocks = 0


class ServerFailure(ConnectionError):
    """The tracking server is down, does not respond, or returns only server errors."""


@contextmanager
def short_retries() -> Iterator[None]:
    """Shorten MLflow's retries inside the block, unless the user has set their variables.

    This changes ``os.environ``, because MLflow reads these settings from there at each request, and
    neither its logging functions nor its client take them as arguments.
    """
    global _n_blocks
    with _lock:
        is_ours = _n_blocks > 0 or os.environ.keys().isdisjoint([*_SHORT, *_BACKOFF])
        if is_ours:
            _n_blocks += 1
            os.environ.update(_SHORT)
    try:
        yield
    except Exception as error:
        if fault := server_fault(error):
            raise ServerFailure(_describe(error, fault, is_ours)) from error
        raise
    finally:
        with _lock:
            _n_blocks -= is_ours
            if is_ours and not _n_blocks:
                for name in _SHORT:
                    os.environ.pop(name, None)


@contextmanager
def last_try_after_a_fault() -> Iterator[None]:
    """If the server fails inside the block, give MLflow's clean-up only one short attempt."""
    try:
        yield
    except Exception as error:
        with _lock:
            if _n_blocks and server_fault(error):
                os.environ.update(_LAST_TRY)
        raise


def server_fault(error: BaseException | None) -> str | None:
    """Describe the server failure that caused an error. A rejected request (4xx) is not one."""
    while error is not None:
        if (status := _status_of(error)) is not None:
            is_fault = status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _TRY_LATER
            return f"status {status}" if is_fault else None
        if isinstance(error, requests.RequestException):
            return "timed out" if "timed out" in str(error) else type(error).__name__
        error = error.__cause__ or error.__context__
    return None


def _status_of(error: BaseException) -> int | None:
    if isinstance(error, RestException):
        return int(error.get_http_status_code())
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code
    found = _STATUS_IN_MESSAGE.search(str(error))
    return int(found[1]) if found else None


def _describe(error: Exception, fault: str, is_ours: bool) -> str:
    uris = dict.fromkeys([mlflow.get_tracking_uri(), mlflow.get_registry_uri()])
    servers = " or ".join(re.sub(r"//[^/]*@", "//", uri) for uri in uris)  # With no password.
    said = f": {error.message}" if isinstance(error, RestException) else ""
    advice = f" To wait longer, set {_TIMEOUT} or {_RETRIES}." if is_ours else ""
    return f"the tracking server does not answer, or fails, at {servers} ({fault}{said}).{advice}"
