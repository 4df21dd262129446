"""Two boosters in a row as one estimator, so that ``predict`` cannot forget the offset."""

from copy import copy
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from prtree.base.nesting import as_part_of_ensemble
from prtree.base.scoring import ScoredClassifier, ScoredRegressor
from prtree.base.training import read_weights
from prtree.jit.arrays import Floats, Labels, Table, squeeze_outputs
from prtree.model.links import Link
from prtree.model.tasks.classification import (
    checked_threshold,
    choose_classes,
    find_classes,
    read_labels,
)
from prtree.table.reading import Source
from prtree.table.reading.source import without_index
from prtree.table.settings import ReadingSettings
from softforest.adoption.estimators import estimator_of
from softforest.adoption.matching import (
    are_placeholders,
    column_names,
    find_columns,
    renamed,
    take_columns,
)
from softforest.adoption.original import (
    CannotAdoptError,
    own_predictions,
)
from softforest.estimators.boosters import SoftBooster
from softforest.offset.class_order import find_class_order, to_own_order, to_sorted_order
from softforest.offset.joining import FittedBooster, join_boosters
from softforest.offset.libraries import clone_booster, library_of


class _OffsetPair(BaseEstimator):
    # None leaves things as they come, which is also what a pickle of release 0.1 did.
    _first_columns: list[int] | None = None
    _first_order: list[int] | None = None
    _second_order: list[int] | None = None
    _joined: Any = None
    _threshold: float | None = None
    _why_not_joined = "an earlier release fitted it. Fit it again"

    def __init__(self, first: Any, second: Any) -> None:
        self.first = first
        self.second = second

    def __sklearn_clone__(self) -> Self:
        empty = copy(self)
        empty.first = empty.second = None
        twin = BaseEstimator.__sklearn_clone__(empty)
        twin.first, twin.second = clone_booster(self.first), clone_booster(self.second)
        return twin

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
        first = self.first.estimator if frozen else clone_booster(self.first)
        second = clone_booster(self.second)
        ours = self._check_boosters(first, second)
        frozen_names = tuple(library_of(first).column_names(first)) if frozen else ()
        X = without_index(X, frozen_names)
        source, names, first_columns = Source(X), column_names(X), None
        if frozen:
            first_columns = find_columns(X, frozen_names)
            if are_placeholders(names) and not are_placeholders(frozen_names):
                names = frozen_names if first_columns is None else names
        first_X = _columns_of(first, X, first_columns) if frozen else X

        fitted: dict[str, Any] = {}
        weight = read_weights(sample_weight, source.n_rows)
        first_y = second_y = y
        first_order = second_order = None
        if is_classifier(self):
            labels = read_labels(y, source.n_rows)
            fitted["classes_"] = classes = find_classes(labels)
            first_y, second_y = (_labels_for(model, labels, classes) for model in (first, second))
            first_order = _class_order(first, classes, frozen)
            second_order = _class_order(second, classes, frozen=False)

        with as_part_of_ensemble():
            if not frozen:
                first.fit(X, first_y, sample_weight=sample_weight)
            raw = to_sorted_order(library_of(first).raw(first, first_X), first_order)
            offset = {library_of(second).offset_argument: to_own_order(raw, second_order)}
            second.fit(X, second_y, sample_weight=sample_weight, **offset)
        link = ours.model_.link
        _check_link(first, link, first_X)
        _check_link(second, link, X)
        adds_base = library_of(second).raw_on_offset is None
        boosters = [
            FittedBooster(first, first_columns, first_order),
            FittedBooster(second, None, second_order, adds_base),
        ]
        try:
            model = join_boosters(boosters, X, fitted.get("classes_"), weight)
        except (ValueError, ImportError) as error:
            fitted |= {"_joined": None, "_why_not_joined": str(error).rstrip(".")}
        else:
            name = f"{type(self).__name__}({type(first).__name__}, {type(second).__name__})"
            fitted["_joined"] = joined = estimator_of(model, name, ours.loss_name_)
            joined.n_jobs = ours.n_jobs
        self.__dict__.update(fitted, first_=first, second_=second, link_=link, _threshold=None)
        self.n_features_in_, self._names = source.n_columns, names
        self._first_columns = first_columns
        self._first_order, self._second_order = first_order, second_order
        return self

    def as_one_model(self) -> Any:
        """Return the one estimator that predicts for both. It is what is saved, exported or logged.

        Returns
        -------
        AdoptedRegressor or AdoptedClassifier

        Raises
        ------
        ValueError
            If our trees cannot hold the two. The pair then predicts with each in turn.
        """
        check_is_fitted(self)
        if self._joined is None:
            raise CannotAdoptError(
                f"This {type(self).__name__} cannot become one model: {self._why_not_joined}. As "
                "it is, pickle it, log make_pipeline(pair), or export the two parts separately."
            )
        return self._joined

    def _check_boosters(self, first: Any, second: Any) -> SoftBooster:
        """Refuse boosters that make no pair, and return one that is ours."""
        for model in (first, second):
            library_of(model)
        ours = [model for model in (first, second) if isinstance(model, SoftBooster)]
        if not ours:
            raise ValueError("One of first and second must be a softforest booster.")
        if any(ReadingSettings.of(model).has_offset for model in ours):
            raise ValueError(
                "The other booster would take an offset_column or exposure_column for a feature. "
                "Chain the two yourself, by passing the first one's raw predictions as an offset."
            )
        if (
            isinstance(first, SoftBooster)
            and hasattr(first, "model_")
            and first.model_.takes_offset
        ):
            raise ValueError("first was fitted with an offset, which a pair would drop. Refit it.")
        if any(hasattr(model, "predict_proba") != is_classifier(self) for model in (first, second)):
            kind = "classifiers" if is_classifier(self) else "regressors"
            raise ValueError(f"{type(self).__name__} needs two {kind}.")
        return ours[0]

    def _predict(self, X: Table) -> Floats:
        check_is_fitted(self)
        X = without_index(X, self._names or ())
        columns = find_columns(X, self._names or ())
        n_columns = Source(X).n_columns
        if n_columns != self.n_features_in_:
            raise ValueError(
                f"X has {n_columns} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Pass the training columns."
            )
        X = renamed(take_columns(X, columns), self._names or ())
        if self._joined is not None:
            return _as_columns(own_predictions(self._joined)(X))
        first_X = _columns_of(self.first_, X, self._first_columns)
        raw = library_of(self.first_).raw(self.first_, first_X)
        offset = to_own_order(to_sorted_order(raw, self._first_order), self._second_order)
        library = library_of(self.second_)
        if library.raw_on_offset is None:
            raw = offset + library.raw(self.second_, X)
        else:
            raw = library.raw_on_offset(self.second_, X, offset)
        return self.link_(_as_columns(to_sorted_order(raw, self._second_order)))


