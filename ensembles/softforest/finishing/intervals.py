"""Fitting a regressor's intervals to its held-out errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Floats
from prtree.jit.threads import map_on_threads
from prtree.model import Model
from prtree.model.counts import Counts
from prtree.model.intervals import (
    Amounts,
    ErrorModel,
    Intervals,
    added_variance,
    distributions,
    error_sizes,
    mirrored,
)
from prtree.model.tasks.regression import weighted_quantile
from softforest.finishing.dispersion import fit_dispersion
from softforest.finishing.error_model import fit_error_model
from softforest.training.results import HeldOutRows

_MAX_ROWS, _MAX_SCORES = 12_000, 2000
#: With fewer errors, both tails use the absolute errors.
_MIN_SIGNED_SCORES = 100
#: A target's extreme is a floor or a cap if this share of the rows, and this many, have just it.
_PILE_SHARE, _PILE_ROWS = 0.01, 10
_MAX_COLUMNS, _ROWS_PER_COLUMN = 256, 64
#: The costs are scaled so that so many rows, with this share blanked, are covered at this level.
_BLANKED_ROWS, _BLANKED_SHARE, _LEVEL = 512, 0.2, 0.9
#: Keeps a weighted mean defined where no row is widened.
_MIN_WEIGHT = 1e-9
#: Neighbouring rows share their errors, so evidence is judged on this many runs of rows.
N_RUNS = 6
_MAX_LEVEL = 0.97


class HeldOutErrors(NamedTuple):
    """A sample of the held-out rows' errors, and how large each was expected to be."""

    cells: Floats  # (rows, columns)
    weight: Floats  # (rows,)
    offset: Floats  # (rows, outputs), like the next three
    targets: Floats
    predicted: Floats
    sizes: Floats  # the error model's out-of-fold estimates
    error_model: ErrorModel | None
    mean_power: float
    dispersion: Floats | None  # (2, outputs) if the targets are counts

    def first(self, n_rows: int) -> "HeldOutErrors":
        """Return the first rows, which are a random sample."""
        by_row = "cells", "weight", "offset", "targets", "predicted", "sizes"
        return self._replace(**{name: getattr(self, name)[:n_rows] for name in by_row})

    def distributions(self, added: Floats | None = None) -> Amounts | Counts:
        """Return the rows' distributions, with any ``added_variance`` (rows, outputs)."""
        added = np.zeros_like(self.predicted) if added is None else added
        return distributions(self.predicted, self.sizes, added, self.mean_power, self.dispersion)

    def scores(self, added: Floats | None = None) -> Floats:
        """Return the targets' scores (rows, outputs) under those."""
        return self.distributions(added).scores(self.targets)


def learn_errors(
    model: Model,
    held_out: HeldOutRows,
    rng: np.random.Generator,
    mean_power: float = 0.0,
    time_column: str | None = None,
    as_counts: bool = False,
) -> HeldOutErrors:
    """Fit the error model. Errors are expected to grow as the prediction to ``mean_power``.

    With ``as_counts``, a negative binomial distribution says how they grow.
    """
    rows = rng.permutation(len(held_out.cells))[:_MAX_ROWS]
    cells, weight, raw = held_out.cells[rows], held_out.weight[rows], held_out.raw[rows]
    offset = np.zeros_like(raw) if held_out.offset is None else held_out.offset[rows]
    targets, predicted = held_out.targets[rows], model.link(raw)
    dispersion = fit_dispersion(targets, predicted, weight) if as_counts else None
    mean_power = 0.0 if as_counts else mean_power
    unsized = HeldOutErrors(
        cells, weight, offset, targets, predicted, np.ones_like(raw), None, mean_power, dispersion
    )
    matrix = model.features.matrix(cells)
    groups = None if held_out.groups is None else held_out.groups[rows]
    error_model, sizes = fit_error_model(
        model, matrix, raw, np.abs(unsized.scores()), weight, groups, rng, time_column
    )
    return unsized._replace(sizes=sizes, error_model=error_model)


