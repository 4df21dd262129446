"""The survival booster's scikit-learn estimator."""

from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from prtree.base.training import read_weights
from prtree.checks.row_labels import index_of, warn_of_order
from prtree.jit.arrays import Floats, Table
from prtree.model.tasks import Survival
from softforest.estimators.boosters import BoostingEstimator
from softforest.training.progress import with_callbacks


class SoftBoostSurvival(BoostingEstimator):
    """Gradient-boosted soft trees for the time to an event.

    It takes right censoring, competing risks and delayed entry, and a column's effect may change
    over time. Its baseline hazard follows [1]_, and its score [2]_. The parameters and attributes
    not listed here are those of ``SoftBoostRegressor``.

    Parameters
    ----------
    monotonic_cst : dict by column, or one of -1, 0 and 1 for each column, optional
        As a column marked 1 rises, no cause's hazard falls, so survival never rises at any time.
        With any constraint, the hazards are proportional.
    time_column : "auto", column name or position, or None, default=None
        As for the regressor. The latest rows of a cohort have had the least time for an event, so
        by default the held-out rows are random.

    Attributes
    ----------
    n_causes_ : int
    validation_scores_ : dict
        On the held-out rows, if any: "integrated_brier_score" and "concordance".

    References
    ----------
    .. [1] J. D. Kalbfleisch and R. L. Prentice (2002). The Statistical Analysis of Failure Time
       Data, second edition. Wiley.
    .. [2] E. Graf, C. Schmoor, W. Sauerbrei and M. Schumacher (1999). Assessment and comparison of
       prognostic classification schemes for survival data. Statistics in Medicine 18, 2529-2545.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"age": rng.uniform(40, 90, 500)})
    >>> years = rng.exponential(np.exp((90 - X["age"]) / 15))
    >>> y = pd.DataFrame({"event": years < 10, "time": years.clip(max=10)})
    >>> model = SoftBoostSurvival(random_state=0).fit(X, y)
    >>> young, old = model.predict_survival_function(pd.DataFrame({"age": [45, 85]}), [5])
    >>> bool(young[0] > 0.5 > old[0])
    True
    """

    task_type = Survival
    # The boosters' settings that it has no choice of.
    loss, scoring, estimator, warm_start = "hazard", None, None, False

    def __init__(
        self,
        n_estimators: int | str = "auto",
        *,
        learning_rate: float | str = "auto",
        max_depth: int | str | None = "auto",
        subsample: float | str = "auto",
        max_features: float | str = "auto",
        l2_regularization: float | str = "auto",
        smoothing: float | str = "auto",
        missing_share: str = "mass",
        infer_missing: bool = True,
        missing_as_signal: Any = True,
        monotonic_cst: Any = None,
        interaction_cst: Any = None,
        time_column: str | int | None = None,
        min_samples_leaf: int | float | None = None,
        time_limit: float | None = None,
        max_splits: int | None = None,
        early_stopping: bool = False,
        cv: Any = None,
        categorical_features: Any = None,
        missing_values: Any = None,
        on_unreadable: str = "error",
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.learning_rate = learning_rate
        self.max_depth = max_depth
        self.subsample = subsample
        self.max_features = max_features
        self.l2_regularization = l2_regularization
        self.smoothing = smoothing
        self.missing_share = missing_share
        self.infer_missing = infer_missing
        self.missing_as_signal = missing_as_signal
        self.monotonic_cst = monotonic_cst
        self.interaction_cst = interaction_cst
        self.time_column = time_column
        self.min_samples_leaf = min_samples_leaf
        self.time_limit = time_limit
        self.max_splits = max_splits
        self.early_stopping = early_stopping
        self.cv = cv
        self.categorical_features = categorical_features
        self.missing_values = missing_values
        self.on_unreadable = on_unreadable
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    @with_callbacks
    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        X_val: Table = None,
        y_val: ArrayLike | None = None,
        sample_weight_val: ArrayLike | None = None,
    ) -> Self:
        """Fit the booster.

        Parameters
        ----------
        X : table of shape (rows, columns)
        y : frame or structured array
            It has the columns "event", "time" or "duration", and optionally "entry". An event is 0
            if the row is censored, and otherwise its cause from 1. A boolean and a time may have
            any names, as in scikit-survival.
        sample_weight, groups, X_val, y_val, sample_weight_val : optional
            As for ``SoftBoostRegressor``.

        Returns
        -------
        self
        """
        return self._fit(X, y, sample_weight, groups, None, X_val, y_val, sample_weight_val, None)

    @property
    def n_causes_(self) -> int:
        """The number of competing causes."""
        return self._task.n_causes

    @property
    def _task(self) -> Survival:
        return cast(Survival, self._model.task)

    def predict(self, X: Table) -> Floats:
        """Predict a risk score, which is higher for an earlier event of any cause.

        It is the logarithm of the row's hazard ratio, averaged over time.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        ndarray of shape (rows,)
        """
        return self._predict(X)[:, 0]

    def predict_survival_function(self, X: Table, times: ArrayLike) -> Floats:
        """Predict the probability of no event up to each of some times.

        Parameters
        ----------
        X : table of shape (rows, columns)
        times : array-like of shape (times,)
            In the unit of training's. The curve is flat after training's last event.

        Returns
        -------
        ndarray of shape (rows, times)
        """
        return self.predict_cumulative_incidence(X, times)[:, 0]

    def predict_cumulative_incidence(self, X: Table, times: ArrayLike) -> Floats:
        """Predict the probability of no event, and of each cause, up to each of some times.

        Parameters
        ----------
        X : table of shape (rows, columns)
        times : array-like of shape (times,)

        Returns
        -------
        ndarray of shape (rows, 1 + causes, times)
            Survival comes first. The second axis adds up to 1.
        """
        times = self._task.checked_times(times)
        return self._task.incidence(self._model.raw(X, self._n_jobs, self._monitor), times)

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return minus the integrated Brier score, averaged over the causes.

        It covers the time in which the middle 80% of training's events happened, and weighs the
        rows by the inverse of their own Kaplan–Meier estimate of censoring.
        """
        raw = self._model.raw(X, self._n_jobs, self._monitor)
        warn_of_order(index_of(X), y=y, sample_weight=sample_weight)
        weight = read_weights(sample_weight, len(raw))
        kept = weight > 0
        score = self._task.integrated_brier_score(self._task.read(y, kept), raw[kept], weight[kept])
        if np.isnan(score):
            raise ValueError(
                "No row is followed up beyond the time of training's first events, so there is no "
                "Brier score. Check that the times vary, and are in the unit of training's."
            )
        return -score
