"""What the estimators and the imputer share: a ``model_`` that reads tables, and its state."""

import inspect
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from prtree.base.counterparts import counterpart_advice, naming_counterparts
from prtree.base.parameters import READING_RULES, check_value
from prtree.base.state import attributes_from_state, attributes_to_state
from prtree.checks.summary import ColumnCheck, check_table
from prtree.jit.arrays import Labels, Table
from prtree.model.invariants import State
from prtree.table.schema import Schema


class TableEstimator(BaseEstimator):
    """An estimator whose ``fit`` ends in one immutable ``model_``, which has a ``schema``."""

    model_: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in {"__init__", "fit"}.intersection(vars(cls)):
            if inspect.isfunction(method := vars(cls)[name]):
                setattr(cls, name, naming_counterparts(method))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return attributes_to_state(type(self), dict(super().__getstate__()), self._model_to_state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(attributes_from_state(type(self), state, self._model_from_state))

    def _model_to_state(self, model: Any) -> State:
        raise NotImplementedError

    def _model_from_state(self, state: State, attributes: State) -> Any:
        """Rebuild the model, or raise a ValueError if it is invalid or the attributes misfit."""
        raise NotImplementedError

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``on_unreadable`` takes effect at once, the others at the next fit."""
        known = self.get_params(deep=False)
        if advice := counterpart_advice(type(self), [name for name in params if name not in known]):
            raise ValueError(advice)
        if "on_unreadable" in params and self.__sklearn_is_fitted__():
            check_value("on_unreadable", params["on_unreadable"], READING_RULES["on_unreadable"])
            schema = replace(self.model_.schema, on_unreadable=params["on_unreadable"])
            self.model_ = replace(self.model_, schema=schema)
        return super().set_params(**params)

    @property
    def n_features_in_(self) -> int:
        """The number of columns seen in training."""
        return len(self._schema.columns)

    @property
    def feature_names_in_(self) -> Labels:
        """The columns' names, if the training table had them."""
        if not (self._schema.named and self._schema.string_names):
            raise AttributeError("The training table had no column names that are all strings.")
        return np.array(self._schema.names, dtype=object)

    def check_input(self, X: Table) -> list[ColumnCheck]:
        """Compare each column of a table with training, and say whether it looks broken.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        list of dict
            One for each training column, ready for ``pd.DataFrame``. ``column`` is its name.
            ``gaps`` (missing values), ``unknown`` (categories) and ``out_of_range`` are shares of
            its cells, each beside its ``training_`` counterpart. ``psi`` is its population
            stability index. ``status`` is "ok", "note", "degraded" or "broken", ``problem`` is
            true for the last two, and ``verdict`` says why in words. The list prints as a table.
        """
        validation = (getattr(self, name, None) for name in ("validated_on_", "time_column_"))
        return check_table(self._schema, X, *validation)

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    @property
    def _schema(self) -> Schema:
        self._require_fit()
        return self.model_.schema
