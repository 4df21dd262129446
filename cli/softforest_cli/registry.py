"""Registering and loading MLflow models. Importing this checks that the extra is installed."""

import logging
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import Any

from sklearn.pipeline import Pipeline

from prtree.base.extras import needs_extra
from prtree.table.reading.messages import quoted
from softforest_cli.errors import UserError

with needs_extra("mlflow"):
    import mlflow

    import softforest_export.mlflow as flavor

#: MLflow would retry for minutes. After a request fails, it makes two more to mark the model and
#: the run as failed, and with these limits all three fit in 30 seconds.
_HTTP_LIMITS = {
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "4",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER": "false",
}


def check_name(name: str) -> None:
    """Refuse a name that could not be part of a ``models:/`` URI."""
    if not name.strip() or set(name) & set("/:@"):
        raise UserError(f"--register {quoted(name)}: give a name without '/', ':' or '@'.")


def register(estimator: Any, name: str, metrics: Mapping[str, float]) -> str:
    """Log a model in a new run and register it. Return the new version's URI."""
    with _reporting(f"The model was saved, but MLflow could not register {quoted(name)}"):
        with mlflow.start_run():
            mlflow.log_params(estimator.get_params())
            mlflow.log_metrics(dict(metrics))
            logged = flavor.log_model(estimator, name="model", registered_model_name=name)
        return f"models:/{name}/{logged.registered_model_version}"


def load_model(uri: str) -> Any:
    """Return the estimator at a URI."""
    # Standard output is for the predictions alone.
    with _reporting(f"MLflow could not load {uri}"), redirect_stdout(sys.stderr):
        model = flavor.load_model(uri)
    if isinstance(model, Pipeline):
        raise UserError(f"{uri} is a Pipeline, which this command cannot read. Load it in Python.")
    return model


@contextmanager
def _reporting(failure: str) -> Iterator[None]:
    """Keep MLflow's routine messages off the terminal, and report its failure in one line."""
    for name, value in _HTTP_LIMITS.items():
        os.environ.setdefault(name, value)
    disabled = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        yield
    except Exception as error:  # MLflow passes on those of SQLAlchemy and its storage clients.
        message = (
            f"{failure}: {str(error).rstrip('.')}. Check the name and MLFLOW_TRACKING_URI, which "
            f"gives {mlflow.get_tracking_uri()}. To wait longer, set MLFLOW_HTTP_REQUEST_TIMEOUT."
        )
        raise UserError(re.sub(r"//[^/\s]*@", "//", message)) from error  # without any password
    finally:
        logging.disable(disabled)
