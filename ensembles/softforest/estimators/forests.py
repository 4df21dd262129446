"""The forests' scikit-learn estimators."""

from typing import Any, Self

from prtree import PRTreeRegressor
from prtree.base.estimator import ModelClassifier
from prtree.base.training import make_generator
from prtree.jit.arrays import Table
from softforest.deriving.derive import with_derived_features
from softforest.estimators.intervals import IntervalRegressor
from softforest.estimators.recalibration import RecalibratingEstimator
from softforest.finishing.finish import finish
from softforest.forest.forest import grow_forest
from softforest.forest.settings import ForestSettings
from softforest.forest.start import ForestFit
from softforest.training.deadline import Deadline
from softforest.training.preparation import prepare
from softforest.training.progress import CallbackSupportMixin, Progress, with_callbacks


class SoftForest(CallbackSupportMixin, RecalibratingEstimator):
    """What the two forests share."""

    @with_callbacks
    def fit(self, X: Table, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit the forest.

        Parameters
        ----------
        X : table of shape (rows, columns)
            An array, or a pandas, polars or pyarrow frame. Cells may be missing, and columns may
            hold text, categories, booleans or dates.
        y : array-like of shape (rows,), or (rows, targets) for a regressor
        sample_weight : array-like of shape (rows,), optional
            Only the ratios matter. A zero drops the row.
        groups : array-like of shape (rows,), optional
            Each tree draws whole groups, so that out-of-bag errors describe new groups. Without
            them, it draws the copies of a row together.

        Returns
        -------
        self
        """
        settings, earlier = ForestSettings.of(self), ForestFit.to_continue(self)
        deadline, rng = Deadline(settings.time_limit), make_generator(settings.random_state)
        prepared = prepare(X, y, sample_weight, groups, settings, rng, earlier)
        prepared = prepared if earlier else with_derived_features(prepared, settings, rng)
        progress = Progress(self, X, y, n_phases=1)
        grown = grow_forest(prepared, settings, rng, deadline, progress, earlier)
        finish(grown, prepared.data, rng, settings.n_jobs).store_in(self)
        progress.finish()
        return self


class SoftForestRegressor(IntervalRegressor, SoftForest):
    """A random forest of soft trees.

    Probabilistic regression trees [1]_ are grown on samples of the rows, and averaged [2]_.

    Parameters
    ----------
    n_estimators : int, default=50
    max_leaf_nodes : "auto" or int, default="auto"
        Trees grow best first up to this size; ``"auto"`` is an eighth of the rows, but from 1,024
        to 4,096.
    max_depth : "auto" or int, default="auto"
        ``"auto"`` and None are 30.
    max_samples : float, default=0.8
        The share of rows that each tree draws, without replacement; 131,072 rows at most.
    max_features : "auto", "sqrt", "log2" or float, default="auto"
        The share of features tried at a node. ``"auto"`` is 0.5, or 0.3 for a classifier, and
        less on very wide tables.
    l2_regularization : "auto" or float, default="auto"
        The penalty on each split's coefficient, in rows of average weight.
    shrinkage : "auto" or float, default="auto"
        A split in a node of ``m`` rows counts ``m / (m + shrinkage)``. ``"auto"`` chooses it by
        the out-of-bag error.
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
    oob_score : bool, default=True
        Predict each row out of bag. Intervals and a classifier's calibration need this.
    categorical_features : list of names, positions or booleans, optional
        Numeric columns that hold category codes. Text and categorical columns need no mention.
    missing_values : value, list of values, or dict of either by column, optional
        Codes for a missing value in ``X``, such as -200 or "unknown".
    on_unreadable : "error" or "gap", default="error"
        Whether a cell that cannot be parsed is refused, or treated as missing with a warning.
    estimator : PRTreeRegressor, optional
        Bag this tree in place of the built-in ones.
    warm_start : bool, default=False
        Let ``fit`` add trees to the fitted model, up to ``n_estimators``. On new rows, they
        get only as much weight as helps out of bag. ``fit`` refuses new categories or missing
        values that clearly matter, since it cannot learn them.
    n_jobs : int, default=-1
        Threads for fitting and predicting; -1 is all cores. The model does not depend on it.
    random_state : int or RandomState, optional
    verbose : int, default=0
        Show a progress bar if positive.

    Attributes
    ----------
    model_ : prtree.model.Model
    n_estimators_, n_splits_ : int
    shrinkage_ : float
    oob_score_ : float
        The out-of-bag R².
    oob_prediction_ : ndarray of shape (rows,) or (rows, targets)
        NaN for a row that every tree saw, or that has no weight.
    validation_loss_ : float or None
        The out-of-bag loss, or that on later rows if there is a time column. It is a little
        pessimistic, as each row has a fifth of the trees.
    validation_scores_ : dict
        On the same rows: "r2", or a classifier's "auc" and "accuracy".
    validated_on_ : str or None
        Which rows those were: "random rows", "later rows", "groups" or "given rows".
    time_column_ : str or None
    loss_name_ : str
    learning_curves_ : dict of ndarray
        ``"out of bag"``: the loss as trees are added, on at most 20,000 rows.
    smoothing_ : float
        The median σ of the soft splits, in standard deviations.
    hard_share_ : float
        The share of the splits that are hard.

    References
    ----------
    .. [1] T. S. Prass, A. S. Neimaier and G. Pumi. Handling Missing Data in Probabilistic
       Regression Trees.
    .. [2] L. Breiman (2001). Random forests. Machine Learning 45, 5-32.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftForestRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> forest = SoftForestRegressor(random_state=0).fit(X, y)
    >>> round(forest.oob_score_, 1)
    0.5
    """

    def __init__(
        self,
        n_estimators: int = 50,
        *,
        max_leaf_nodes: int | str = "auto",
        max_depth: int | str | None = "auto",
        max_samples: float = 0.8,
        max_features: float | str = "auto",
        l2_regularization: float | str = "auto",
        shrinkage: float | str = "auto",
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
        oob_score: bool = True,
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
        self.max_leaf_nodes = max_leaf_nodes
        self.max_depth = max_depth
        self.max_samples = max_samples
        self.max_features = max_features
        self.l2_regularization = l2_regularization
        self.shrinkage = shrinkage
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
        self.oob_score = oob_score
        self.categorical_features = categorical_features
        self.missing_values = missing_values
        self.on_unreadable = on_unreadable
        self.estimator = estimator
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose


class SoftForestClassifier(ModelClassifier, SoftForest):
    """A random forest of soft trees for two or more classes, calibrated out of bag.

    Probabilistic regression trees [1]_ of the classes' shares are averaged [2]_. The parameters and
    attributes not listed here are those of ``SoftForestRegressor``.

    Parameters
    ----------
    class_weight : "balanced" or dict, optional
        Multiplies the sample weights. Probabilities then describe the reweighted classes.

    Attributes
    ----------
    classes_ : ndarray of shape (classes,)
    oob_score_ : float
        The out-of-bag accuracy.
    oob_decision_function_ : ndarray of shape (rows, classes)
        The out-of-bag probabilities.

    References
    ----------
    .. [1] T. S. Prass, A. S. Neimaier and G. Pumi. Handling Missing Data in Probabilistic
       Regression Trees.
    .. [2] L. Breiman (2001). Random forests. Machine Learning 45, 5-32.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from softforest import SoftForestClassifier
    >>> X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    >>> forest = SoftForestClassifier(random_state=0).fit(X[:400], y[:400])
    >>> forest.predict(X[400:403])
    array([0, 1, 1])
    """

    def __init__(
        self,
        n_estimators: int = 50,
        *,
        class_weight: Any = None,
        max_leaf_nodes: int | str = "auto",
        max_depth: int | str | None = "auto",
        max_samples: float = 0.8,
        max_features: float | str = "auto",
        l2_regularization: float | str = "auto",
        shrinkage: float | str = "auto",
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
        oob_score: bool = True,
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
        self.class_weight = class_weight
        self.max_leaf_nodes = max_leaf_nodes
        self.max_depth = max_depth
        self.max_samples = max_samples
        self.max_features = max_features
        self.l2_regularization = l2_regularization
        self.shrinkage = shrinkage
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
        self.oob_score = oob_score
        self.categorical_features = categorical_features
        self.missing_values = missing_values
        self.on_unreadable = on_unreadable
        self.estimator = estimator
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
