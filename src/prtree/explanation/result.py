"""What ``explain`` returns, which shap accepts as a ``shap.Explanation``."""

import datetime as dt
import sys
from typing import Any

import numpy as np

from prtree.jit.arrays import Floats, Labels
from prtree.table.column import UNSEEN, Column
from prtree.table.reading.dates import EPOCH
from prtree.table.reading.local_time import NO_ZONE, ZONED_YEARS, time_zone


class Explanation:
    """Shapley values. Pass it, or a slice of it, to any of ``shap.plots``.

    Indexing, and methods such as ``abs`` and ``mean``, are those of ``shap.Explanation`` and need
    shap. The attributes do not.

    Attributes
    ----------
    values : ndarray of shape (rows, columns) or (rows, columns, outputs)
        A row's values and its base value add up to its raw prediction.
    base_values : ndarray of shape (rows,) or (rows, outputs)
        The raw prediction when nothing is known. It is the same for every row.
    data : ndarray of shape (rows, columns)
        The cells as numbers: a category is its position, and a missing value is NaN.
    feature_names : list of str
        The columns, in training order.
    output_names : list of str or None
        The classes or targets, where there are several outputs.
    """

    def __init__(
        self,
        values: Floats,
        base_values: Floats,
        data: Floats,
        columns: tuple[Column, ...],
        output_names: list[str] | None,
    ) -> None:
        self.values, self.base_values, self.data = values, base_values, data
        self.feature_names = [column.name for column in columns]
        self.output_names = output_names
        self._columns = columns

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of ``values``."""
        return self.values.shape

    @property
    def display_data(self) -> Labels | None:
        """``data`` with its categories and dates spelled out, or None if it has neither."""
        if not any(column.is_categorical or column.kind == "datetime" for column in self._columns):
            return None
        shown = self.data.astype(object)
        for at, column in enumerate(self._columns):
            shown[:, at] = [display_value(column, cell) for cell in self.data[:, at]]
        return shown

    def to_shap(self) -> Any:
        """Return the same as a real ``shap.Explanation``."""
        try:
            import shap
        except ModuleNotFoundError as error:
            raise ImportError(
                "Slicing or converting an explanation needs shap: run pip install shap. "
                "Without it, index the arrays, as in explanation.values[0].",
                name=error.name,
            ) from error
        return shap.Explanation(
            self.values,
            base_values=self.base_values,
            data=self.data,
            display_data=self.display_data,
            feature_names=self.feature_names,
            output_names=self.output_names,
        )

    # shap's plots insist on isinstance(…, shap.Explanation), which also consults __class__. So
    # once the user has imported shap, this object is a proxy for to_shap().
    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return getattr(sys.modules.get("shap"), "Explanation", Explanation)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self.__class__ is Explanation:
            raise AttributeError(f"'Explanation' object has no attribute {name!r}")
        return getattr(self.to_shap(), name)

    def __getitem__(self, key: Any) -> Any:
        return self.to_shap()[key]

    def __len__(self) -> int:
        return len(self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = self.values, self.base_values, self.data
        return Explanation, (*arrays, self._columns, self.output_names)

    def __repr__(self) -> str:
        return f"Explanation(values of shape {self.shape}, columns={self.feature_names})"


def display_value(column: Column, cell: float) -> Any:
    """Return a cell as a person would write it: a category, an ISO date, or else the number."""
    if np.isnan(cell):
        return cell
    if column.is_categorical:
        return np.nan if cell == UNSEEN else column.categories[int(cell)]
    if column.kind == "datetime":
        if column.notation.zone in ("", NO_ZONE) or not ZONED_YEARS[0] < cell < ZONED_YEARS[1]:
            return str(np.datetime64(int(cell), "s")).replace("T", " ").removesuffix(" 00:00:00")
        moment = EPOCH + dt.timedelta(seconds=round(cell))
        return moment.astimezone(time_zone(column.notation.zone)).isoformat(" ")
    return cell
