"""What all five estimators share: a fitted ``model_`` and predicting from it."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from prtree.base.inspection import InspectionMixin
from prtree.base.parameters import Rule
from prtree.base.state import StateMixin
from prtree.jit.arrays import Floats, Labels, Table, squeeze_outputs
from prtree.model import Model


class ModelEstimator(StateMixin, InspectionMixin, BaseEstimator):
    """An estimator whose ``fit`` ends in one ``Model``.

    Every other fitted attribute is plain data (numbers, strings, arrays, and lists, tuples and
    dicts of those), so that it is saved with the model.
    """

    model_: Model
    _parameter_rules: ClassVar[dict[str, Rule]]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    @property
    def n_features_in_(self) -> int:
        """The number of columns seen in training."""
        return len(self._model.schema.columns)

    @property
    def feature_names_in_(self) -> Labels:
        """The columns' names, if the training table had them."""
        if not self._model.schema.named:
            raise AttributeError("The training table had no column names.")
        return np.array(self._model.schema.names, dtype=object)

    def membership(self, X: Table) -> Floats:
        """Return Ψ*: each row's share in each leaf.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        ndarray of shape (rows, leaves)
            Tree after tree. Each tree's shares add up to 1.
        """
        return self._model.membership(X)

    @property
    def _model(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self.model_

    def _predict(self, X: Table) -> Floats:
        return self._model.predict(X, getattr(self, "n_jobs", 1))

    def _replace_fit(self, **attributes: Any) -> None:
        """Swap in the results of a fit at once, so that a failed one leaves the last one whole."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        self.__dict__.update(attributes)


class ModelRegressor(RegressorMixin, ModelEstimator):
    """A regressor of one or several targets."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: Table) -> Floats:
        """Predict the target.

        Parameters
        ----------
        X : table of shape (rows, columns)
            Any cell may be missing. Named columns may come in any order.

        Returns
        -------
        ndarray of shape (rows,) or (rows, targets)
        """
        return squeeze_outputs(self._predict(X))


class ModelClassifier(ClassifierMixin, ModelEstimator):
    """A binary or multiclass classifier."""

    @property
    def classes_(self) -> Labels:
        """The labels, sorted."""
        classes = self._model.classes
        assert classes is not None
        return classes

    def predict_proba(self, X: Table) -> Floats:
        """Predict each class's probability.

        Parameters
        ----------
        X : table of shape (rows, columns)
            Any cell may be missing. Named columns may come in any order.

        Returns
        -------
        ndarray of shape (rows, classes)
            In the order of ``classes_``.
        """
        return self._predict(X)

    def predict(self, X: Table) -> Labels:
        """Predict the most probable label.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        ndarray of shape (rows,)
        """
        best = self._predict(X).argmax(axis=1)
        return self.classes_[best]