def fit_intervals(
    model: Model,
    learned: HeldOutErrors,
    bounds: Floats,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Model:
    """Return the model with its intervals, which lie within the ``target_bounds``."""
    trial = _BlankingTrial(model, learned.first(_BLANKED_ROWS))
    cost, uncertainty = trial.column_costs(n_jobs), model.uncertainty(learned.cells)
    if learned.dispersion is None:  # A row's variance is its spread's square times this mean.
        cost /= np.maximum(np.mean(learned.scores() ** 2, axis=0), 1e-300)
    cost *= trial.cost_factor(cost, uncertainty[:_BLANKED_ROWS], rng)
    scores, weight = learned.scores(added_variance(uncertainty, cost)), learned.weight

    is_signed = len(scores) >= _MIN_SIGNED_SCORES
    scores = scores if is_signed else np.abs(scores)
    order = scores.argsort(axis=0)
    levels = weight[order].cumsum(axis=0) / (weight.sum() + weight.mean())
    kept = np.unique(np.linspace(0, len(order) - 1, _MAX_SCORES).astype(int))
    scores, levels = np.take_along_axis(scores, order, axis=0)[kept], levels[kept]
    if not (np.isfinite(scores).all() and np.isfinite(cost).all()):  # The errors overflowed.
        return model
    if not is_signed:
        scores, levels = mirrored(scores, levels)
    if learned.offset.any():
        bounds = model.link.bounds(model.n_outputs)
    intervals = Intervals(
        scores, levels, cost, bounds, learned.mean_power, learned.error_model, learned.dispersion
    )
    return replace(model, intervals=intervals)


def without_passing_bias(model: Model, errors: HeldOutErrors, time_column: str) -> Model:
    """Put the median on the prediction, unless the held-out errors lean one way in every period.

    Skewed errors do. A bias that comes and goes says nothing of later rows.
    """
    intervals, scores = model.intervals, errors.scores()
    assert intervals is not None
    order = errors.cells[:, model.schema.names.index(time_column)].argsort(kind="stable")
    periods = np.array_split(order, min(N_RUNS, len(order)))
    sides = np.sign([weighted_quantile(scores[at], 0.5, errors.weight[at]) for at in periods])
    passing = np.where(np.ptp(sides, axis=0), weighted_quantile(scores, 0.5, errors.weight), 0.0)
    return replace(model, intervals=replace(intervals, scores=intervals.scores - passing))


def rescaled(model: Model, rows: HeldOutRows, min_factor: float = 0.0) -> Model:
    """Stretch the intervals about their centre, to cover ``_LEVEL`` of the rows after these."""
    intervals = model.intervals
    assert intervals is not None
    scores = model.scores_of_cells(rows.cells, rows.raw, rows.targets)
    tails = np.array([1 - _LEVEL, 1, 1 + _LEVEL]) / 2
    low, centre, high = intervals.scores_at(tails).T.clip(*intervals.scores[[0, -1]])
    reach = np.where(scores < centre, centre - low, high - centre)
    reach = np.where(reach > 0, reach, high - low)  # Errors may pile up at one end.
    needed = np.divide(np.abs(scores - centre), reach, out=np.ones_like(reach), where=reach > 0)
    is_covered = needed <= weighted_quantile(needed, _LEVEL, rows.weight)
    # The conformal correction, for as many independent rows as these are worth.
    variance = np.var([run.mean(axis=0) for run in np.array_split(is_covered, N_RUNS)], 0, ddof=1)
    one_row = max(variance.mean() / N_RUNS / (_LEVEL * (1 - _LEVEL)), 1 / len(needed))
    factor = weighted_quantile(needed, min(_LEVEL * (1 + one_row), _MAX_LEVEL), rows.weight)
    stretched = centre + np.maximum(factor, min_factor) * (intervals.scores - centre)
    if not np.isfinite(stretched).all():  # The errors overflowed.
        return model
    return replace(model, intervals=replace(intervals, scores=stretched))


def target_bounds(targets: Floats) -> Floats:
    """Return the least and the greatest quantile (2, outputs): where targets pile up, or 0."""
    ends = np.stack([targets.min(axis=0), targets.max(axis=0)])
    piled_up = (targets == ends[:, None]).sum(axis=1) >= max(_PILE_SHARE * len(targets), _PILE_ROWS)
    lowest = np.where(ends.min(axis=0) >= 0, 0.0, -np.inf)
    open_ends = np.stack([lowest, np.full_like(lowest, np.inf)])
    return np.where(piled_up, ends, open_ends)


def bounds_without_training_targets(model: Model, targets: Floats, predicted: Floats) -> Floats:
    """Return ``target_bounds`` from a few labelled rows, which must not exclude a prediction."""
    bounds = target_bounds(np.vstack([targets, predicted]))
    return bounds.clip(*model.link.bounds(model.n_outputs))


class _BlankingTrial:
    """How the predictions for some held-out rows move when their cells are blanked."""

    def __init__(self, model: Model, rows: HeldOutErrors) -> None:
        self._model, self._rows = model, rows
        self._whole = model.link(model.raw_of_cells(rows.cells) + rows.offset)

    def column_costs(self, n_jobs: int | None) -> Floats:
        """Return the mean square shift for a unit of variance, shape (columns, outputs).

        A shift is measured in spreads, or for a count, as a share of the prediction.
        """
        model, gain = self._model, self._model.column_gains
        used = np.argsort(-gain, kind="stable")[: min(np.count_nonzero(gain), _MAX_COLUMNS)]
        cost = np.zeros((len(gain), model.n_outputs))
        if len(used):
            cost[used] = map_on_threads(self._cost_of, used.tolist(), n_jobs)
        return cost

    def _cost_of(self, column: int) -> Floats:
        model, own = self._model, self._rows
        rows = np.flatnonzero(~np.isnan(own.cells[:, column]))[:_ROWS_PER_COLUMN]
        without = own.cells[rows]
        without[:, column] = np.nan
        matrix = model.features.matrix(without)
        imputed = model.impute(without, matrix)
        moved = model.link(model.raw_of_matrix(matrix, imputed) + own.offset[rows])
        spread = own.predicted[rows] ** own.mean_power * own.sizes[rows]
        shift = (moved - self._whole[rows]) / (spread if own.dispersion is None else moved)
        variance = model.uncertainty(without, imputed, all_unexpected=True)[:, column].sum()
        return (shift**2).sum(axis=0) / (variance or 1.0)

    def cost_factor(
        self,
        cost: Floats,  # (columns, outputs)
        uncertainty: Floats,  # (rows, columns)
        rng: np.random.Generator,
    ) -> Floats:
        """Return (outputs,). Costs do not simply add, so scale them on blanked rows."""
        own, blanked = self._rows, self._blanked(rng)
        as_given = added_variance(uncertainty, cost)
        as_blanked = added_variance(self._model.uncertainty(blanked.cells), cost)
        # Weight each row by how much the blanking widens it. The others would only add noise.
        row_weight = 1 + _MIN_WEIGHT - ((1 + as_given) / (1 + as_blanked)).clip(max=1)
        factors, covered = np.geomspace(1 / 16, 8, 15), []
        for factor in factors:
            tails = (1 - _LEVEL) / 2, (1 + _LEVEL) / 2
            low, high = np.quantile(own.scores(factor * as_given), tails, axis=0)
            score = blanked.scores(factor * as_blanked)
            covered.append(np.average((low <= score) & (score <= high), axis=0, weights=row_weight))
        return factors[np.minimum((np.array(covered) < _LEVEL).sum(axis=0), len(factors) - 1)]

    def _blanked(self, rng: np.random.Generator) -> HeldOutErrors:
        """Return the rows with random cells blanked, as the final model predicts them."""
        model, own = self._model, self._rows
        cells = np.where(rng.random(own.cells.shape) < _BLANKED_SHARE, np.nan, own.cells)
        raw = model.raw_of_cells(cells) + own.offset
        sizes = error_sizes(own.error_model, model.features.matrix(cells), raw)
        # The final model has seen the targets, so put the held-out errors around its predictions.
        if own.dispersion is None:
            targets = self._whole + own.targets - own.predicted
        else:
            around = own._replace(predicted=self._whole).distributions()
            targets = around.quantiles(own.scores()[..., None])[..., 0]
        return own._replace(cells=cells, targets=targets, predicted=model.link(raw), sizes=sizes)
