"""``from_model``: copy, check, and add the gap model."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from prtree.base.parameters import RANDOM_STATE, check_value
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
from softforest.adoption.conversion import convert
from softforest.adoption.estimators import AdoptedClassifier, AdoptedRegressor, estimator_of
from softforest.adoption.libraries import read_original
from softforest.adoption.matching import as_trained_on, column_names
from softforest.adoption.original import CannotAdoptError, Original
from softforest.finishing.finish import finish_copy


def from_model(
    fitted: Any, X: Table, *, X_val: Table = None, y_val: Any = None, random_state: Any = 0
) -> AdoptedRegressor | AdoptedClassifier:
    """Adopt another library's trees: the same on complete rows, and better with missing values.

    It needs the ``adopt`` extra. The result needs neither that nor the other library.

    Parameters
    ----------
    fitted : model
        An estimator or a ``Booster`` of LightGBM or XGBoost; scikit-learn's random forest, extra
        trees or either gradient booster; or a CatBoost model of numeric columns.
    X : table of shape (rows, columns)
        What it was trained on, or a random sample of some thousand rows, with their missing values.
    X_val, y_val : optional
        Rows that it was not trained on. They give a regressor its intervals.
    random_state : int, RandomState or None, default=0

    Returns
    -------
    AdoptedRegressor or AdoptedClassifier

    Raises
    ------
    ValueError
        If our trees cannot hold the model, or if on ``X`` they differ from it by more than its
        own rounding.
    """
    check_value("random_state", random_state, RANDOM_STATE)
    if (X_val is None) != (y_val is None):
        raise ValueError("Give both X_val and y_val, or neither.")
    parsed, X = (X, X.frame) if isinstance(X, ParsedTable) else (None, X)
    fitted = fitted.estimator if isinstance(fitted, FrozenEstimator) else fitted
    name, rng = type(fitted).__name__, make_generator(random_state)
    try:
        original = read_original(fitted, X)
        if X_val is not None and original.classes is not None:
            raise ValueError("X_val and y_val give intervals, which a classifier does not have.")
        schema, cells = read_as_original(
            original, as_trained_on(X, original.names, original.n_columns)
        )
        spare = tuple(label for label in column_names(X) if label not in schema.names)
        model = checked_copy(original, replace(schema, spare_names=spare), cells, rng)
    except CannotAdoptError as error:
        raise CannotAdoptError(f"Cannot adopt this {name}: {error}.") from None
    model = replace(model, trees=share_new_gaps(model, cells))
    matrix, uninformative = model.features.matrix(cells), np.zeros(cells.shape[1], bool)
    gap_model = fit_gap_model(
        matrix, model.features.column_of_feature, np.ones(len(cells)), uninformative, rng
    )
    model = replace(model, features=replace(model.features, gap_model=gap_model))
    model = replace(model, schema=parsed.describe(model.schema)) if parsed else model
    validation = None if X_val is None else read_rows_like(model, X_val, y_val, None)
    return estimator_of(finish_copy(model, cells, rng, validation), name)


def checked_copy(
    original: Original, schema: Schema, cells: Floats, rng: np.random.Generator
) -> Model:
    """Return a model that predicts as the original does, on missing values too."""
    if (original.classes is None) == (original.link.name in ("softmax", "floored")):
        raise CannotAdoptError(
            "its objective is logistic and it is a regressor, or the other way round"
        )
    features, trees = convert(original, schema, cells, rng)
    unit = np.ones_like(original.base)
    model = Model(schema, trees, original.base, unit, link=original.link, features=features)
    model = replace(model, classes=original.classes)
    try:
        check_model(model)
    except ValueError as error:
        raise CannotAdoptError(str(error).removeprefix("Invalid model: ").rstrip(".")) from None
    read = np.unique(features.column_of_feature[trees.feature])
    if empty := [schema.names[at] for at in read if schema.columns[at].gap_share == 1]:
        raise ValueError(
            f"The model reads {listed(empty)}, where X has no value that it knows. Pass the table "
            "that it was trained on."
        )
    spread = check_copy(model, original, cells, rng).std(axis=0)
    if original.classes is not None:
        return model
    return replace(model, target_scale=np.where(spread > 0, spread, 1.0))


def share_new_gaps(model: Model, cells: Floats) -> Trees:
    """Return trees in which a missing value follows the training rows, if its column had none."""
    trees = model.trees
    had_gaps = np.asarray(np.isnan(cells).any(axis=0))
    learned = had_gaps[model.features.column_of_feature[trees.feature]] | np.isposinf(
        trees.threshold
    )
    return replace(
        trees, missing_share=np.where(learned, trees.missing_share, trees.training_share)
    )
