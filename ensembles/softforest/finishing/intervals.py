"""Learning from held-out errors what intervals need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Integers
from prtree.jit.threads import map_on_threads
from prtree.model import Model
from prtree.model.state import model_to_state
from softforest.estimators.intervals import Calibration, widening
from softforest.finishing.error_model import ErrorModel, fit_error_model

_MAX_ROWS, _MAX_SCORES = 12_000, 2000
#: With fewer errors, each tail borrows the other's.
_MIN_SIGNED_SCORES = 100
#: A target's extreme is a floor or a cap if this share of the rows, and this many, have just it.
_PILE_SHARE, _PILE_ROWS = 0.01, 10
_MAX_COLUMNS, _ROWS_PER_COLUMN = 256, 64
#: The costs are scaled so that so many rows, with this share blanked, are covered at this level.
_BLANKED_ROWS, _BLANKED_SHARE, _LEVEL = 512, 0.2, 0.9
#: Keeps a weighted mean defined where no row is widened.
_MIN_STAKE = 1e-9


class HeldOutRows(NamedTuple):
    """Rows of a table, as predicted by trees that did not see them."""

    data: TrainingSet
    rows: Integers  # (rows,) their places in ``data``
    raw: Floats  # (rows, outputs), offset included
    offset: Floats | None = None  # (rows of data, outputs)
    mean_power: float = 0.0  # errors are expected to grow as the prediction to this power


class HeldOutErrors(NamedTuple):
    """A sample of the held-out rows' errors, and how large each was expected to be."""

    cells: Floats  # (rows, columns)
    weight: Floats  # (rows,)
    offset: Floats  # (rows, outputs), like the next two
    errors: Floats
    spread: Floats
    error_model: ErrorModel | None
    mean_power: float
    bounds: Floats  # (2, outputs) of the targets


def learn_errors(model: Model, held_out: HeldOutRows, rng: np.random.Generator) -> HeldOutErrors:
    """Fit the error model. Of the trees, it reads only which features matter most."""
    # A row that was held out twice is still one row's evidence.
    sample = rng.permutation(np.unique(held_out.rows, return_index=True)[1])[:_MAX_ROWS]
    data, rows, raw = held_out.data, held_out.rows[sample], held_out.raw[sample]
    cells, weight, predicted = data.held_out_cells(rows), data.weight[rows], model.link(raw)
    offset = np.zeros_like(raw) if held_out.offset is None else held_out.offset[rows]
    errors, spread = data.targets[rows] - predicted, predicted**held_out.mean_power
    error_model, sizes = fit_error_model(
        model,
        model.features.matrix(cells),
        raw,
        np.abs(errors) / spread,
        weight,
        None if data.groups is None else data.groups[rows],
        rng,
    )
    spread, power, bounds = spread * sizes, held_out.mean_power, _bounds(data.targets)
    return HeldOutErrors(cells, weight, offset, errors, spread, error_model, power, bounds)


def calibrate(
    model: Model, learned: HeldOutErrors, rng: np.random.Generator, n_jobs: int | None
) -> Calibration:
    """Return what intervals need."""
    cells, weight, offset, errors, spread, error_model, mean_power, bounds = learned

    def spread_of(part: Floats, its_raw: Floats) -> Floats:
        size = error_model.predict(model.features.matrix(part), its_raw) if error_model else 1.0
        return model.link(its_raw) ** mean_power * size

    trial = _BlankingTrial(model, *(part[:_BLANKED_ROWS] for part in (cells, offset, spread)))
    scores, uncertainty = errors / spread, model.uncertainty(cells)
    cost = trial.column_costs(n_jobs) / np.maximum(_mean_square(scores), 1e-300)
    cost *= trial.cost_factor(cost, scores, uncertainty, spread_of, rng)
    scores /= widening(uncertainty, cost)

    is_signed = len(scores) >= _MIN_SIGNED_SCORES
    scores = scores if is_signed else np.abs(scores)
    order = scores.argsort(axis=0)
    levels = weight[order].cumsum(axis=0) / (weight.sum() + weight.mean())
    kept = np.unique(np.linspace(0, len(order) - 1, _MAX_SCORES).astype(int))
    calibration = Calibration(
        gap_cost=cost,
        scores=np.take_along_axis(scores, order, axis=0)[kept],
        levels=levels[kept],
        is_signed=is_signed,
        mean_power=mean_power,
    )
    if is_signed and not offset.any():
        calibration["bounds"] = bounds
    if error_model is not None:
        calibration["error_features"] = error_model.features
        calibration["error_model"] = model_to_state(error_model.model)
    return calibration


