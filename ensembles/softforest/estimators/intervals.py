"""Quantiles and intervals of new rows, from a fit's calibration."""

import warnings
from typing import Any, NamedTuple, NotRequired, TypedDict
from weakref import WeakKeyDictionary

import numpy as np

from prtree.base.parameters import check_value, real
from prtree.jit.arrays import Floats, Integers, Table
from prtree.model import Model
from prtree.model.invariants import require
from prtree.model.state import model_from_state
from softforest.finishing.error_model import ErrorModel
from softforest.training.offsets import read_offset

_ROUNDING = 1e-12


class Calibration(TypedDict):
    """What intervals need. It is a dict so that it is saved as plain data."""

    gap_cost: Floats  # (columns, outputs)
    scores: Floats  # (scores, outputs) held-out errors over their rows' spreads, in rising order
    levels: Floats  # (scores, outputs) the share of the errors that each one bounds
    #: Without these, as in format 1, the scores are absolute and every complete row's spread is 1.
    is_signed: NotRequired[bool]
    bounds: NotRequired[Floats]  # (2, outputs) the least and the greatest quantile
    mean_power: NotRequired[float]  # the spread is also in proportion to prediction ** this
    error_features: NotRequired[Integers]
    error_model: NotRequired[dict[str, Any]]  # a model's state


#: Checking an error model takes far longer than a row's interval, so each is opened once.
_OPENED: WeakKeyDictionary[Model, tuple[Calibration, ErrorModel]] = WeakKeyDictionary()


class Spreads(NamedTuple):
    """A calibration, ready to use."""

    model: Model
    gap_cost: Floats  # (columns, outputs)
    error_model: ErrorModel | None
    mean_power: float
    bounds: Floats  # (2, outputs, 1)
    scores: Floats  # (scores, outputs) signed
    levels: Floats  # (scores, outputs)

    def factors(self, quantiles: Floats) -> Floats:
        """Return the score (outputs, quantiles) at each level, infinite beyond the evidence."""
        padded = np.pad(self.scores, ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))
        levels = self.levels[..., None]
        # Each tail takes the next score outwards.
        above = (levels < quantiles - _ROUNDING).sum(axis=0) + 1
        below = (levels <= quantiles + _ROUNDING).sum(axis=0)
        return np.take_along_axis(padded.T, np.where(quantiles < 0.5, below, above), axis=1)

    def quantiles(self, cells: Floats, offset: Floats, factors: Floats) -> Floats:
        """Return (rows, outputs, quantiles) for cells (rows, columns) and their offsets."""
        model = self.model
        raw = model.raw_of_cells(cells) + offset
        prediction = model.link(raw)
        spread = widening(model.uncertainty(cells), self.gap_cost) * prediction**self.mean_power
        if self.error_model is not None:
            spread *= self.error_model.predict(model.features.matrix(cells), raw)
        # The bounds are those of rows with no offset, so they move with it.
        moved = offset[..., None]
        bounds = self.bounds[:, None]
        bounds = bounds * np.exp(moved) if model.link.name == "exp" else bounds + moved
        return (prediction[..., None] + spread[..., None] * factors).clip(*bounds)


def widening(uncertainty: Floats, cost: Floats) -> Floats:
    """Return (rows, outputs) from uncertainty (rows, columns) and costs (columns, outputs)."""
    return np.sqrt(1 + np.einsum("rc,co->ro", uncertainty, cost))


