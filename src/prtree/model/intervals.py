"""Conformal intervals, which follow the noise and widen with a row's missing values.

A row's quantile is ``prediction + score · spread``. Its spread is a small model's estimate of its
absolute error, times ``√(1 + Σ cost · variance)`` over its imputed cells. The scores are the
held-out errors, each divided by its own row's spread. Counts have the same scores and sizes, on
the scale that ``counts.py`` describes.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from prtree.jit.arrays import Floats, Integers, read_only
from prtree.model.counts import MEAN_RANGE, NORMAL_SIZE, Counts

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
    #: (2, outputs) if the targets are counts, whose variance is then ``[0]·mean + [1]·mean²``
    dispersion: Floats | None = None

    def __post_init__(self) -> None:
        for name in ("scores", "levels", "gap_cost", "bounds", "dispersion"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, read_only(values, np.float64))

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


class Amounts(NamedTuple):
    """Some rows' distributions of a continuous target. Each field has shape (rows, outputs, 1)."""

    prediction: Floats
    spread: Floats

    def quantiles(self, scores: Floats) -> Floats:
        """Return (rows, outputs, quantiles) for scores that broadcast to that."""
        return self.prediction + self.spread * scores

    def scores(self, targets: Floats) -> Floats:
        """Return the scores (rows, outputs) of some targets (rows, outputs)."""
        return (targets - self.prediction[..., 0]) / self.spread[..., 0]


def distributions(
    prediction: Floats,  # (rows, outputs), like the next two
    size: Floats,  # the error model's estimate
    added: Floats,  # the ``added_variance``
    mean_power: float,
    dispersion: Floats | None,  # (2, outputs)
) -> Amounts | Counts:
    """Return what turns some rows' targets into scores, and scores into their quantiles."""
    if dispersion is None:
        spread = np.sqrt(1 + added) * prediction**mean_power * size
        return Amounts(prediction[..., None], spread[..., None])
    mean = prediction.clip(*MEAN_RANGE)
    own_ratio, added_ratio = dispersion[0] + dispersion[1] * mean, added * mean
    variance_ratio = own_ratio + added_ratio
    # The size corrects the row's own variance. What missing values add needs no correction.
    size = np.sqrt((size**2 * own_ratio + NORMAL_SIZE**2 * added_ratio) / variance_ratio)
    return Counts(mean[..., None], variance_ratio[..., None], size[..., None])


def added_variance(uncertainty: Floats, cost: Floats) -> Floats:
    """Return (rows, outputs) from uncertainty (rows, columns) and costs (columns, outputs).

    It is a share of the row's own variance, or for a count, of the square of its mean.
    """
    return np.einsum("rc,co->ro", uncertainty, cost)


def error_sizes(error_model: ErrorModel | None, matrix: Floats, raw: Floats) -> Floats:
    """Return the error model's estimates (rows, outputs), which are 1 if there is none."""
    return np.ones_like(raw) if error_model is None else error_model.predict(matrix, raw)


def mirrored(scores: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Turn absolute scores and their levels, each (scores, outputs), into those of both signs."""
    return np.vstack([-scores[::-1], scores]), 0.5 + np.vstack([-levels[::-1], levels]) / 2
