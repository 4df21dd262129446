"""``autolog``: which fits are logged, and into which run. A logging error never fails a fit."""

import inspect
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any
from urllib.parse import urlsplit

import mlflow
from mlflow.environment_variables import (
    MLFLOW_HTTP_REQUEST_MAX_RETRIES,
    MLFLOW_HTTP_REQUEST_TIMEOUT,
)
from mlflow.utils.autologging_utils import AUTOLOGGING_INTEGRATIONS
from mlflow.utils.credentials import get_default_host_creds
from mlflow.utils.rest_utils import http_request
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from prtree.base.nesting import inside_ensemble
from softforest_export.mlflow import run_contents
from softforest_export.mlflow.flavor import FLAVOR_NAME, log_model
from softforest_export.model_file.estimators import ESTIMATORS

#: scikit-learn runs repeated fits through this module. On a worker thread, it is the only sign of
#: the meta-estimator in the call stack.
_MANY_FITS = "sklearn.utils.parallel"


@dataclass(frozen=True)
class _Settings:
    log_models: bool
    exclusive: bool
    silent: bool
    registered_model_name: str | None
    extra_tags: dict[str, str]
    earlier_config: dict[str, Any] | None  # _global_config() when ours was turned on


#: Each patched class's own ``fit``, or None where it inherits one.
_originals: dict[type[Any], Callable[..., Any] | None] = {}


def autolog(
    log_models: bool = True,
    disable: bool = False,
    exclusive: bool = False,
    silent: bool = False,
    registered_model_name: str | None = None,
    extra_tags: dict[str, str] | None = None,
) -> None:
    """Log each later ``fit`` of a tree, a forest or a booster as an MLflow run.

    The run gets the parameters, the learning curves, the validation loss, the smoothing, each
    column's share of missing values, two plots and the model. Fits inside an ensemble or a
    cross-validation are not logged. Logging starts after the fit, and a failure is only a warning.

    Parameters
    ----------
    log_models : bool
        Whether to log the model too.
    disable : bool
        Stop autologging. A later ``mlflow.autolog(disable=True)`` stops it too.
    exclusive : bool
        Log nothing while a run is active.
    silent : bool
        Do not warn when logging fails.
    registered_model_name : str, optional
        Register each logged model under this name.
    extra_tags : dict, optional
        Set on each run.

    Examples
    --------
    >>> import mlflow
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> mlflow.set_tracking_uri("sqlite:///mlflow.db")
    >>> autolog(log_models=False)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X, y)
    >>> mlflow.last_active_run().data.params["n_estimators"]
    '20'
    >>> autolog(disable=True)
    """
    while _originals:
        kind, original = _originals.popitem()
        if original is None:
            del kind.fit
        else:
            kind.fit = original
    if disable:
        return
    settings = _Settings(
        log_models, exclusive, silent, registered_model_name, extra_tags or {}, _global_config()
    )
    for kind in ESTIMATORS.values():
        _originals[kind] = vars(kind).get("fit")
        kind.fit = _logging_fit(kind.fit, settings)


def _global_config() -> dict[str, Any] | None:
    """Return the arguments of the last ``mlflow.autolog``, which stores a new dict at each call.

    MLflow has no public way to read them.
    """
    return AUTOLOGGING_INTEGRATIONS.get("mlflow")


def _is_switched_off(settings: _Settings) -> bool:
    """Check at each fit, since ``mlflow.autolog`` calls only the integrations that MLflow ships."""
    config = _global_config()
    if not config or config is settings.earlier_config:
        return False
    return config["disable"] and FLAVOR_NAME not in (config.get("exclude_flavors") or ())


def _logging_fit(original: Callable[..., Any], settings: _Settings) -> Callable[..., Any]:
    @wraps(original)
    def fit(self: Any, *args: Any, **kwargs: Any) -> Any:
        started = time.perf_counter()
        result = original(self, *args, **kwargs)
        seconds = time.perf_counter() - started
        with _only_warn("this fit", settings):
            is_skipped = inside_ensemble() or _is_switched_off(settings)
            wrappers = None if is_skipped else _wrappers_of(self)
            if wrappers is not None and not (settings.exclusive and mlflow.active_run()):
                _log_fit(self, seconds, wrappers, settings)
        return result

    return fit


