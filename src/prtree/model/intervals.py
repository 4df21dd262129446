"""Conformal intervals, which follow the noise and widen with a row's missing values.

A row's quantile is ``prediction + score · spread``. Its spread is a small model's estimate of its
absolute error, times ``√(1 + Σ cost · variance)`` over its imputed cells. The scores are the
held-out errors, each divided by its own row's spread.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Integers, read_only

if TYPE_CHECKING:
    from prtree.model.model import Model

_ROUNDING = 1e-12


class ErrorModel(NamedTuple):
    """Predicts the size of an error from some features of the matrix and the raw predictions."""

    features: Integers  # (chosen features,)
    model: "Model"

    def predict(self, matrix: Floats, raw: Floats) -> Floats:
        """Return each row's expected absolute error (rows, outputs)."""
        return self.model.predict_cells(np.hstack([matrix[:, self.features], raw]))


@dataclass(frozen=True, eq=False)
class Intervals:
    """What a regressor has learned from its held-out errors."""

    scores: Floats  # (scores, outputs) signed errors over their rows' spreads, in rising order
    levels: Floats  # (scores, outputs) the share of the errors that are at most each score
    gap_cost: Floats  # (columns, outputs)
    bounds: Floats  # (2, outputs) the least and the greatest quantile of a row with no offset
    mean_power: float  # the spread is also in proportion to prediction ** this
    error_model: ErrorModel | None

    def __post_init__(self) -> None:
        for name in ("scores", "levels", "gap_cost", "bounds"):
            object.__setattr__(self, name, read_only(getattr(self, name), np.float64))

    @property
    def max_coverage(self) -> float:
        """The largest coverage whose interval is finite."""
        return float(1 - 2 * max(self.levels[0].max(), 1 - self.levels[-1].min()))

    def scores_at(self, quantiles: Floats) -> Floats:
        """Return the scores (outputs, quantiles), infinite where there are too few errors."""
        padded = np.pad(self.scores, ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))
        levels = self.levels[..., None]
        # Each tail takes the next score outwards.
        above = (levels < quantiles - _ROUNDING).sum(axis=0) + 1
        below = (levels <= quantiles + _ROUNDING).sum(axis=0)
        return np.take_along_axis(padded.T, np.where(quantiles < 0.5, below, above), axis=1)


def widening(uncertainty: Floats, cost: Floats) -> Floats:
    """Return (rows, outputs) from uncertainty (rows, columns) and costs (columns, outputs)."""
    return np.sqrt(1 + np.einsum("rc,co->ro", uncertainty, cost))


def mirrored(scores: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Turn absolute scores and their levels, each (scores, outputs), into those of both signs."""
    return np.vstack([-scores[::-1], scores]), 0.5 + np.vstack([-levels[::-1], levels]) / 2


def open_bounds(link: str, n_outputs: int) -> Floats:
    """Return the bounds (2, outputs) that a link alone sets."""
    ends = {"exp": (0.0, np.inf), "logistic": (0.0, 1.0)}.get(link, (-np.inf, np.inf))
    return np.column_stack([ends] * n_outputs)
