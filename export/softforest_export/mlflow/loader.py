"""What ``mlflow.pyfunc.load_model`` imports to serve a model with softforest itself."""

from pathlib import Path

from softforest_export.mlflow.serving import ServedModel
from softforest_export.mlflow.tables import convert_before_enforcement
from softforest_export.model_file import load

MODEL_FILE = "model.softforest"


def _load_pyfunc(path: str) -> ServedModel:
    convert_before_enforcement(__name__)
    estimator = load(Path(path, MODEL_FILE))
    schema = estimator.model_.schema
    kinds = {column.name: column.kind for column in schema.columns}
    return ServedModel(estimator, kinds, schema.named)
