"""A scikit-learn scorer, applied to predictions that have already been made."""

import re
from typing import Any

import numpy as np
from sklearn import metrics
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import get_scorer, get_scorer_names

from prtree.base.parameters import NONE, Rule
from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Integers, Labels, squeeze_outputs
from prtree.model.links import Link
from prtree.model.tasks import Classification

SCORING = NONE | Rule(
    "a scorer, or one of sklearn.metrics.get_scorer_names()",
    lambda value: callable(value) or (isinstance(value, str) and value in get_scorer_names()),
)


class _Regressor(RegressorMixin, BaseEstimator):
    """Its ``X`` is the raw prediction (rows, outputs)."""

    def __init__(self, link: Link) -> None:
        self.link = link

    def predict(self, raw: Floats) -> Floats:
        return squeeze_outputs(self.link(raw))


class _Classifier(ClassifierMixin, BaseEstimator):
    def __init__(self, link: Link, classes: Labels) -> None:
        self.link, self.classes = link, classes
        self.classes_ = classes

    def decision_function(self, raw: Floats) -> Floats:
        return squeeze_outputs(raw)

    def predict_proba(self, raw: Floats) -> Floats:
        return self.link(raw)

    def predict(self, raw: Floats) -> Labels:
        return self.classes[self.link(raw).argmax(axis=1)]


def _may_name_labels(scoring: Any) -> bool:
    """Tell a user's own metric, or one with ``pos_label`` or ``labels``, from scikit-learn's."""
    # A scorer's repr is the only public view of its metric and its arguments.
    made = re.fullmatch(r"make_scorer\((\w+).*", repr(get_scorer(scoring)))
    return not (made and hasattr(metrics, made[1]) and "label" not in made[0])


class Scorer:
    """Scores the raw predictions of some rows of a table. Higher is better."""

    def __init__(self, scoring: Any, link: Link, data: TrainingSet, rows: Integers) -> None:
        self._scoring, self._scorer = scoring, get_scorer(scoring)
        self._estimator, truth = _Regressor(link), squeeze_outputs(data.targets)
        if isinstance(data.task, Classification):
            classes = data.task.classes
            are_grades = len(classes) > 2 and classes.dtype.kind in "iuf"
            if not are_grades and not _may_name_labels(scoring):
                classes = np.arange(len(classes))  # so that 1, the positive label, is the second
            self._estimator, truth = _Classifier(link, classes), classes[data.strata]
        self._truth, weight = truth[rows], data.weight[rows]
        self._weights = {"sample_weight": weight} if np.ptp(weight) else {}

    def __call__(self, raw: Floats) -> float:
        """Score ``raw`` (rows, outputs)."""
        try:
            score = float(self._scorer(self._estimator, raw, self._truth, **self._weights))
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"scoring={self._scoring!r} cannot score this fit ({error}). Choose one that suits "
                "the target, and wrap a metric of (y_true, y_pred) in sklearn.metrics.make_scorer."
            ) from error
        if np.isnan(score):
            raise ValueError(f"scoring={self._scoring!r} is NaN on the held-out rows. Use another.")
        return score
