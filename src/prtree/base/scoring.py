"""scikit-learn's ``score``, for every kind of target that ``fit`` takes."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score

from prtree.base.training import read_weights
from prtree.jit.arrays import Floats, Labels, Table
from prtree.model.tasks.classification import read_labels
from prtree.model.tasks.regression import in_training_order, read_targets


class ScoredRegressor(RegressorMixin):
    """A regressor whose score is R²."""

    def score(self, X: Table, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions, averaged over the targets."""
        return self._score(self.predict(X), y, sample_weight)

    def _score(self, predicted: Floats, y: Any, sample_weight: Any) -> float:
        targets = in_training_order(read_targets(y, len(predicted)), y, self._target_names)
        weight = read_weights(sample_weight, len(targets))
        return float(r2_score(targets, predicted, sample_weight=weight))


class ScoredClassifier(ClassifierMixin):
    """A classifier whose score is its accuracy."""

    def score(self, X: Table, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the rows whose label is predicted."""
        return self._score(self.predict(X), y, sample_weight)

    def _score(self, predicted: Labels, y: Any, sample_weight: Any) -> float:
        labels = read_labels(y, len(predicted))
        if isinstance(labels[0], str) != isinstance(predicted[0], str):
            raise ValueError(
                f"y holds labels such as {labels[:1].tolist()[0]!r}, but the classes are such as "
                f"{predicted[:1].tolist()[0]!r}. Pass labels of the type that fit was given."
            )
        weight = read_weights(sample_weight, len(labels))
        return float(np.average(labels == predicted, weights=weight))