def _bounds(targets: Floats) -> Floats:
    """Return the least and the greatest quantile (2, outputs): where targets pile up, or 0."""
    ends = np.stack([targets.min(axis=0), targets.max(axis=0)])
    piled_up = (targets == ends[:, None]).sum(axis=1) >= max(_PILE_SHARE * len(targets), _PILE_ROWS)
    lowest = np.where(ends.min(axis=0) >= 0, 0.0, -np.inf)
    open_ends = np.stack([lowest, np.full_like(lowest, np.inf)])
    return np.where(piled_up, ends, open_ends)


def _mean_square(values: Floats) -> Floats:
    return np.mean(values**2, axis=0)


class _BlankingTrial:
    """How the predictions for some held-out rows move when their cells are blanked."""

    def __init__(self, model: Model, cells: Floats, offset: Floats, spread: Floats) -> None:
        self._model, self._cells, self._offset, self._spread = model, cells, offset, spread
        self._whole = model.link(model.raw_of_cells(cells) + offset)

    def column_costs(self, n_jobs: int | None) -> Floats:
        """Return the mean square shift, in spreads, for a unit of variance; (columns, outputs)."""
        model, gain = self._model, self._model.column_gains
        used = np.argsort(-gain, kind="stable")[: min(np.count_nonzero(gain), _MAX_COLUMNS)]
        cost = np.zeros((len(gain), model.n_outputs))
        if len(used):
            cost[used] = map_on_threads(self._cost_of, used.tolist(), n_jobs)
        return cost

    def _cost_of(self, column: int) -> Floats:
        model, rows = self._model, np.flatnonzero(~np.isnan(self._cells[:, column]))
        rows = rows[:_ROWS_PER_COLUMN]
        without = self._cells[rows]
        without[:, column] = np.nan
        matrix = model.features.matrix(without)
        imputed = model.impute(without, matrix)
        moved = model.link(model.raw_of_matrix(matrix, imputed) + self._offset[rows])
        shift = (moved - self._whole[rows]) / self._spread[rows]
        variance = model.uncertainty(without, imputed, all_unexpected=True)[:, column].sum()
        return (shift**2).sum(axis=0) / (variance or 1.0)

    def cost_factor(
        self,
        cost: Floats,
        scores: Floats,  # (all held-out rows, outputs), which start with this trial's
        uncertainty: Floats,  # (all held-out rows, columns)
        spread_of: Callable[[Floats, Floats], Floats],
        rng: np.random.Generator,
    ) -> Floats:
        """Return (outputs,). Costs do not simply add, so fit them to rows with several gaps."""
        model, factors, covered = self._model, np.geomspace(1 / 16, 8, 15), []
        blanked = np.where(rng.random(self._cells.shape) < _BLANKED_SHARE, np.nan, self._cells)
        raw = model.raw_of_cells(blanked) + self._offset
        own = scores[: len(blanked)]
        degraded = (own * self._spread + self._whole - model.link(raw)) / spread_of(blanked, raw)
        as_given, as_blanked = uncertainty[: len(blanked)], model.uncertainty(blanked)
        # A row counts as far as its new gaps widen it. The others would only add their noise.
        unwidened = (widening(as_given, cost) / widening(as_blanked, cost)).clip(max=1) ** 2
        stake = 1 + _MIN_STAKE - unwidened
        for factor in factors:
            tails = (1 - _LEVEL) / 2, (1 + _LEVEL) / 2
            low, high = np.quantile(own / widening(as_given, factor * cost), tails, axis=0)
            score = degraded / widening(as_blanked, factor * cost)
            covered.append(np.average((low <= score) & (score <= high), axis=0, weights=stake))
        return factors[np.minimum((np.array(covered) < _LEVEL).sum(axis=0), len(factors) - 1)]
