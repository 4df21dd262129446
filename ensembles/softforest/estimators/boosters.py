"""The boosters' scikit-learn estimators."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from prtree import PRTreeRegressor
from prtree.base.estimator import ModelClassifier
from prtree.base.training import make_generator
from prtree.jit.arrays import Floats, Integers, Labels, Table, squeeze_outputs
from prtree.model.offsets import require_offset
from softforest.boosting.booster import grow_booster
from softforest.boosting.settings import BoosterSettings
from softforest.boosting.start import BoosterFit, read_validation
from softforest.deriving.derive import with_derived_features
from softforest.estimators.intervals import IntervalRegressor
from softforest.estimators.recalibration import RecalibratingEstimator
from softforest.finishing.finish import finish
from softforest.training.deadline import Deadline
from softforest.training.preparation import prepare
from softforest.training.progress import CallbackSupportMixin, Progress, with_callbacks


class BoostingEstimator(CallbackSupportMixin, RecalibratingEstimator):
    """What all the boosters share."""

    n_jobs: int | None
    stage_ends_: Integers

    def _fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        groups: ArrayLike | None,
        offset: ArrayLike | None,
        X_val: Table,
        y_val: ArrayLike | None,
        sample_weight_val: ArrayLike | None,
        offset_val: ArrayLike | None,
    ) -> Self:
        settings, earlier = BoosterSettings.of(self), BoosterFit.to_continue(self)
        deadline, rng = Deadline(settings.time_limit), make_generator(settings.random_state)
        prepared = prepare(
            X, y, sample_weight, groups, settings, rng, earlier, X_val is not None, offset
        )
        prepared = prepared if earlier else with_derived_features(prepared, settings, rng)
        validation = read_validation(
            prepared, settings, X_val, y_val, sample_weight_val, offset_val
        )
        progress = Progress(self, X, y, n_phases=2)
        grown = grow_booster(prepared, settings, rng, deadline, progress, earlier, validation)
        finish(grown, prepared.data, rng, settings.n_jobs).store_in(self)
        progress.finish()
        return self


class SoftBooster(BoostingEstimator):
    """A booster whose raw predictions can continue from an offset."""

    @with_callbacks
    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        X_val: Table = None,
        y_val: Any = None,
        sample_weight_val: Any = None,
        offset_val: Any = None,
    ) -> Self:
        """Fit the booster.

        Parameters
        ----------
        X : table of shape (rows, columns)
            An array, or a pandas, polars or pyarrow frame. Cells may be missing, and columns may
            hold text, categories, booleans or dates.
        y : array-like of shape (rows,), or (rows, targets) for a regressor
        sample_weight : array-like of shape (rows,), optional
            Only the ratios matter. A zero drops the row.
        groups : array-like of shape (rows,), optional
            The pilot holds out whole groups. They are passed to ``cv`` if it is a splitter.
            Without them, it holds out the copies of a row together.
        offset : array-like of shape (rows,) or (rows, outputs), optional
            Raw predictions to continue from, such as the log of an exposure. They are not a part
            of the model, so give ``predict`` and ``score`` their own. ``offset_column`` and
            ``exposure_column`` spare you that.
        X_val, y_val, sample_weight_val, offset_val : optional
            Rows for the pilot to be validated on, in place of ``cv``. They are never trained on.

        Returns
        -------
        self
        """
        return self._fit(
            X, y, sample_weight, groups, offset, X_val, y_val, sample_weight_val, offset_val
        )

    def predict_raw(self, X: Table, *, offset: Any = None) -> Floats:
        """Predict before the link: what other boosters take as their starting point.

        Parameters
        ----------
        X : table of shape (rows, columns)
        offset : array-like of shape (rows,) or (rows, outputs), optional
            Added to the result, as an offset or exposure column is.

        Returns
        -------
        ndarray of shape (rows,) or (rows, outputs)
        """
        raw = self._model.raw(X, self._n_jobs, self._monitor)
        return squeeze_outputs(raw + self._model.optional_offset(offset, len(raw)))

    def _staged(self, X: Table, offset: ArrayLike | None) -> Iterator[Floats]:
        model = self._model
        cells = model.cells(X, self._monitor)
        added = model.given_offset(offset, len(cells)) + model.schema.offset_of(cells)
        matrix = model.features.matrix(cells)
        imputed, first, last = model.impute(cells, matrix), 0, len(model.trees)
        raw = np.tile(model.base, (len(matrix), 1)) / model.temperature(imputed) + added
        for end in self.stage_ends_:
            stage = model.with_trees(model.trees.take(range(first, end)))
            splits = slice(*model.trees.first_split[[first, end]])
            raw, first = raw + stage.raw_of_matrix(matrix, imputed.for_splits(splits)), end
            # The correction was fitted to all the trees.
            yield model.link(model.corrected(raw, matrix, imputed) if end == last else raw)


class SoftBoostRegressor(IntervalRegressor, SoftBooster):
    """Gradient-boosted soft trees that tune themselves.

    Probabilistic regression trees [1]_ are boosted [2]_. A cross-validated pilot tries a few
    families of tree, finds how many trees each needs, and blends them. The chosen ones are then
    fitted on all rows.

    Parameters
    ----------
    n_estimators : "auto" or int, default="auto"
        A number gives a plain booster of that many trees: one family, and no pilot unless ``cv``
        or a validation set is given.
    loss : str or callable, default="squared_error"
        ``"squared_error"``, ``"absolute_error"``, ``"huber"``, ``"quantile"``, ``"poisson"``,
        ``"gamma"``, ``"tweedie"``, or a function ``(y, raw) -> (grad, hess)`` that treats each row
        on its own.
    quantile : float, default=0.5
        The level of ``loss="quantile"``.
    huber_delta : float, optional
        The error at which ``loss="huber"`` turns linear. By default it follows the errors' spread.
    tweedie_power : float, default=1.5
        For ``loss="tweedie"``: from 1, which is Poisson, to 2, which is gamma.
    exposure_column : column name or position, optional
        The column of ``X`` that multiplies the prediction, such as the years that a policy ran. It
        needs a loss with a log link, and a positive number in every row. It is not a feature.
    offset_column : column name or position, optional
        Likewise, a column that is added to the raw prediction, under any link.
    learning_rate : "auto" or float, default="auto"
        ``"auto"`` is each family's own, or 0.1 in a plain booster.
    max_depth : "auto", int or None, default="auto"
        None is the limit, 12.
    subsample : "auto" or float, default="auto"
        The share of rows on which each tree's splits are searched.
    max_features : "auto", "sqrt", "log2" or float, default="auto"
        The share of features tried at a node. ``"auto"`` is 0.3 to 0.5, but most families try all
        of them while their trees find strong effects.
    l2_regularization : "auto" or float, default="auto"
        The penalty on each split's coefficient, in rows of average weight.
    smoothing : "auto" or float, default="auto"
        ``"auto"`` gives each split its own σ. A number fixes every σ at that many standard
        deviations; 0 gives hard trees.
    missing_share : {"mass", "half"}, default="mass"
        The share that a split sends left for a missing value that is not imputed: the training
        rows' share, or a half.
    infer_missing : bool, default=True
        Impute each missing cell from the rest of its row, unless training had such missingness.
        If false, or with ``estimator``, every missing value goes by ``missing_share``.
    missing_as_signal : bool, or list of names, positions or booleans, default=True
        The columns whose missingness may be informative. The others are imputed before training.
    monotonic_cst : dict by column, or one of -1, 0 and 1 for each column, optional
        The prediction, or the second class's probability, never falls as a column marked 1 rises,
        and never rises with one marked -1. For one target or two classes.
    interaction_cst : "no_interactions", "pairwise", or lists of names or positions, optional
        The columns that one path through a tree may read: any one, any two, or those of one list.
        Columns in no list form one of their own. It holds on rows with no missing values.
    time_column : "auto", column name or position, or None, default="auto"
        The dates or numbers along which the model will be used on later rows. Blocks of time are
        then held out, and the scores and intervals describe later rows. ``"auto"`` takes a date
        column by which the rows are sorted, unless you say which rows to hold out.
    min_samples_leaf : int or float, optional
        The least sum of the rows' memberships in a leaf. A float is a share of the rows.
    time_limit : float, optional
        Seconds for the fit, without compiling. If it is reached, the model depends on the machine.
    max_splits : int, optional
        A cap on the splits in the whole model, and so on its size and its time to predict.
    scoring : str or scorer, optional
        A scikit-learn scorer, such as ``"roc_auc"``, on which the pilot stops and blends in place
        of the loss. It sees the targets and the predictions, but not ``X``. Of two classes the
        second is the positive one, unless the scorer has a ``pos_label``.
    early_stopping : bool, default=False
        Make a number for ``n_estimators`` a cap, and keep the best number of trees up to it.
    cv : int, splitter or list of (train, test) rows, optional
        The pilot's folds. By default they are random, or made of blocks of ``time_column``.
    categorical_features : list of names, positions or booleans, optional
        Numeric columns that hold category codes. Text and categorical columns need no mention.
    missing_values : value, list of values, or dict of either by column, optional
        Codes for a missing value in ``X``, such as -200 or "unknown".
    on_unreadable : "error" or "gap", default="error"
        Whether a cell that cannot be parsed is refused, or treated as missing with a warning.
    estimator : PRTreeRegressor, optional
        Boost this tree in place of the built-in ones.
    warm_start : bool, default=False
        Let ``fit`` add trees to the fitted model, up to ``n_estimators``. On new rows, their
        learning rate is lowered to what helps held-out rows, which may be 0. ``fit`` refuses new
        categories or missing values that clearly matter, since it cannot learn them.
    n_jobs : int, default=-1
        Threads for fitting and predicting; -1 is all cores. The model does not depend on it.
    random_state : int or RandomState, optional
    verbose : int, default=0
        Show progress bars if positive.

    Attributes
    ----------
    model_ : prtree.model.Model
    families_ : list of dict
        Each sequence of trees in the model: its family, weight, number of trees and settings.
    n_estimators_, n_splits_ : int
    validation_loss_ : float or None
        The pilot's loss on held-out rows.
    validation_scores_ : dict
        On those rows, if any: "r2", or a classifier's "auc" and "accuracy"; and "scoring". Under a
        log link the first is "deviance_explained", the share of a constant rate's deviance.
    validated_on_ : str or None
        Which rows those were: "random rows", "later rows", "groups" or "given rows".
    time_column_ : str or None
    loss_name_ : str
    statistic_ : str or float
        What a built-in regression loss estimates, and so what ``recalibrated`` aims at: "mean",
        "robust" (between the mean and the median), or a quantile's level.
    learning_curves_ : dict of ndarray
        ``"train"``, for each round and on at most 2,000 rows, and each family's curve in the pilot.
    smoothing_ : float
        The median σ of the soft splits, in standard deviations.
    hard_share_ : float
        The share of the splits that are hard.

    References
    ----------
    .. [1] T. S. Prass, A. S. Neimaier and G. Pumi. Handling Missing Data in Probabilistic
       Regression Trees.
    .. [2] J. H. Friedman (2001). Greedy function approximation: a gradient boosting machine.
       Annals of Statistics 29, 1189-1232.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(random_state=0).fit(X[:300], y[:300])
    >>> round(model.score(X[300:], y[300:]), 1)
    0.5
    >>> model.predict_interval(X[300:].assign(bmi=None)[:1], coverage=0.9).shape
    (1, 2)
    """

    def __init__(
        self,
        n_estimators: int | str = "auto",
        *,
        loss: str | Callable[..., Any] = "squared_error",
        quantile: float = 0.5,
        huber_delta: float | None = None,
        tweedie_power: float = 1.5,
        exposure_column: str | int | None = None,
        offset_column: str | int | None = None,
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
        time_column: str | int | None = "auto",
        min_samples_leaf: int | float | None = None,
        time_limit: float | None = None,
        max_splits: int | None = None,
        scoring: Any = None,
        early_stopping: bool = False,
        cv: Any = None,
        categorical_features: Any = None,
        missing_values: Any = None,
        on_unreadable: str = "error",
        estimator: PRTreeRegressor | None = None,
        warm_start: bool = False,
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.loss = loss
        self.quantile = quantile
        self.huber_delta = huber_delta
        self.tweedie_power = tweedie_power
        self.exposure_column = exposure_column
        self.offset_column = offset_column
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
        self.scoring = scoring
        self.early_stopping = early_stopping
        self.cv = cv
        self.categorical_features = categorical_features
        self.missing_values = missing_values
        self.on_unreadable = on_unreadable
        self.estimator = estimator
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def predict(self, X: Table, *, offset: Any = None) -> Floats:
        """Predict the target.

        Parameters
        ----------
        X : table of shape (rows, columns)
            Any cell may be missing. Named columns may come in any order.
        offset : array-like of shape (rows,) or (rows, targets), optional
            Added to the raw prediction, as in ``fit``: for a log link, ``np.log(exposure)``.
            A model that was fitted with one needs it, but under a log link gives a rate without it.

        Returns
        -------
        ndarray of shape (rows,) or (rows, targets)
        """
        return squeeze_outputs(self._predict(X, offset))

    def score(
        self, X: Table, y: Any, sample_weight: Any = None, offset: ArrayLike | None = None
    ) -> float:
        """Return the R², averaged over the targets. It needs an ``offset`` if ``fit`` had one."""
        if self._model.takes_offset:
            require_offset(offset)
        return self._score(self.predict(X, offset=offset), y, sample_weight)

    def staged_predict(self, X: Table, *, offset: ArrayLike | None = None) -> Iterator[Floats]:
        """Yield the prediction after each round.

        Parameters
        ----------
        X : table of shape (rows, columns)
        offset : as in ``predict``

        Yields
        ------
        ndarray of shape (rows,) or (rows, targets)
        """
        return map(squeeze_outputs, self._staged(X, offset))


class SoftBoostClassifier(ModelClassifier, SoftBooster):
    """Gradient-boosted soft trees for two or more classes.

    Probabilistic regression trees [1]_ are boosted [2]_ on the logits. The parameters and
    attributes not listed here are those of ``SoftBoostRegressor``.

    Parameters
    ----------
    loss : "log_loss" or callable, default="log_loss"
        A function ``(y, raw) -> (grad, hess)`` gets each row's position in ``classes_``, and raw
        values that are logits: shape (rows,) for two classes, otherwise (rows, classes).
    class_weight : "balanced" or dict, optional
        Multiplies the sample weights. Probabilities then describe the reweighted classes.
    offset_column : column name or position, optional
        The column of ``X`` that is added to the logit, for two classes. It is not a feature.

    Attributes
    ----------
    classes_ : ndarray of shape (classes,)

    References
    ----------
    .. [1] T. S. Prass, A. S. Neimaier and G. Pumi. Handling Missing Data in Probabilistic
       Regression Trees.
    .. [2] J. H. Friedman (2001). Greedy function approximation: a gradient boosting machine.
       Annals of Statistics 29, 1189-1232.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from softforest import SoftBoostClassifier
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> model = SoftBoostClassifier(random_state=0).fit(X[:400], y[:400])
    >>> model.predict(X[400:403])
    array([0, 1, 1])
    >>> model.predict_proba(X[400:403]).shape
    (3, 2)
    """

    def __init__(
        self,
        n_estimators: int | str = "auto",
        *,
        loss: str | Callable[..., Any] = "log_loss",
        class_weight: Any = None,
        offset_column: str | int | None = None,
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
        time_column: str | int | None = "auto",
        min_samples_leaf: int | float | None = None,
        time_limit: float | None = None,
        max_splits: int | None = None,
        scoring: Any = None,
        early_stopping: bool = False,
        cv: Any = None,
        categorical_features: Any = None,
        missing_values: Any = None,
        on_unreadable: str = "error",
        estimator: PRTreeRegressor | None = None,
        warm_start: bool = False,
        n_jobs: int | None = -1,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.loss = loss
        self.class_weight = class_weight
        self.offset_column = offset_column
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
        self.scoring = scoring
        self.early_stopping = early_stopping
        self.cv = cv
        self.categorical_features = categorical_features
        self.missing_values = missing_values
        self.on_unreadable = on_unreadable
        self.estimator = estimator
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def predict_proba(self, X: Table, *, offset: Any = None) -> Floats:
        """Predict each class's probability.

        Parameters
        ----------
        X : table of shape (rows, columns)
            Any cell may be missing. Named columns may come in any order.
        offset : array-like of shape (rows,) for two classes, otherwise (rows, classes), optional
            Added to the logits. A model that was fitted with one needs it.

        Returns
        -------
        ndarray of shape (rows, classes)
            In the order of ``classes_``.
        """
        return self._predict(X, offset)

    def predict(self, X: Table, *, offset: Any = None) -> Labels:
        """Predict labels, shape (rows,). See ``predict_proba`` and ``with_threshold``."""
        return self._task.labels(self._predict(X, offset))

    def score(
        self, X: Table, y: Any, sample_weight: Any = None, offset: ArrayLike | None = None
    ) -> float:
        """Return the accuracy. It needs an ``offset`` if ``fit`` had one."""
        return self._score(self.predict(X, offset=offset), y, sample_weight)

    def decision_function(self, X: Table, *, offset: Any = None) -> Floats:
        """Predict logits.

        Parameters
        ----------
        X : table of shape (rows, columns)
        offset : as in ``predict_proba``

        Returns
        -------
        ndarray of shape (rows,) for two classes, otherwise (rows, classes)
        """
        if self._model.needs_offset:  # Scorers rank the rows by these.
            require_offset(offset)
        return self.predict_raw(X, offset=offset)

    def staged_predict_proba(
        self, X: Table, *, offset: ArrayLike | None = None
    ) -> Iterator[Floats]:
        """Yield the probabilities after each round.

        Parameters
        ----------
        X : table of shape (rows, columns)
        offset : as in ``predict``

        Yields
        ------
        ndarray of shape (rows, classes)
        """
        return self._staged(X, offset)

    def staged_predict(self, X: Table, *, offset: ArrayLike | None = None) -> Iterator[Labels]:
        """Yield the labels after each round.

        Parameters
        ----------
        X : table of shape (rows, columns)
        offset : as in ``predict``

        Yields
        ------
        ndarray of shape (rows,)
        """
        return map(self._task.labels, self._staged(X, offset))
