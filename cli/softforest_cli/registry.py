"""Registering and loading MLflow models. Importing this checks that the extra is installed."""

import logging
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
    from softforest_export.mlflow.retries import last_try_after_a_fault, short_retries


def check_name(name: str) -> None:
    """Refuse a name that could not be part of a ``models:/`` URI."""
    if not name.strip() or set(name) & set("/:@"):
        raise UserError(f"--register {quoted(name)}: give a name without '/', ':' or '@'.")


def register(estimator: Any, name: str, metrics: Mapping[str, float]) -> str:
    """Log a model in a new run and register it. Return the new version's URI."""
    with _reporting(f"The model was saved, but MLflow could not register {quoted(name)}"):
        with mlflow.start_run(), last_try_after_a_fault():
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
    disabled = logging.root.manager.disable
    logging.disable(logging.INFO)
    try:
        with short_retries():
            yield
    except Exception as error:  # MLflow passes on those of SQLAlchemy and its storage clients.
        cause = str(error).rstrip(".")
        raise UserError(f"{failure}: {cause}. Check the name and MLFLOW_TRACKING_URI.") from error
    finally:
        logging.disable(disabled)
