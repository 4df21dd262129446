"""The ``python_function`` flavor. Lean models carry this file."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from softforest_export.mlflow.attachment import AttachedModel
from softforest_export.mlflow.tables import named_frame, refusal

_METHODS = ("predict", "predict_proba", "predict_interval")


class ServedModel(AttachedModel):
    """An estimator, or an ONNX graph with the same methods, as MLflow calls it."""

    def __init__(self, predictor: Any, kinds: dict[str, str], named: bool) -> None:
        self._predictor, self._kinds, self._named = predictor, kinds, named

    def get_raw_model(self) -> Any:
        """Return what predicts."""
        return self._predictor

    def answer(self, data: Any, params: dict[str, Any]) -> np.ndarray:
        """Call the method that ``params["predict_method"]`` names, by default ``predict``."""
        method = params.get("predict_method", "predict")
        offered = [name for name in _METHODS if hasattr(self._predictor, name)]
        if method not in offered:
            raise refusal(f"predict_method is {method!r}, but this model offers {offered}.")
        options = {"coverage": params.get("coverage", 0.9)} if method == "predict_interval" else {}
        try:
            return getattr(self._predictor, method)(self._table(data), **options)
        except (TypeError, ValueError) as error:
            raise refusal(str(error)) from error

    def _table(self, data: Any) -> Any:
        names = list(self._kinds)
        frame = self._with_times_read(named_frame(data, names, self._kinds)[names])
        return frame if self._named else frame.set_axis(range(len(names)), axis=1)

    def _with_times_read(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Refuse a bare number for a time: pandas writes milliseconds, and we read seconds."""
        frame = frame.copy(deep=False)
        for name in frame.columns:
            if self._kinds[name] == "datetime":
                _refuse_numbers_as_dates(frame[name])
            elif self._kinds[name] == "duration":
                frame[name] = _durations(frame[name])
        return frame


def _refuse_numbers_as_dates(cells: pd.Series) -> None:
    for cell in cells.dropna():
        if isinstance(cell, Real) or (_is_numeral(cell) and len(cell) > len("YYYYMMDD")):
            raise refusal(
                f"Column {cells.name!r} holds the number {cell}, where the model expects a date. "
                "Send ISO text, such as '2024-05-17T09:30:00': to_json(date_format='iso') does."
            )


def _durations(cells: pd.Series) -> pd.Series:
    advice = "Send ISO text, such as 'P1DT2H30M': to_json(date_format='iso') does."
    for cell in cells.dropna():
        if (isinstance(cell, Real) and not isinstance(cell, np.timedelta64)) or _is_numeral(cell):
            raise refusal(
                f"Column {cells.name!r} holds the number {cell}, where the model expects a "
                f"duration. {advice}"
            )
    try:
        return pd.to_timedelta(cells)
    except (TypeError, ValueError) as error:
        raise refusal(f"Column {cells.name!r} must hold durations ({error}). {advice}") from error


def _is_numeral(cell: Any) -> bool:
    try:
        return isinstance(cell, str) and bool(np.isfinite(float(cell)))
    except ValueError:
        return False
