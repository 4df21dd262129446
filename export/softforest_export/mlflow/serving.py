"""The ``python_function`` flavor. Lean models ship this file, so its imports are relative."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .tables import named_frame, refusal

_METHODS = ("predict", "predict_proba", "predict_interval")


class ServedModel:
    """An estimator, or an ONNX graph with the same methods, as MLflow calls it."""

    def __init__(self, predictor: Any, kinds: dict[str, str], named: bool) -> None:
        self._predictor, self._kinds, self._named = predictor, kinds, named

    def get_raw_model(self) -> Any:
        """Return what predicts."""
        return self._predictor

    def predict(self, data: Any, params: dict[str, Any] | None = None) -> np.ndarray:
        """Call the method that ``params["predict_method"]`` names, by default ``predict``."""
        params = params or {}
        method = params.get("predict_method", "predict")
        offered = [name for name in _METHODS if hasattr(self._predictor, name)]
        if method not in offered:
            raise refusal(f"predict_method is {method!r}, but this model offers {offered}.")
        names = list(self._kinds)
        frame = named_frame(data, names, self._kinds)[names]
        self._refuse_numbers_as_dates(frame)
        options = {"coverage": params.get("coverage", 0.9)} if method == "predict_interval" else {}
        try:
            return getattr(self._predictor, method)(
                frame if self._named else frame.set_axis(range(len(names)), axis=1), **options
            )
        except (TypeError, ValueError) as error:
            raise refusal(str(error)) from error

    def _refuse_numbers_as_dates(self, frame: pd.DataFrame) -> None:
        # pandas writes dates to JSON in milliseconds, which the model would take for seconds.
        for name in (name for name, kind in self._kinds.items() if kind == "datetime"):
            for cell in frame[name].dropna():
                if isinstance(cell, Real) or (isinstance(cell, str) and _is_timestamp(cell)):
                    raise refusal(
                        f"Column {name!r} holds the number {cell}, where the model expects a date. "
                        "Send ISO text, such as '2024-05-17T09:30:00'."
                    )


def _is_timestamp(text: str) -> bool:
    return text.isdigit() and len(text) > len("YYYYMMDD")