def spreads_of(estimator: Any) -> Spreads:
    """Open a fitted regressor's calibration, which may come from a file of any origin."""
    model, calibration = estimator._model, getattr(estimator, "interval_calibration_", None)
    if calibration is None:
        raise ValueError(
            "This fit has no held-out errors to make intervals from. Fit a booster regressor with "
            "n_estimators='auto', cv or X_val, or a forest with oob_score=True and max_samples "
            "below 1; give from_model X_val and y_val."
        )
    scores, levels, error_model = calibration["scores"], calibration["levels"], None
    if not calibration.get("is_signed"):
        scores = np.vstack([-scores[::-1], scores])
        levels = 0.5 + np.vstack([-levels[::-1], levels]) / 2
    if "error_model" in calibration:
        error_model = _open_error_model(model, calibration)
    lowest = 0.0 if model.link.name == "exp" else -np.inf
    bounds = calibration.get("bounds", np.tile([[lowest], [np.inf]], model.n_outputs))
    return Spreads(
        model=model,
        gap_cost=calibration["gap_cost"],
        error_model=error_model,
        mean_power=calibration.get("mean_power", 0.0),
        bounds=bounds[..., None],
        scores=scores,
        levels=levels,
    )


def _open_error_model(model: Model, calibration: Calibration) -> ErrorModel:
    opened = _OPENED.get(model)
    if opened is None or opened[0] is not calibration:
        features = np.asarray(calibration["error_features"])
        require(
            features.dtype.kind == "i"
            and ((features >= 0) & (features < len(model.features))).all(),
            "an index in error_features is outside the features",
        )
        error_model = ErrorModel(features, model_from_state(calibration["error_model"]))
        opened = _OPENED[model] = calibration, error_model
    return opened[1]


def read_quantiles(quantiles: Any) -> Floats:
    """Return a user's levels, shape (quantiles,)."""
    levels = list(quantiles) if np.iterable(quantiles) else [quantiles]
    for level in levels or [quantiles]:
        check_value("quantiles", level, real(0, 1, "()"))
    return np.array(levels, np.float64)


def predict_quantiles(self: Any, X: Table, quantiles: Any, *, offset: Any = None) -> Floats:
    """Predict quantiles of the target. A higher level never gets a lower value.

    Parameters
    ----------
    X : table of shape (rows, columns)
    quantiles : list of float
        Levels between 0 and 1, such as ``[0.1, 0.5, 0.9]``.
    offset : array-like of shape (rows,) or (rows, targets), optional
        Added to the raw prediction, before the link.

    Returns
    -------
    ndarray of shape (rows, quantiles) or (rows, targets, quantiles)
    """
    return _predict(self, X, read_quantiles(quantiles), offset)


def predict_interval(self: Any, X: Table, coverage: float = 0.9, *, offset: Any = None) -> Floats:
    """Predict an interval that holds the target with a given probability.

    The probability is over new rows like the training rows; it is not a promise for each one.

    Parameters
    ----------
    X : table of shape (rows, columns)
    coverage : float, default=0.9
    offset : array-like of shape (rows,) or (rows, targets), optional
        Added to the raw prediction, before the link.

    Returns
    -------
    ndarray of shape (rows, 2) or (rows, targets, 2)
        The lower and the upper end.
    """
    check_value("coverage", coverage, real(0, 1, "()"))
    return _predict(self, X, np.array([1 - coverage, 1 + coverage]) / 2, offset)


def _predict(estimator: Any, X: Table, levels: Floats, offset: Any) -> Floats:
    spreads = spreads_of(estimator)
    model, factors = spreads.model, spreads.factors(levels)
    if np.isinf(factors).any():
        warnings.warn(
            f"Too few held-out rows for the quantiles {levels.round(12).tolist()}, so the interval "
            f"is infinite. This fit supports a coverage of at most {max_coverage(spreads):.4f}.",
            stacklevel=3,
        )
    cells = model.map_batches(X, np.copy, len(model.schema.columns), 1)
    offsets = read_offset(offset, "offset", len(cells), model.n_outputs)

    def of_rows(rows: Any) -> Floats:
        return spreads.quantiles(cells[rows], offsets[rows], factors)

    every_row: Any = np.arange(len(cells))
    values = model.map_cells(every_row, of_rows, estimator.n_jobs, factors.size)
    return values[:, 0] if model.n_outputs == 1 else values


def max_coverage(spreads: Spreads) -> float:
    """Return the largest coverage whose interval is finite."""
    return float(1 - 2 * max(spreads.levels[0].max(), 1 - spreads.levels[-1].min()))
