"""Opening a model: a model file, an ONNX graph or an MLflow URI."""

import inspect
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from prtree.answers import Answers
from prtree.base.estimator import ModelClassifier
from prtree.base.extras import needs_extra
from prtree.model.tasks import Classification
from prtree.model.tasks.classification import checked_threshold
from prtree.table.reading.messages import quoted, warn_of_input
from prtree.table.settings import select_columns
from softforest_cli.errors import UserError
from softforest_cli.tables.cells import RawTable
from softforest_cli.tables.file_layout import FileLayout
from softforest_cli.tables.scoring import ModelInputs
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
    inputs: ModelInputs
    answers: Answers
    classification: Classification | None  # a classifier's task
    offset_width: int  # of the ``offset`` argument, or 0 if it has none
    takes_offset: bool  # It was fitted with that argument.
    needs_offset: bool  # A prediction means nothing without it.

    def with_columns(self, offset: str | None, exposure: str | None) -> "OpenModel":
        """Apply ``--offset`` and ``--exposure``, which name a table's columns."""
        roles = {column.role for column in self.inputs.columns}
        if exposure and "exposure" not in roles:
            raise UserError("The model has no exposure column. Pass its logarithm as --offset.")
        given = {"offset": offset, "exposure": exposure}
        given = {role: name for role, name in given.items() if name}
        return self._replace(inputs=replace(self.inputs, given=given))

    def offset_in(self, table: RawTable, is_scored: bool) -> str | None:
        """Name the column that the ``offset`` argument is read from, or refuse to do without."""
        name, stored = self.inputs.given.get("offset"), self.inputs.layout.offset
        if any(column.role == "offset" for column in self.inputs.columns) and not self.takes_offset:
            return None
        if not name and stored and table.find(stored) is not None:
            name = stored
        if (name or self.needs_offset) and self.offset_width > 1:
            raise UserError(
                f"The model has {self.offset_width} raw outputs, and --offset gives one number for "
                "a row. Pass offset= in Python."
            )
        if name and not self.offset_width:
            raise UserError("The model is not a booster, so it takes no --offset. Leave it out.")
        if not name and (stored or self.takes_offset):
            fitted = f"The model was fitted with {f'the offset {quoted(stored)}' if stored else 'an offset'}"
            if self.needs_offset or is_scored:
                raise UserError(f"{fitted}, and needs these rows' too. Name it with --offset.")
            warn_of_input(f"{fitted}, and these results are for an offset of 0. Pass --offset.")
        return name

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
    if _is_graph(source) and not without:
        return _open_graph(source)
    return open_estimator(source, without)


def open_estimator(source: str, without: Sequence[str] = ()) -> OpenModel:
    """Open a model file or an MLflow model, and let it do without some columns."""
    estimator = _load(source)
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
    inputs = ModelInputs(model.schema.reader, layout, {})
    has_errors = model.intervals is not None
    offered = answers_of(estimator).where(lambda answer: has_errors or answer.needs != "intervals")
    classification = task if isinstance(task, Classification) else None
    width = model.n_outputs if "offset" in inspect.signature(estimator.predict).parameters else 0
    return OpenModel(
        estimator, inputs, offered, classification, width, model.takes_offset, model.needs_offset
    )


def _is_graph(source: str) -> bool:
    path = Path(source)
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(14)
    # A graph starts with its IR version and then its producer's name.
    return start[4:] == b"softforest" or (path.suffix.lower() == ".onnx" and start[:2] != b"PK")


def _open_graph(path: str) -> OpenModel:
    with needs_extra("onnx"):
        from softforest_export.onnx_table import OnnxModel

    return _describe_graph(OnnxModel(path))


def _describe_graph(graph: "OnnxModel") -> OpenModel:
    layout = FileLayout.from_data(json.loads(graph.metadata.get(LAYOUT_KEY, "{}")))
    task = None
    if graph.classes is not None:
        task = Classification(classes=graph.classes, threshold=graph.threshold)
    inputs, needs = ModelInputs(graph.reader, layout, {}), graph.needs_offset
    width = int(graph.metadata.get("softforest.offset_width", 0))
    return OpenModel(graph, inputs, graph.answers, task, width, needs, needs)
