"""Serving a Pipeline, whose first steps are not ours and expect the dtypes of training."""

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from prtree.jit.arrays import Table
from prtree.table.reading import TableReader
from softforest_export.mlflow.serving import ServedModel
from softforest_export.mlflow.tables import named_frame
from softforest_export.mlflow.typed_column import TypedColumn
from softforest_export.one_model import answers_of


class ServedPipeline(ServedModel):
    """A Pipeline, as MLflow calls it."""

    def __init__(self, pipeline: Pipeline, columns: list[TypedColumn]) -> None:
        first = first_step(pipeline)
        took_an_array = hasattr(first, "n_features_in_") and not hasattr(first, "feature_names_in_")
        reader = TableReader(tuple(column.reader for column in columns), named=not took_an_array)
        super().__init__(pipeline, reader, answers_of(pipeline))
        self._columns = dict(zip(reader.names, columns, strict=True))

    def _table(self, data: Table) -> Table:
        if not self._columns:  # Its first step takes no table, or does not say which.
            return data
        frame = named_frame(data, list(self._columns), (), self.reader)
        frame = self._with_times_read(frame.reset_index(drop=True))
        present = {name: column for name, column in self._columns.items() if name in frame}
        frame = pd.DataFrame(
            {name: column.convert(frame[name]) for name, column in present.items()}
        )
        return frame if self.reader.named else frame.infer_objects().to_numpy()


def first_step(pipeline: BaseEstimator) -> BaseEstimator:
    """Return the estimator that gets a Pipeline's input."""
    while isinstance(pipeline, Pipeline):
        pipeline = next(step for _, step in pipeline.steps if step not in (None, "passthrough"))
    return pipeline