class OffsetRegressor(ScoredRegressor, _OffsetPair):
    """One booster that continues from another: ours, and LightGBM's, XGBoost's or CatBoost's.

    Boosting [1]_ can start from any prediction, so the two add up to one model.

    Parameters
    ----------
    first : regressor
        Wrap it in ``sklearn.frozen.FrozenEstimator`` to continue from a model already fitted.
    second : regressor
        Starts from the raw predictions of ``first``. Their losses must have the same link.

    Attributes
    ----------
    first_, second_ : the fitted boosters

    References
    ----------
    .. [1] J. H. Friedman (2001). Greedy function approximation: a gradient boosting machine.
       Annals of Statistics 29, 1189-1232.

    Examples
    --------
    >>> from lightgbm import LGBMRegressor
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> first = LGBMRegressor(n_estimators=5, verbose=-1)
    >>> pair = OffsetRegressor(first, SoftBoostRegressor(random_state=0)).fit(X, y)
    >>> pair.score(X, y) > pair.first_.score(X, y)
    True
    """

    @property
    def _target_names(self) -> tuple[str, ...]:
        ours = self.second_ if isinstance(self.second_, SoftBooster) else self.first_
        return ours.model_.task.target_names

    def predict(self, X: Table) -> Floats:
        """Predict from the sum of the two, shape (rows,) or (rows, targets)."""
        return squeeze_outputs(self._predict(X))