def _wrappers_of(estimator: Any) -> list[Any] | None:
    """Return the pipelines and searches whose final fit this is, or None if it is one of many.

    This reads the call stack, because scikit-learn does not tell an estimator who is fitting it.
    The alternative is to patch its meta-estimators, which would still miss ``cross_val_score``.
    """
    wrappers = []
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") == _MANY_FITS:
            return None
        caller = frame.f_locals.get("self") if "fit" in frame.f_code.co_name else None
        if isinstance(caller, BaseEstimator) and caller is not estimator:
            # A search sets best_index_ just before it refits the winner.
            if not isinstance(caller, Pipeline) and not hasattr(caller, "best_index_"):
                return None
            wrappers.append(caller)
    return wrappers


def _log_fit(estimator: Any, seconds: float, wrappers: list[Any], settings: _Settings) -> None:
    _check_server(mlflow.get_tracking_uri())
    # mlflow.sklearn logs a wrapper's own cv, n_jobs and verbose to the same run.
    parameters = run_contents.parameters(estimator, "softforest." if wrappers else "")
    with _run_for(parameters) as run:
        tags = run_contents.tags(estimator, run.data.tags) | settings.extra_tags
        mlflow.set_tags(tags)
        mlflow.log_params(parameters)
        metrics = run_contents.metrics(estimator, seconds)
        mlflow.MlflowClient().log_batch(run.info.run_id, metrics)
        with _only_warn("the columns and the plots", settings):
            mlflow.log_table(run_contents.column_table(estimator), "columns.json")
            for name, figure in run_contents.figures(estimator):
                mlflow.log_figure(figure, name)
        # Served without the steps before it, a pipeline's last step would get the wrong numbers.
        if settings.log_models and not any(isinstance(item, Pipeline) for item in wrappers):
            with _only_warn("the model", settings):
                if settings.registered_model_name:
                    _check_server(mlflow.get_registry_uri())
                name = "softforest_model" if wrappers else "model"
                log_model(
                    estimator, name=name, registered_model_name=settings.registered_model_name
                )


def _check_server(uri: str) -> None:
    """Give up in seconds on a server that is down, where logging would retry for minutes.

    MLflow's logging functions take their limits only from the environment, which is the user's.
    """
    address = urlsplit(uri)
    if address.scheme not in ("http", "https"):
        return
    retries, timeout = MLFLOW_HTTP_REQUEST_MAX_RETRIES, MLFLOW_HTTP_REQUEST_TIMEOUT
    try:
        http_request(
            get_default_host_creds(uri),
            "/api/2.0/mlflow/experiments/get?experiment_id=0",  # A refusal is an answer too.
            "GET",
            max_retries=retries.get() if retries.defined else 1,
            timeout=timeout.get() if timeout.defined else 6,
            respect_retry_after_header=False,
        )
    except mlflow.MlflowException as error:  # Its text would show a password in the URI.
        host = address.netloc.rpartition("@")[2]
        raise ConnectionError(
            f"the tracking server does not answer, or fails, at {host}. To wait longer, set "
            f"{timeout} or {retries}."
        ) from error


@contextmanager
def _run_for(parameters: dict[str, str]) -> Iterator[Any]:
    """Use the active run, or a child of it if it has a fit already: a parameter cannot change."""
    if active := mlflow.active_run():
        run = mlflow.get_run(active.info.run_id)
        agrees = all(run.data.params.get(key, value) == value for key, value in parameters.items())
        if agrees and run_contents.ESTIMATOR_TAG not in run.data.tags:
            yield run
            return
    with mlflow.start_run(nested=active is not None) as run:
        yield run


@contextmanager
def _only_warn(what: str, settings: _Settings) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if settings.silent:
            return
        message = (
            f"MLflow autologging could not log {what}; the estimator is fitted. Cause: {error}"
        )
        try:
            warnings.warn(message, stacklevel=4)
        except UserWarning:  # The user's filters turn warnings into errors.
            logging.getLogger(__name__).warning(message)
