"""The probabilistic regression tree of Prass, Neimaier and Pumi."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from prtree.base.estimator import FitResult, ModelRegressor
from prtree.base.parameters import (
    BOOLEAN,
    CV,
    NONE,
    RANDOM_STATE,
    READING_RULES,
    SEQUENCE,
    Rule,
    check_parameters,
    integer,
    one_of,
    real,
)
from prtree.base.splitters import validation_splits
from prtree.base.training import make_generator, read_rows
from prtree.features.encoding import plain_encoding
from prtree.growers.paper.grower import PaperGrower
from prtree.growers.paper.regions import Region, format_tree, list_regions
from prtree.growers.paper.rules import TreeRules
from prtree.growers.paper.smoothing import FittedTree, SigmaSearch, make_grid
from prtree.jit.arrays import Floats, Table, squeeze_outputs
from prtree.model import Model
from prtree.table.settings import ReadingSettings
from prtree.trees.kernels import KERNELS
from prtree.trees.limits import MAX_DEPTH, MAX_LEAVES
from prtree.trees.routing import Routing

#: A leaf weight this many sd from the target's mean draws a warning.
_LARGE_WEIGHT = 1000.0
#: R's default length of the shortlist.
_R_CANDIDATES = 3


class LargeWeightsWarning(UserWarning):
    """A tree's leaves are nearly collinear, so its weights are huge and cancel each other.

    Examples
    --------
    >>> import warnings
    >>> from prtree import PRTreeRegressor
    >>> with warnings.catch_warnings(action="ignore", category=LargeWeightsWarning):
    ...     tree = PRTreeRegressor(smoothing=2.0).fit([[x] for x in range(100)], [0, 1] * 50)
    """


@dataclass(frozen=True)
class _TreeFit(FitResult):
    gamma: Floats
    sigma: Floats
    sigma_search: dict[str, Floats] | None


class PRTreeRegressor(ModelRegressor):
    """A regression tree whose splits are soft, and which takes missing values as they are.

    It predicts ``Σ γ·Ψ*``, where Ψ* is a row's share in each leaf and the weights γ are fitted
    together by least squares [1]_ [2]_. With ``search="proxy"`` it grows the trees of the R package
    PRTree.

    Parameters
    ----------
    max_leaf_nodes : int or None, default=15
    max_depth : int or None, default=None
    min_samples_leaf : int, default=5
        The fewest rows with a present value on each side of a threshold.
    cp : float, default=0.01
        A split must lower the squared error by this share.
    prop_x : float, default=0.1
        Each child must hold more than this share of all rows.
    p_min : float, default=0.05
        A leaf holds a row whose Ψ* there is above this.
    alpha : float, default=0.0
        A ridge penalty on ``γ − mean(y)``, applied once the splits are chosen.
    fill_type : {0, 1, 2}, default=2
        How a split shares an incomplete row whose own feature is present: in halves (0), wholly
        to one side (1), or softly like any other row (2).
    missing_scope : {"path", "row"}, default="path"
        A row is incomplete if it lacks a feature split on above the node, or any feature. With
        ``"row"``, a missing value in an unused column can move a prediction.
    kernel : {"gaussian", "t", "lognormal", "gamma"}, default="gaussian"
    kernel_param : float or None, default=None
        The t's ``df`` (3), the lognormal's ``sdlog`` (1) or the gamma's ``shape`` (2).
    smoothing : "auto", float or list of float, default="auto"
        σ as a multiple of each feature's sd, or candidates for it. 0 is a hard tree, and
        ``"auto"`` tries 0, 0.25, …, 2.
    sigma : array of shape (columns,) or (candidates, columns), default=None
        σ in the columns' own units. It overrides ``smoothing``.
    validation_fraction : float, default=0.2
        The share of rows held out to choose among candidates, if ``cv`` is None.
    cv : int, splitter, list of index pairs or None, default=None
        Choose among candidates by cross-validation. An int makes that many shuffled folds.
    refit : bool, default=True
        Grow the winner again on all rows. Otherwise keep its tree from the first split.
    refine : int, default=0
        Rounds that also try the midpoints between the winner and its two neighbours.
    search : {"auto", "proxy", "exhaustive"}, default="auto"
        Which thresholds get the exact error: all (``"exhaustive"``), or R's few with the best
        hard-split score (``"proxy"``). ``"auto"`` tries all on a small table, and otherwise a few
        of each promising feature. It is ``"proxy"`` if any of the next three is given.
    proxy_crit : {"var", "mean", "both"} or None, default=None
        How a leaf's incomplete rows pick a side; None is ``"var"``. ``"both"`` depends on the
        target's unit.
    n_candidates : int or None, default=None
        How many thresholds the proxy search passes on; None is 3.
    by_node : bool or None, default=None
        Whether ``n_candidates`` counts for each leaf, or for all leaves together; None is False.
    categorical_features : list of str, int or bool, default=None
        Numeric columns to read as categories. Text columns always are.
    missing_values : value, list of values, or dict of either by column, optional
        Codes for a missing value in ``X``, such as -200 or "unknown".
    on_unreadable : "error" or "gap", default="error"
        Whether a cell that cannot be parsed is refused, or treated as missing with a warning.
    random_state : int, RandomState or None, default=None
        Seeds the held-out rows and the encoding of columns with many categories.

    Attributes
    ----------
    model_ : Model
    gamma_ : ndarray of shape (leaves,) or (leaves, targets)
        The leaves' weights, in order of creation.
    sigma_ : ndarray of shape (features,)
    sigma_search_ : dict or None
        Each candidate's ``"smoothing"`` (NaN if ``sigma`` was given), ``"sigma"`` and held-out
        ``"rmse"``. None if there was nothing to choose.

    References
    ----------
    .. [1] T. S. Prass, A. S. Neimaier and G. Pumi. Handling Missing Data in Probabilistic
       Regression Trees.
    .. [2] S. Alkhoury, E. Devijver, M. Clausel, M. Tami, E. Gaussier and G. Oppenheim (2020).
       Smooth and Consistent Probabilistic Regression Trees. Advances in Neural Information
       Processing Systems 33.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.linspace(0, 6, 200)[:, None]
    >>> tree = PRTreeRegressor(smoothing=0.5).fit(X, np.sin(X[:, 0]))
    >>> tree.predict([[1.5]]).round(1)
    array([1.])
    """

    parameter_rules: ClassVar[dict[str, Rule]] = {
        "max_leaf_nodes": NONE | integer(1, MAX_LEAVES),
        "max_depth": NONE | integer(0, MAX_DEPTH),
        "min_samples_leaf": integer(1, 2**31),
        "cp": real(0, 1),
        "prop_x": real(0, 1),
        "p_min": real(0, 1),
        "alpha": real(0),
        "fill_type": one_of(0, 1, 2),
        "missing_scope": one_of("path", "row"),
        "kernel": one_of(*KERNELS),
        "kernel_param": NONE | real(0, ends="()"),
        "smoothing": one_of("auto") | real(0) | SEQUENCE,
        "sigma": NONE | real(0) | SEQUENCE,
        "validation_fraction": real(0, 1, "()"),
        "cv": CV,
        "refit": BOOLEAN,
        "refine": integer(0, 50),
        "search": one_of("auto", "proxy", "exhaustive"),
        "proxy_crit": NONE | one_of("var", "mean", "both"),
        "n_candidates": NONE | integer(1),
        "by_node": NONE | BOOLEAN,
        **READING_RULES,
        "random_state": RANDOM_STATE,
    }

    def __init__(
        self,
        max_leaf_nodes: int | None = 15,
        *,
        max_depth: int | None = None,
        min_samples_leaf: int = 5,
        cp: float = 0.01,
        prop_x: float = 0.1,
        p_min: float = 0.05,
        alpha: float = 0.0,
        fill_type: int = 2,
        missing_scope: str = "path",
        kernel: str = "gaussian",
        kernel_param: float | None = None,
        smoothing: Any = "auto",
        sigma: Any = None,
        validation_fraction: float = 0.2,
        cv: Any = None,
        refit: bool = True,
        refine: int = 0,
        search: str = "auto",
        proxy_crit: str | None = None,
        n_candidates: int | None = None,
        by_node: bool | None = None,
        categorical_features: Any = None,
        missing_values: Any = None,
        on_unreadable: str = "error",
        random_state: Any = None,
    ) -> None:
        self.max_leaf_nodes = max_leaf_nodes
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.cp = cp
        self.prop_x = prop_x
        self.p_min = p_min
        self.alpha = alpha
        self.fill_type = fill_type
        self.missing_scope = missing_scope
        self.kernel = kernel
        self.kernel_param = kernel_param
        self.smoothing = smoothing
        self.sigma = sigma
        self.validation_fraction = validation_fraction
        self.cv = cv
        self.refit = refit
        self.refine = refine
        self.search = search
        self.proxy_crit = proxy_crit
        self.n_candidates = n_candidates
        self.by_node = by_node
        self.categorical_features = categorical_features
        self.missing_values = missing_values
        self.on_unreadable = on_unreadable
        self.random_state = random_state

    def fit(self, X: Table, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose σ if there are several candidates, and grow the tree.

        Parameters
        ----------
        X : table of shape (rows, columns)
            Any cell may be missing.
        y : array of shape (rows,) or (rows, targets)
        sample_weight : array of shape (rows,), optional
        groups : array of shape (rows,), optional
            Passed to a ``cv`` splitter.

        Returns
        -------
        self
        """
        check_parameters(self, self.parameter_rules)
        rng = make_generator(self.random_state)
        rows = read_rows(X, y, sample_weight, ReadingSettings.of(self))
        rows.warn_of_table()
        training = rows.encoded_by(plain_encoding(rows.schema), rng)
        routing = self._routing()
        make_grower = partial(
            PaperGrower, rules=self._rules(), routing=routing, alpha=float(self.alpha)
        )
        grid = make_grid(self.smoothing, self.sigma, training)
        sigma, fit, scores = grid.sigma[0], None, None
        if len(grid.sigma) > 1 and len(training) > 1:
            splits = validation_splits(training, self.cv, self.validation_fraction, groups, rng)
            search = SigmaSearch(training, splits, make_grower, routing, rng)
            search.score(grid)
            for _ in range(self.refine):
                search.refine()
            sigma = search.grid.sigma[search.best]
            scores = {**search.grid._asdict(), "rmse": search.rmse}
            fit = None if self.refit else search.fits[search.best]
        if fit is None:
            grower = make_grower(training)
            fit = FittedTree(training.features, grower.base, grower.grow(sigma))
        model = Model(
            schema=training.schema,
            trees=fit.trees,
            base=fit.base,
            target_scale=training.target_scale,
            task=training.task,
            routing=routing,
            features=fit.features,
        )
        _warn_of_large_weights(model)
        gamma = squeeze_outputs(model.base + model.trees.gamma)
        _TreeFit(model, gamma, sigma.copy(), scores).store_in(self)
        return self

    def regions(self) -> list[Region]:
        """Return each leaf's number, depth, share of the training rows, weight and bounds.

        ``pandas.DataFrame(tree.regions())`` makes them a frame.
        """
        return list_regions(self._model)

    def to_text(self, digits: int = 4) -> str:
        """Return the splits and leaves as indented text, with weights to ``digits`` digits."""
        return format_tree(self._model, digits)

    def _routing(self) -> Routing:
        kernel = KERNELS[self.kernel]
        given = self.kernel_param if kernel.parameter_name else None
        parameter = float(given or kernel.default_parameter)
        return Routing(str(self.kernel), parameter, int(self.fill_type), str(self.missing_scope))

    def _rules(self) -> TreeRules:
        exhaustive = self.search == "exhaustive"
        asks_for_proxy = (self.proxy_crit, self.n_candidates, self.by_node) != (None, None, None)
        return TreeRules(
            max_leaf_nodes=int(self.max_leaf_nodes or MAX_LEAVES),
            max_depth=MAX_DEPTH if self.max_depth is None else int(self.max_depth),
            min_samples_leaf=int(self.min_samples_leaf),
            cp=float(self.cp),
            prop_x=float(self.prop_x),
            p_min=float(self.p_min),
            auto=bool(self.search == "auto" and not asks_for_proxy),
            exhaustive=bool(exhaustive),
            n_candidates=int(min(self.n_candidates or _R_CANDIDATES, 2**62)),
            by_node=bool(self.by_node or exhaustive),
            mean_factor=float(self.proxy_crit in ("mean", "both")),
            var_factor=float(self.proxy_crit != "mean"),
        )


def _warn_of_large_weights(model: Model) -> None:
    largest = np.abs(model.trees.gamma / model.target_scale).max()
    if largest > _LARGE_WEIGHT:
        warnings.warn(
            f"A leaf's weight lies over {_LARGE_WEIGHT:,.0f} sd from the target's mean: the leaves "
            "are nearly collinear, so rows unlike the training rows can get wild predictions. "
            "Raise alpha (try 0.01), or use less smoothing.",
            LargeWeightsWarning,
            stacklevel=4,
        )