class OffsetClassifier(ScoredClassifier, _OffsetPair):
    """One boosted classifier that continues from another.

    The second is boosted [1]_ from the first's logits. The rest is as in ``OffsetRegressor``.

    References
    ----------
    .. [1] J. H. Friedman (2001). Greedy function approximation: a gradient boosting machine.
       Annals of Statistics 29, 1189-1232.

    Examples
    --------
    >>> from lightgbm import LGBMClassifier
    >>> from sklearn.datasets import load_breast_cancer
    >>> from softforest import SoftBoostClassifier
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> first = LGBMClassifier(n_estimators=5, verbose=-1)
    >>> pair = OffsetClassifier(first, SoftBoostClassifier(n_estimators=20)).fit(X, y)
    >>> pair.predict_proba(X).shape
    (569, 2)
    """

    classes_: Labels

    def predict_proba(self, X: Table) -> Floats:
        """Predict probabilities from the sum of the two, shape (rows, classes)."""
        return self._predict(X)

    def predict(self, X: Table) -> Labels:
        """Predict labels, shape (rows,)."""
        chosen = choose_classes(self._predict(X), self._threshold)
        return self.classes_[chosen]

    def with_threshold(self, threshold: float | None) -> Self:
        """Return a fitted copy that predicts the second class at or above this probability."""
        check_is_fitted(self)
        changed = copy(self)
        changed._threshold = checked_threshold(threshold, len(self.classes_))
        changed._joined = self._joined and self._joined.with_threshold(threshold)
        return changed


def _columns_of(model: Any, X: Table, positions: list[int] | None) -> Table:
    """Return a fitted model's columns, under its own names."""
    return renamed(take_columns(X, positions), library_of(model).column_names(model))


def _labels_for(model: Any, labels: Labels, classes: Labels) -> Labels:
    """Return the user's labels, by which class weights are keyed, if the model can take them."""
    plain = classes.dtype.kind in "biuf" or isinstance(classes[0], str)
    if isinstance(model, SoftBooster) or (plain and library_of(model).takes_labels(model)):
        return labels
    return classes.searchsorted(labels)


def _class_order(model: Any, classes: Labels, frozen: bool) -> list[int] | None:
    if frozen:
        return find_class_order(model.classes_, classes, "The frozen model")
    own = library_of(model).class_order(model)
    return find_class_order(own, classes, f"The {type(model).__name__}") if own else None


def _as_columns(values: Any) -> Floats:
    values = np.asarray(values, dtype=np.float64)
    return values[:, None] if values.ndim == 1 else values


def _check_link(model: Any, link: Link, X: Table) -> None:
    """Refuse a model whose raw output is on another scale, such as a log count."""
    rows = X.iloc[:100] if hasattr(X, "iloc") else X[:100]
    is_ours = isinstance(model, SoftBooster)
    own = (
        model.model_.predict(rows, offset=0)
        if is_ours
        else _as_columns(own_predictions(model)(rows))
    )
    with np.errstate(over="ignore"):
        linked = link(_as_columns(library_of(model).raw(model, rows)))
    if own.shape != linked.shape or not np.allclose(own, linked, rtol=1e-4, atol=1e-6):
        raise ValueError(
            f"The {type(model).__name__}'s loss does not use the {link.name} link, so the two raw "
            "outputs cannot be added. Give both boosters the same kind of loss."
        )
