"""Finding the model, the rows, the column and the output that a plot is asked for."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from prtree.base.estimator import ModelEstimator
from prtree.base.parameters import check_value, integer
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from softforest.plots.canvas import shorten

_MAX_ROWS = 200


def model_of(estimator: Any) -> Model:
    """Return the model of a fitted tree, forest or booster."""
    if not isinstance(estimator, ModelEstimator):
        raise TypeError(
            f"Expected a softforest tree, forest or booster; got a {type(estimator).__name__}. "
            "If it wraps one, as a Pipeline or a search does, pass the one inside."
        )
    check_is_fitted(estimator)
    return estimator.model_


def find_output(model: Model, output: Any) -> int:
    """Return the column of ``model.predict`` for a class's label or a target's position.

    None means the first target, or the last class.
    """
    if model.classes is None:
        output = 0 if output is None else output
        check_value("output", output, integer(0, model.n_outputs - 1))
        return int(output)
    labels = model.classes.tolist()
    if output is None:
        return len(labels) - 1
    if output not in labels:
        raise ValueError(f"output must be one of the classes {labels[:20]}. Got {output!r}.")
    return labels.index(output)


def target_name(model: Model, output: int = 0) -> str:
    """Return what to call a regressor's target, or the column of a classifier's labels."""
    n_targets = model.n_outputs if model.classes is None else 1
    if len(model.task.target_names) == n_targets:
        return shorten(model.task.target_names[output], 40)
    return "target" if n_targets == 1 else f"target {output}"


def sampled_cells(model: Model, X: Table) -> Floats:
    """Return the cells (rows, columns) of up to 200 rows, as a new array."""
    cells = model.schema.cells(X)
    if not len(cells):
        raise ValueError("X has no rows. Pass some.")
    return cells[np.random.default_rng(0).permutation(len(cells))[:_MAX_ROWS]]
