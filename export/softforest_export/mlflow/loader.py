"""Serving a model with softforest itself. It is the loader that models of release 0.1 name."""

from pathlib import Path

from softforest_export.mlflow.entry import MODEL_FILE, PIPELINE_FILE
from softforest_export.mlflow.served_pipeline import load_served_pipeline
from softforest_export.mlflow.serving import ServedModel
from softforest_export.model_file import load


def _load_pyfunc(path: str) -> ServedModel:
    if Path(path, PIPELINE_FILE).exists():
        return load_served_pipeline(Path(path))
    estimator = load(Path(path, MODEL_FILE))
    return ServedModel(estimator, estimator.model_.schema.reader)
