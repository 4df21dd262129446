"""Serving a model with softforest itself. It is the loader that models of release 0.1 name."""

from pathlib import Path

from prtree.base.table_estimator import TableEstimator
from softforest_export.mlflow.entry import MODEL_FILE, PIPELINE_COLUMNS_FILE, PIPELINE_FILE
from softforest_export.mlflow.pipeline_file import read_pipeline
from softforest_export.mlflow.served_pipeline import ServedPipeline, first_step
from softforest_export.mlflow.serving import ServedModel
from softforest_export.model_file import load
from softforest_export.one_model import answers_of


def _load_pyfunc(path: str) -> ServedModel:
    if Path(path, PIPELINE_FILE).exists():
        # mlflow.pyfunc runs a model's code in any case.
        model = read_pipeline(Path(path, PIPELINE_FILE), trust_code=True)
    else:
        model = load(Path(path, MODEL_FILE))
    if isinstance(first := first_step(model), TableEstimator):
        reader, offset_width = first.model_.schema.reader, first.model_.needed_offset_width
        return ServedModel(model, reader, answers_of(model), offset_width)
    columns = read_pipeline(Path(path, PIPELINE_COLUMNS_FILE), trust_code=True)
    return ServedPipeline(model, columns)
