"""Serving a Pipeline, whose first steps are not ours and expect the dtypes of training."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from prtree.table.reading import ColumnReader, TableReader
from softforest_export.mlflow.serving import ServedModel
from softforest_export.mlflow.tables import named_frame
from softforest_export.one_model import answers_of

#: How a column's missing values were represented in training. With ``AS_SENT`` it is not known.
NAN, NONE, AS_SENT = "NaN", "None", "as sent"


class ServedPipeline(ServedModel):
    """A Pipeline, as MLflow calls it."""

    def __init__(self, pipeline: Any, kinds: dict[str, str], gaps: dict[str, str]) -> None:
        named = hasattr(first_step(pipeline), "feature_names_in_")
        reader = TableReader(tuple(map(ColumnReader, kinds)), named)
        super().__init__(pipeline, reader, answers_of(pipeline))
        self._kinds, self._gaps = kinds, gaps

    def _table(self, data: Any) -> Any:
        if not self._kinds:  # Its first step takes no table, or does not say which.
            return data
        frame = named_frame(data, list(self._kinds), (), self.reader)
        frame = self._with_times_read(frame[[name for name in self._kinds if name in frame]])
        for name in frame.columns:
            cells = _as_in_training(frame[name], self._kinds[name])
            frame[name] = _with_gaps_as(cells, self._gaps[name])
        return frame if self.reader.named else frame.infer_objects().to_numpy()


def first_step(pipeline: Any) -> Any:
    """Return the estimator that gets a Pipeline's input."""
    while isinstance(pipeline, Pipeline):
        pipeline = next(step for _, step in pipeline.steps if step not in (None, "passthrough"))
    return pipeline


def _as_in_training(cells: pd.Series, kind: str) -> pd.Series:
    """Undo what JSON and the signature's two types did to a column."""
    if kind == "datetime" and cells.dtype.kind != "M":
        try:
            return pd.to_datetime(cells, format="ISO8601")
        except ValueError as error:
            raise ValueError(f"Column {cells.name!r} must hold ISO dates: {error}") from error
    if kind == "integer" and cells.dtype.kind == "f" and (cells % 1 == 0).all():
        return cells.astype(np.int64)
    if kind == "boolean" and cells.dtype.kind == "f" and cells.isin([0, 1]).all():
        return cells.astype(bool)
    return cells


def _with_gaps_as(cells: pd.Series, spelling: str) -> pd.Series:
    """Convert missing values. JSON has one null, but to scikit-learn None is not NaN."""
    if spelling == AS_SENT or not cells.hasnans or (spelling == NAN and cells.dtype != object):
        return cells
    gap: Any = np.nan if spelling == NAN else None
    return pd.Series(np.where(cells.isna(), gap, cells.astype(object)), cells.index, object)
