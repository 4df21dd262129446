"""Opening a model: a model file, an ONNX graph or an MLflow URI."""

import inspect
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from prtree.answers import Answers
from prtree.base.estimator import ModelClassifier, ModelEstimator
from prtree.base.extras import needs_extra
from prtree.base.table_estimator import TableEstimator
from prtree.model.tasks import Classification
from prtree.model.tasks.classification import checked_threshold
from prtree.table.reading import ColumnReader, TableReader
from prtree.table.settings import select_columns
from softforest_cli.errors import UserError
from softforest_cli.tables.file_layout import FileLayout
from softforest_export.one_model import answers_of

if TYPE_CHECKING:
    from softforest_export.onnx_table import OnnxModel

#: The stored keys of the training file's ``FileLayout``: in an estimator, and in a graph.
LAYOUT_ATTRIBUTE = "table_habits_"
LAYOUT_KEY = "softforest.table_habits"

_URI = re.compile(r"[a-z][a-z0-9+.-]+:/")


class OpenModel(NamedTuple):
    """A model and what it takes."""

    predictor: Any  # an estimator or an OnnxModel, with a method for each answer
    reader: TableReader
    layout: FileLayout
    answers: Answers
    classification: Classification | None  # a classifier's task
    offset_width: int  # of the ``offset`` argument, or 0 if it has none
    takes_offset: bool  # It was fitted with that argument.
    needs_offset: bool  # A prediction means nothing without it.

    @property
    def columns(self) -> list[ColumnReader]:
        """The columns that it does not ignore."""
        return [self.reader.columns[at] for at in self.reader.wanted]

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [column.name for column in self.columns]

    def frame(self, columns: Sequence[pd.Series]) -> pd.DataFrame:
        """Put those columns, each (rows,), in a frame: with names only if training had them."""
        labels = self.names if self.reader.named else range(len(columns))
        return pd.DataFrame(dict(zip(labels, columns, strict=True)))

    def with_threshold(self, threshold: float | None) -> "OpenModel":
        """Apply ``--threshold``, if it is given."""
        if threshold is None:
            return self
        if self.classification is None:
            noun = self.answers.noun
            raise UserError(f"--threshold needs a classifier, and this model is a {noun}.")
        if isinstance(self.predictor, ModelClassifier):
            return describe(self.predictor.with_threshold(threshold))
        self.predictor.threshold = checked_threshold(threshold, len(self.classification.classes))
        return _describe_graph(self.predictor)


def open_model(source: str, without: Sequence[str] = ()) -> OpenModel:
    """Open any model that can predict."""
    if without or not _is_graph(source):
        return open_estimator(source, without)
    with needs_extra("onnx"):
        from softforest_export.onnx_table import OnnxModel

    return _describe_graph(OnnxModel(source))


def open_estimator(source: str, without: Sequence[str] = ()) -> OpenModel:
    """Open a model file or an MLflow model, and let it do without some columns."""
    estimator = _load(source)
    if isinstance(estimator, TableEstimator) and not isinstance(estimator, ModelEstimator):
        raise UserError(f"{source} is an imputer, and has no target. Call its transform in Python.")
    lost = select_columns(without, estimator.model_.schema.names, "--without")
    return describe(estimator.without_columns(lost) if without else estimator)


def _load(source: str) -> Any:
    if _is_graph(source):
        raise UserError(f"{source} is an ONNX graph, which can only predict. Give the model file.")
    path = Path(source)
    if (_URI.match(source) and not path.exists()) or (path / "MLmodel").exists():
        from softforest_cli.registry import load_model

        return load_model(source)
    from softforest_export import load

    if path.suffix.lower() in (".csv", ".tsv", ".parquet", ".xlsx"):
        raise UserError(f"{source} is a table. Give the model first, then the table.")
    return load(source)


def describe(estimator: Any) -> OpenModel:
    """Return a fitted estimator with what it takes."""
    layout = FileLayout.from_data(getattr(estimator, LAYOUT_ATTRIBUTE, {}))
    model, task = estimator.model_, estimator.model_.task
    has_errors = model.intervals is not None
    offered = answers_of(estimator).where(lambda answer: has_errors or answer.needs != "intervals")
    classification = task if isinstance(task, Classification) else None
    width = model.n_outputs if "offset" in inspect.signature(estimator.predict).parameters else 0
    offsets = width, model.takes_offset, model.needs_offset
    return OpenModel(estimator, model.schema.reader, layout, offered, classification, *offsets)


def _is_graph(source: str) -> bool:
    path = Path(source)
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(14)
    # A graph starts with its IR version and then its producer's name.
    return start[4:] == b"softforest" or (path.suffix.lower() == ".onnx" and start[:2] != b"PK")


def _describe_graph(graph: "OnnxModel") -> OpenModel:
    layout = FileLayout.from_data(json.loads(graph.metadata.get(LAYOUT_KEY, "{}")))
    task = None
    if graph.classes is not None:
        task = Classification(classes=graph.classes, threshold=graph.threshold)
    width, needs = int(graph.metadata.get("softforest.offset_width", 0)), graph.needs_offset
    return OpenModel(graph, graph.reader, layout, graph.answers, task, width, needs, needs)
