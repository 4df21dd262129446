"""Following each input of a Pipeline's last step back to its column in the raw table."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import preprocessing
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline

from softforest.adoption.original import CannotAdoptError

ADOPT_THE_LAST_STEP = (
    "Adopt the last step alone, with from_model(pipeline[-1], pipeline[:-1].transform(X))"
)
#: Each maps a column by a rising function, so a threshold on its output is one on its input.
_SCALERS = (
    *(preprocessing.StandardScaler, preprocessing.MinMaxScaler),
    *(preprocessing.MaxAbsScaler, preprocessing.RobustScaler),
)


class Output(NamedTuple):
    """A column that a step gives."""

    source: int  # the one raw column that it depends on
    is_raw: bool = True  # whether a present value is still the raw one
    is_quantity: bool = True  # whether it rises with that value, unlike a code or an indicator


class Tracer:
    """Walks the steps, and collects what they know of the raw columns."""

    def __init__(self) -> None:
        self.categories: dict[int, list[Any]] = {}
        self.gap_codes: dict[int, float] = {}

    def outputs_of(self, step: Any, inputs: list[Output]) -> list[Output]:
        """Return what a fitted step gives. A subclass may do anything, and so is refused."""
        kind = type(step)
        is_identity = kind is preprocessing.FunctionTransformer and step.func is None
        if is_identity or step in (None, "passthrough"):
            return inputs
        if kind is FrozenEstimator:
            return self.outputs_of(step.estimator, inputs)
        if kind is Pipeline:
            for _, inner in step.steps:
                inputs = self.outputs_of(inner, inputs)
            return inputs
        if kind is ColumnTransformer:
            return self._of_parts(step, inputs)
        if kind is SimpleImputer:
            return self._of_imputer(step, inputs)
        if kind in _SCALERS:
            return _changed(inputs)
        if kind not in (preprocessing.OneHotEncoder, preprocessing.OrdinalEncoder):
            raise CannotAdoptError(
                f"its step {kind.__name__} cannot be folded into the trees. {ADOPT_THE_LAST_STEP}"
            )
        for given, labels in zip(inputs, step.categories_, strict=True):
            self.add_categories(given, labels)
        widths = _one_hot_widths(step) if kind is preprocessing.OneHotEncoder else 1
        return _coded([inputs[at] for at in np.repeat(range(len(inputs)), widths)])

    def add_categories(self, given: Output, labels: Sequence[Any]) -> None:
        """Note that a step reads one of its inputs as these categories."""
        if given.is_raw:
            self.categories.setdefault(given.source, []).extend(labels)
        elif given.source not in self.categories:
            raise CannotAdoptError("it reads a number as a category after transforming it")

    def add_gap_code(self, given: Output, code: Any) -> None:
        """Note what a step takes for missing in one of its inputs, if that is a number."""
        is_code = given.is_raw and isinstance(code, Real) and code == code
        if is_code and self.gap_codes.setdefault(given.source, float(code)) != code:
            raise CannotAdoptError(
                f"it reads one column with two codes for a missing value, {code:g} and "
                f"{self.gap_codes[given.source]:g}. {ADOPT_THE_LAST_STEP}"
            )

    def _of_parts(self, step: Any, inputs: list[Output]) -> list[Output]:
        outputs = []
        for name, part, positions in parts_of(step):
            of_part = self.outputs_of(part, [inputs[at] for at in positions])
            outputs += _changed(of_part) if name in (step.transformer_weights or ()) else of_part
        return outputs

    def _of_imputer(self, step: Any, inputs: list[Output]) -> list[Output]:
        for given in inputs:
            self.add_gap_code(given, step.missing_values)
        # A column that was empty in training has no statistic, and is dropped.
        kept = np.flatnonzero(~pd.isna(step.statistics_) | step.keep_empty_features)
        marked = step.indicator_.features_ if step.add_indicator else ()
        return [inputs[at] for at in kept] + _coded([inputs[at] for at in marked])


def parts_of(step: ColumnTransformer) -> Iterator[tuple[str, BaseEstimator, list[int]]]:
    """Yield the name of each fitted part that reads something, the part, and its columns."""
    positions = pd.Series(range(step.n_features_in_), getattr(step, "feature_names_in_", None))
    for name, part, columns in step.transformers_:
        is_slice = isinstance(columns, slice)
        keys = [columns.start, columns.stop] if is_slice else np.ravel(columns)
        if part != "drop" and len(keys):
            by = positions.loc if any(isinstance(key, str) for key in keys) else positions.iloc
            yield name, part, by[columns if is_slice else keys].tolist()


def _changed(inputs: list[Output]) -> list[Output]:
    return [given._replace(is_raw=False) for given in inputs]


def _coded(inputs: list[Output]) -> list[Output]:
    return [Output(given.source, is_raw=False, is_quantity=False) for given in inputs]


def _one_hot_widths(encoder: Any) -> list[int]:
    """Return the number of outputs for each input. Infrequent categories share one."""
    nothing = [None] * len(encoder.categories_)
    infrequent = getattr(encoder, "infrequent_categories_", nothing)
    dropped = nothing if encoder.drop_idx_ is None else encoder.drop_idx_
    return [
        len(labels) - (0 if rare is None else len(rare) - 1) - (drop is not None)
        for labels, rare, drop in zip(encoder.categories_, infrequent, dropped, strict=True)
    ]
