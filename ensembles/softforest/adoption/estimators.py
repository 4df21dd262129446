"""The estimators that hold trees which we did not grow."""

from dataclasses import dataclass
from typing import Any, NoReturn, Self

from prtree.base.estimator import FitResult, ModelClassifier
from prtree.jit.arrays import Table
from prtree.model import Model
from prtree.model.tasks import Task
from prtree.model.tasks.classification import checked_threshold
from softforest.estimators.intervals import IntervalRegressor
from softforest.estimators.recalibration import RecalibratingEstimator

#: A forest's vote is often exactly a threshold, such as 30 trees of 100, and our copy of that vote
#: is a little lower, so that a tie goes to the first class. This is more than the difference.
_VOTE_SLACK = 1e-12


@dataclass(frozen=True)
class AdoptedFit(FitResult):
    """The fitted attributes. ``AdoptedRegressor`` explains them."""

    original: str
    loss_name: str
    n_estimators: int
    n_splits: int


class _Adopted(RecalibratingEstimator):
    def __init__(self, *, on_unreadable: str = "error", n_jobs: int | None = -1) -> None:
        self.on_unreadable = on_unreadable
        self.n_jobs = n_jobs

    def fit(self, X: Table, y: Any = None, **_: Any) -> NoReturn:
        """Refuse, since these trees were grown by another library."""
        raise TypeError(
            f"An {type(self).__name__} cannot be fitted: its trees come from another model. Refit "
            "that model and call softforest.from_model again, or train a softforest booster. To "
            "use it as it is in a Pipeline or a calibration, wrap it in FrozenEstimator."
        )


class AdoptedRegressor(_Adopted, IntervalRegressor):
    """Another library's regressor, as ``from_model`` returns it.

    Its splits stay hard, but share out a row whose value is missing, as soft trees [1]_ do.

    Parameters
    ----------
    on_unreadable : {"error", "gap"}, default="error"
        Whether a cell that cannot be parsed is refused or missing. Change it with ``set_params``.
    n_jobs : int or None, default=-1
        The threads that predict.

    Attributes
    ----------
    original_ : str
        The class of the model that was adopted.
    loss_name_ : str
        Its objective, as its own library names it.
    n_estimators_, n_splits_ : int
        The numbers of trees and of splits.
    statistic_ : str, float or None
        What it estimates, as in ``SoftBoostRegressor``.

    References
    ----------
    .. [1] T. S. Prass, A. S. Neimaier and G. Pumi. Handling Missing Data in Probabilistic
       Regression Trees.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.ensemble import RandomForestRegressor
    >>> from softforest import from_model
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> adopted = from_model(RandomForestRegressor(10).fit(X, y), X)
    >>> adopted.without_columns(["bmi"]).predict(X.drop(columns="bmi")).shape
    (442,)
    """


class AdoptedClassifier(_Adopted, ModelClassifier):
    """Another library's classifier, with its order of classes.

    It shares out a row whose value is missing [1]_. The rest is as in ``AdoptedRegressor``.

    References
    ----------
    .. [1] T. S. Prass, A. S. Neimaier and G. Pumi. Handling Missing Data in Probabilistic
       Regression Trees.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.ensemble import RandomForestClassifier
    >>> from softforest import from_model
    >>> X, y = load_iris(return_X_y=True)
    >>> adopted = from_model(RandomForestClassifier(10, random_state=0).fit(X, y), X)
    >>> adopted.predict([[5.0, None, 1.4, 0.2]])
    array([0])
    """

    def with_threshold(self, threshold: float | None) -> Self:
        """Return a copy that predicts the second of two classes at or above a probability."""
        threshold = checked_threshold(threshold, len(self.classes_))
        if threshold is not None and self._model.link.is_learned:
            threshold = max(threshold - _VOTE_SLACK, 0.0)
        return super().with_threshold(threshold)


_ESTIMATORS: dict[type[Task], type[_Adopted]] = {
    kind.task_type: kind for kind in (AdoptedRegressor, AdoptedClassifier)
}


def estimator_of(model: Model, original: str, loss_name: str) -> Any:
    """Return the fitted estimator of a model."""
    kind = _ESTIMATORS[type(model.task)]
    estimator, trees = kind(on_unreadable=model.schema.on_unreadable), model.trees
    AdoptedFit(model, original, loss_name, len(trees), trees.n_splits).store_in(estimator)
    return estimator
