"""Two boosters in a row as one estimator, so that ``predict`` cannot forget the offset."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prtree.base.nesting import as_part_of_ensemble
from prtree.base.training import find_classes, read_labels
from prtree.jit.arrays import Floats, Labels, Table, squeeze_outputs
from prtree.model.links import Link
from prtree.table.source import Source
from softforest.boosting.booster import SoftBooster
from softforest.offset.libraries import library_of


class _OffsetPair(BaseEstimator):
    def __init__(self, first: Any, second: Any) -> None:
        self.first = first
        self.second = second

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Table, y: Any, sample_weight: Any = None) -> Self:
        """Fit ``first`` unless it is frozen, then ``second`` from its raw predictions.

        Parameters
        ----------
        X : table of shape (rows, columns)
            In a form that both boosters take.
        y : array-like of shape (rows,)
        sample_weight : array-like of shape (rows,), optional

        Returns
        -------
        self
        """
        frozen = isinstance(self.first, FrozenEstimator)
        first, second = self.first.estimator if frozen else clone(self.first), clone(self.second)
        libraries = library_of(first), library_of(second)
        ours = [model for model in (first, second) if isinstance(model, SoftBooster)]
        if not ours:
            raise ValueError("One of first and second must be a softforest booster.")
        if any(hasattr(model, "predict_proba") != is_classifier(self) for model in (first, second)):
            kind = "classifiers" if is_classifier(self) else "regressors"
            raise ValueError(f"{type(self).__name__} needs two {kind}.")
        source, fitted = Source(X), {}
        if is_classifier(self):
            labels = read_labels(y, source.n_rows)
            fitted["classes_"] = classes = find_classes(labels)
            y = classes.searchsorted(labels)  # XGBoost takes no other labels.
            if frozen and list(first.classes_) not in (list(classes), list(range(len(classes)))):
                raise ValueError(
                    f"The frozen model knows the classes {list(first.classes_)}, but y has "
                    f"{list(classes)}. Fit both on the same classes."
                )
        with as_part_of_ensemble():
            if not frozen:
                first.fit(X, y, sample_weight=sample_weight)
            offset = {libraries[1].offset_argument: libraries[0].raw(first, X)}
            second.fit(X, y, sample_weight=sample_weight, **offset)
        link = ours[0].model_.link
        for model in (first, second):
            _check_link(model, link, X)
        self.__dict__.update(fitted, first_=first, second_=second, link_=link)
        self.n_features_in_, self._names = source.n_columns, source.names
        return self

    def _predict(self, X: Table) -> Floats:
        check_is_fitted(self)
        names = Source(X).names
        if names and self._names and names != self._names:
            raise ValueError(
                "X's columns differ from training's in name or order, and the other library reads "
                "them by position. Select the training columns in their order."
            )
        offset = library_of(self.first_).raw(self.first_, X)
        raw = library_of(self.second_).raw_on_offset(self.second_, X, offset)
        return self.link_(_as_columns(raw))


class OffsetRegressor(RegressorMixin, _OffsetPair):
    """One booster that continues from another: ours, and LightGBM's, XGBoost's or CatBoost's.

    Parameters
    ----------
    first : regressor
        Wrap it in ``sklearn.frozen.FrozenEstimator`` to continue from a model already fitted.
    second : regressor
        Starts from the raw predictions of ``first``. Their losses must have the same link.

    Attributes
    ----------
    first_, second_ : the fitted boosters
    """

    def predict(self, X: Table) -> Floats:
        """Predict from the sum of the two, shape (rows,) or (rows, targets)."""
        return squeeze_outputs(self._predict(X))


class OffsetClassifier(ClassifierMixin, _OffsetPair):
    """One boosted classifier that continues from another. See ``OffsetRegressor``."""

    classes_: Labels

    def predict_proba(self, X: Table) -> Floats:
        """Predict probabilities from the sum of the two, shape (rows, classes)."""
        return self._predict(X)

    def predict(self, X: Table) -> Labels:
        """Predict the most probable label, shape (rows,)."""
        best = self._predict(X).argmax(axis=1)
        return self.classes_[best]


def _as_columns(values: Any) -> Floats:
    values = np.asarray(values, dtype=np.float64)
    return values[:, None] if values.ndim == 1 else values


def _check_link(model: Any, link: Link, X: Table) -> None:
    """Refuse a model whose raw output is on another scale, such as a log count."""
    rows = X.iloc[:100] if hasattr(X, "iloc") else X[:100]
    own = _as_columns(getattr(model, "predict_proba", model.predict)(rows))
    with np.errstate(over="ignore"):
        linked = link(_as_columns(library_of(model).raw(model, rows)))
    if own.shape != linked.shape or not np.allclose(own, linked, rtol=1e-4, atol=1e-6):
        raise ValueError(
            f"The {type(model).__name__}'s loss does not use the {link.name} link, so the two raw "
            "outputs cannot be added. Give both boosters the same kind of loss."
        )
