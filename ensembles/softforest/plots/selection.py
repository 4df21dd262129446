"""Finding the model, the columns and the output that a plot is asked for."""

import numpy as np
from sklearn.utils.validation import check_is_fitted

from prtree.base.estimator import ModelEstimator
from prtree.base.parameters import NONE, check_value, integer
from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.table.column import Column
from softforest.plots.canvas import shorten


def model_of(estimator: object) -> Model:
    """Return the model of a fitted tree, forest or booster."""
    if not isinstance(estimator, ModelEstimator):
        raise TypeError(
            f"Expected a softforest tree, forest or booster; got a {type(estimator).__name__}. "
            "If it wraps one, as a Pipeline or a search does, pass the one inside."
        )
    check_is_fitted(estimator)
    return estimator.model_


def find_output(model: Model, output: str | float | None) -> int | None:
    """Return the column of ``model.predict`` that a user asks for, or else any main one."""
    if output is None:
        return model.task.main_output
    at = model.task.output_position(output)
    check_value("output", at, integer(0, model.n_predicted - 1))
    return int(at)


def find_explained(model: Model, output: str | float | None) -> int | None:
    """Do the same for a plot of raw outputs, where a survival model has one for each cause."""
    if (n_causes := len(model.task.explained_names)) <= model.n_predicted:
        return find_output(model, output)
    check_value("output", output, NONE | integer(1, n_causes))
    return int(output or 1) - 1


def explained_words(model: Model, output: int, max_length: int = 24) -> list[str]:
    """Return ``output_words`` for a result of ``find_explained``."""
    if len(names := model.task.explained_names) > model.n_predicted:
        return [names[output]]
    return output_words(model, output, max_length)


def target_name(model: Model, target: int = 0) -> str:
    """Return what to call a target, by its position."""
    if len(model.task.target_names) == model.task.n_targets:
        return shorten(model.task.target_names[target], 40)
    return "target" if model.task.n_targets == 1 else f"target {target}"


def output_words(model: Model, output: int, max_length: int = 24) -> list[str]:
    """Return the target that a column of a prediction is about, and then any value of it."""
    target, values = model.task.subject(output)
    return [target_name(model, target), *(shorten(value, max_length) for value in values)]


def ranked_features(model: Model, importances: Floats) -> Integers:
    """Return the columns by falling importances (columns,), without an offset or exposure."""
    order = np.argsort(-importances, kind="stable")
    return order[~np.isin(order, model.schema.reader.offsets)]


def has_values(column: Column) -> bool:
    """Tell whether the model knows any value of a column."""
    return bool(len(column.quantiles) or column.categories)
