"""The ``python_function`` flavor. Lean models carry this file."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prtree.answers import COMPLETIONS, REASONS, RISKS, Answers
from prtree.table.reading import ColumnReader, TableReader
from prtree.table.reading.words import exact_number
from softforest_export.mlflow.attachment import AttachedModel
from softforest_export.mlflow.tables import named_frame, refusal, request_kinds

_DECADE = 3652.5 * 86400


def with_offset_columns(reader: TableReader, width: int) -> TableReader:
    """Add the columns in which a request sends an offset of shape (rows, ``width``)."""
    names = ["offset"] if width == 1 else [f"offset_{output}" for output in range(width)]
    while not set(reader.names).isdisjoint(names):
        names = [f"_{name}" for name in names]
    added = (ColumnReader(name, role="offset") for name in names)
    return replace(reader, columns=(*reader.columns, *added))


class ServedModel(AttachedModel):
    """An estimator, or an ONNX graph with the same methods, as MLflow calls it."""

    default_method = "predict"

    def __init__(
        self, predictor: Any, reader: TableReader, answers: Answers, offset_width: int = 0
    ) -> None:
        self.reader = with_offset_columns(reader, offset_width)
        self._predictor, self._answers = predictor, answers
        self._kinds = request_kinds(self.reader)
        self._offsets = TableReader(self.reader.columns[len(reader.columns) :], named=True)

    def get_raw_model(self) -> Any:
        """Return the estimator, Pipeline or ONNX model."""
        return self._predictor

    def answer(self, data: Any, params: dict[str, Any]) -> Any:
        """Call the method that ``params["predict_method"]`` names, or else the default one."""
        method = params.get("predict_method", self.default_method)
        if (answer := self._answers.by_name.get(str(method))) is None:
            offered, advice = list(self._answers.by_name), ""
            for each in self._answers.lacking:
                if each.name == method and (each.needs == "trees" or each.parameter == "times"):
                    also = "" if each.needs else ", or with onnx_options={'times': [...]}"
                    advice = f" This lean model has no {method}: log it with lean=False{also}."
            raise refusal(f"predict_method is {method!r}, but this model offers {offered}.{advice}")
        if answer == RISKS and len(params.get("times", ())):
            raise refusal(
                "predict gives a risk score, and takes no times. Set predict_method to "
                "'predict_survival_function', or send no times."
            )
        arguments = [params.get(answer.parameter, answer.default)] if answer.parameter else []
        try:
            table, options = self._table(data), {}
            if width := len(self._offsets.columns):
                table, offsets = table.iloc[:, :-width], table.iloc[:, -width:]
                options = {} if answer.needs == "trees" else {"offset": self._offset(offsets)}
            result = getattr(self._predictor, method)(table, *arguments, **options)
        except (TypeError, ValueError) as error:
            raise refusal(str(error)) from error
        if answer == COMPLETIONS:
            return pd.DataFrame({name: _with_durations_as_text(result[name]) for name in result})
        if answer != REASONS:
            return result
        values = result.values
        return pd.DataFrame(values, columns=result.feature_names) if values.ndim == 2 else values

    def _offset(self, columns: pd.DataFrame) -> np.ndarray:
        """Return the offset (rows, outputs) that a request holds."""
        names = list(self._offsets.names)
        if columns.isna().all(axis=None) and len(columns):
            raise ValueError(
                f"This model was fitted with an offset. Send each row's in the columns {names}, "
                "or fit it with offset_column."
            )
        return self._offsets.cells(columns.set_axis(names, axis=1))

    def _table(self, data: Any) -> Any:
        names = list(self._kinds)
        frame = self._with_times_read(named_frame(data, names, names, self.reader)[names])
        return frame if self.reader.named else frame.set_axis(range(len(names)), axis=1)

    def _with_times_read(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Refuse an ambiguous number as a time: pandas writes milliseconds, and we read seconds."""
        frame = frame.copy(deep=False)
        for column in self.reader.columns:
            kind = self._kinds.get(column.name) if column.name in frame else None
            if kind == "datetime":
                _refuse_numbers_as_dates(frame[column.name], column)
            elif kind == "duration":
                frame[column.name] = _durations(frame[column.name], column)
        return frame


def _refuse_numbers_as_dates(cells: pd.Series, column: ColumnReader) -> None:
    """Accept seconds only near the training dates, and not near 1970, where the unit is unclear."""
    early, late = column.span or (0, 0)
    for cell in cells.dropna():
        if not (isinstance(cell, Real) or (_is_numeral(cell) and len(cell) > len("YYYYMMDD"))):
            continue
        are_seconds = early > _DECADE and early / 2 < float(cell) < late + 10 * _DECADE
        if not (are_seconds or column.notation.is_gap_code(str(cell))):
            raise refusal(
                f"Column {cells.name!r} holds the number {cell}, where the model expects a date. "
                "Send ISO text, such as '2024-05-17T09:30:00': to_json(date_format='iso') does."
            )


def _durations(cells: pd.Series, column: ColumnReader) -> pd.Series:
    advice = "Send ISO text, such as 'P1DT2H30M': to_json(date_format='iso') does."
    for cell in cells.dropna():
        if (isinstance(cell, Real) and not isinstance(cell, np.timedelta64)) or _is_numeral(cell):
            raise refusal(
                f"Column {cells.name!r} holds the number {cell}, where the model expects a "
                f"duration. {advice}"
            )
    if column.notation.is_text:  # The reader knows spellings that pandas does not.
        return cells
    try:
        return pd.to_timedelta(cells)
    except (TypeError, ValueError) as error:
        raise refusal(f"Column {cells.name!r} must hold durations ({error}). {advice}") from error


def _with_durations_as_text(cells: pd.Series) -> pd.Series:
    """MLflow cannot write a duration in JSON."""
    if cells.dtype.kind != "m":
        return cells
    return cells.map(pd.Timedelta.isoformat, na_action="ignore")


def _is_numeral(cell: Any) -> bool:
    return isinstance(cell, str) and exact_number(cell.strip()) is not None
