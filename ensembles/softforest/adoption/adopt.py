"""``from_model``: copy, check, and add the imputation of missing values."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from prtree.base.parameters import NONE, RANDOM_STATE, Rule, check_value
from prtree.base.training import make_generator, read_rows_like
from prtree.features.gaps.fitting import fit_gap_model
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.model.invariants import check_model
from prtree.table.parsed import ParsedTable
from prtree.table.reading.messages import listed
from prtree.table.schema import Schema
from prtree.trees import Trees
from softforest.adoption.check import check_copy
from softforest.adoption.columns import read_as_original
from softforest.adoption.conversion import convert, sampled_matrix
from softforest.adoption.estimators import AdoptedClassifier, AdoptedRegressor, estimator_of
from softforest.adoption.libraries import read_original
from softforest.adoption.matching import as_trained_on, column_names
from softforest.adoption.original import CannotAdoptError, Original
from softforest.finishing.finish import finish_copy

_MISSING = NONE | Rule("a number", lambda value: isinstance(value, Real))


def from_model(
    fitted: Any,
    X: Table,
    *,
    X_val: Table = None,
    y_val: Any = None,
    missing: float | None = None,
    random_state: Any = 0,
) -> AdoptedRegressor | AdoptedClassifier:
    """Adopt another library's trees: the same on complete rows, and better with missing values.

    It needs the ``adopt`` extra. The result needs neither that nor the other library.

    Parameters
    ----------
    fitted : model
        An estimator or a ``Booster`` of LightGBM or XGBoost; scikit-learn's random forest, extra
        trees or either gradient booster; or a CatBoost model of numbers and one-hot categories.
        It may be inside a fitted search, or end a Pipeline of ``ColumnTransformer``,
        ``OneHotEncoder``, ``OrdinalEncoder``, ``SimpleImputer`` and the linear scalers.
    X : table of shape (rows, columns)
        What it was trained on, or a random sample of some thousand rows, with their missing values.
    X_val, y_val : optional
        Rows that it was not trained on. They give a regressor its intervals.
    missing : float, optional
        The number that stood for a missing value, for an XGBoost ``Booster`` or a model loaded
        from a file, which do not record it.
    random_state : int, RandomState or None, default=0

    Returns
    -------
    AdoptedRegressor or AdoptedClassifier

    Raises
    ------
    ValueError
        If our trees cannot hold the model, or if on ``X`` they differ from it by more than its
        own rounding.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.ensemble import HistGradientBoostingRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> original = HistGradientBoostingRegressor().fit(X, y)
    >>> np.allclose(from_model(original, X).predict(X), original.predict(X), atol=0.01)
    True
    """
    check_value("random_state", random_state, RANDOM_STATE)
    check_value("missing", missing, _MISSING)
    if (X_val is None) != (y_val is None):
        raise ValueError("Give both X_val and y_val, or neither.")
    parsed, X = (X, X.frame) if isinstance(X, ParsedTable) else (None, X)
    fitted = fitted.estimator if isinstance(fitted, FrozenEstimator) else fitted
    name, rng = type(fitted).__name__, make_generator(random_state)
    try:
        original = read_original(fitted, X, missing)
        if X_val is not None and not original.task().has_intervals:
            raise ValueError("X_val and y_val give intervals, which a classifier does not have.")
        own = as_trained_on(X, original.names, original.n_columns)
        schema, cells = read_as_original(original, own)
        spare = tuple(label for label in column_names(X) if label not in schema.names)
        schema = replace(schema, spare_names=spare)
        model = checked_copy(original, schema, None if parsed else own, cells, rng)
    except CannotAdoptError as error:
        raise CannotAdoptError(f"Cannot adopt this {name}: {error}.") from None
    model = replace(model, trees=share_new_gaps(model, cells))
    matrix = sampled_matrix(model.features, cells, rng, len(cells))
    uninformative = np.array([column.ignored for column in schema.columns])
    gap_model = fit_gap_model(
        matrix, model.features.column_of_feature, np.ones(len(matrix)), uninformative, rng
    )
    model = replace(model, features=replace(model.features, gap_model=gap_model))
    model = replace(model, schema=parsed.describe(model.schema)) if parsed else model
    validation = None if X_val is None else read_rows_like(model, X_val, y_val, None, "_val")
    model = finish_copy(model, cells, rng, validation)
    return estimator_of(model, name, original.objective)


def checked_copy(
    original: Original, schema: Schema, X: Table, cells: Floats, rng: np.random.Generator
) -> Model:
    """Return a model that predicts as the original does, on missing values too."""
    task = original.task()
    features, trees = convert(original, schema, cells, rng)
    model = Model(
        schema=schema,
        trees=trees,
        base=original.base,
        target_scale=np.ones_like(original.base),
        task=task,
        features=features,
    )
    try:
        check_model(model)
    except ValueError as error:
        raise CannotAdoptError(str(error).removeprefix("Invalid model: ").rstrip(".")) from None
    read = np.unique(features.column_of_feature[trees.feature])
    if empty := [schema.names[at] for at in read if schema.columns[at].gap_share == 1]:
        raise ValueError(
            f"The model reads {listed(empty)}, where the table has no value that it knows. Pass "
            "the one that it was trained on."
        )
    spread = check_copy(model, original, X, cells, rng).std(axis=0)
    spread = spread[-model.n_outputs :]  # Two classes have one output.
    return replace(model, target_scale=task.unit(np.where(spread > 0, spread, 1.0)))


def share_new_gaps(model: Model, cells: Floats) -> Trees:
    """Return trees in which a missing value follows the training rows, if its column had none."""
    trees = model.trees
    had_gaps = np.asarray(np.isnan(cells).any(axis=0))
    column = model.features.column_of_feature[trees.feature]
    learned = had_gaps[column] | np.isposinf(trees.threshold)
    share = np.where(learned, trees.missing_share, trees.training_share)
    return replace(trees, missing_share=share)
