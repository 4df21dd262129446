"""What missing cells do to a prediction, and how far their values could move it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from prtree.explanation.draws import fill_with_draws, latin_hypercube
from prtree.jit.arrays import Booleans, Floats, Integers, squeeze_outputs
from prtree.model import Model
from prtree.table.listing import SHOWN_ROWS, Listing

#: How many values one cell tries, and how many all of a row's cells try together.
_CELL_DRAWS, _ROW_DRAWS = 20, 100
#: The rows that are drawn for at a time have about this many features in all their draws.
_BATCH_VALUES = 1 << 19


class _Effects(NamedTuple):
    expected_change: Floats
    low: Floats
    high: Floats


class GapEffects(_Effects):
    """What measuring each missing cell could do, with the rest of its row left as it is.

    Each array has shape (rows, columns), with a last axis for several targets or for classes.

    Attributes
    ----------
    expected_change : ndarray
        How far the cell's value moves the prediction: the mean absolute deviation over its likely
        values. It is 0 for a cell that is present.
    low, high : ndarray
        The least and the greatest prediction, among the row's own and those with the cell measured.
    """

    column_names: Sequence[str] = ()
    output_names: Sequence[str] = ()

    def labelled(self, model: Model) -> "GapEffects":
        """Return the same with the model's names, and with no last axis for a single output."""
        effects = GapEffects(*map(squeeze_outputs, self))
        effects.column_names, effects.output_names = model.schema.names, model.task.output_names
        return effects

    def __repr__(self) -> str:
        return repr(self._listing())

    def _repr_html_(self) -> str:
        return self._listing()._repr_html_()

    def _listing(self) -> Listing[dict[str, Any]]:
        """List the missing cells, the largest change first, each for the output that moves most."""
        change, low, high = map(np.atleast_3d, self)
        largest, listing = change.max(axis=2), Listing[dict[str, Any]]()
        listing.if_empty = "No missing cell could change a prediction."
        order = np.argsort(-largest, axis=None, kind="stable")[: np.count_nonzero(largest)]
        listing.n_unlisted = len(order[SHOWN_ROWS:])
        for row, at in zip(*np.unravel_index(order[:SHOWN_ROWS], largest.shape), strict=True):
            # Two classes move alike, and the second is the one to show.
            output = np.flatnonzero(np.isclose(change[row, at], largest[row, at], atol=0))[-1]
            line = {"row": row, "column": self.column_names[at] if self.column_names else at}
            if len(self.output_names) > 1:
                line["output"] = self.output_names[output]
            values = (part[row, at, output] for part in (change, low, high))
            listing.append(line | dict(zip(self._fields, values, strict=True)))
        return listing


class GapSignal(TypedDict):
    """One row of ``gap_signals``."""

    column: str
    share: float
    effect: float
    output: NotRequired[str]


def gap_signals(model: Model) -> list[GapSignal]:
    """Return the columns whose missingness the model uses, the largest effect first."""
    signals, names = [], model.task.explained_names
    for column in model.schema.columns:
        if column.gap_share and column.gap_effect is None:
            raise ValueError(
                "gap_signals are measured when an ensemble is fitted or adopted, from release "
                "0.3 on. This model has none: fit or adopt it again."
            )
        if column.gap_effect and not column.ignored:
            output = int(np.abs(column.gap_effect[: len(names)]).argmax())
            share, effect = float(column.gap_share), column.gap_effect[output]
            signals.append(GapSignal(column=column.name, share=share, effect=effect))
            if len(names) > 1:
                signals[-1]["output"] = names[output]
    listing = Listing(sorted(signals, key=lambda signal: -abs(signal["effect"])))
    listing.if_empty = "The model uses no column's missingness."
    return listing


def gap_effects(model: Model, cells: Floats, n_jobs: int | None) -> GapEffects:
    """Try likely values for each gap in ``cells`` (rows, columns). The output axis is kept."""
    prediction = model.map_cells(cells, model.predict_cells, n_jobs)
    low = np.repeat(prediction[:, None], cells.shape[1], axis=1)
    effects = GapEffects(np.zeros_like(low), low, low.copy())
    gaps = model.schema.gaps(cells)
    for at in np.flatnonzero(gaps.any(axis=0)):
        wanted = gaps & (np.arange(cells.shape[1]) == at)
        for rows, filled in _draws(model, cells, wanted, _CELL_DRAWS):
            tried = _predict(model, filled, n_jobs)
            # Any value removes the signal in the cell's being missing, so that is not its worth.
            change = tried - tried[:, :1]  # Equal trials then give exactly 0.
            change -= change.mean(axis=1, keepdims=True)
            effects.expected_change[rows, at] = np.abs(change).mean(axis=1)
            effects.low[rows, at] = np.minimum(tried.min(axis=1), prediction[rows])
            effects.high[rows, at] = np.maximum(tried.max(axis=1), prediction[rows])
    return effects


def gap_range(model: Model, cells: Floats, coverage: float, n_jobs: int | None) -> Floats:
    """Return (rows, targets or classes, 2): a central range of the prediction with gaps drawn.

    A cell that is missing as training's were may never be measured, and then keeps its signal. One
    row cannot tell which cells those are, so the range also covers measuring only some of them.
    """
    prediction = model.map_cells(cells, model.predict_cells, n_jobs)
    low, high = prediction.copy(), prediction.copy()
    tails = (1 - coverage) / 2, (1 + coverage) / 2
    chances = latin_hypercube(_ROW_DRAWS, cells.shape[1], seed=1)
    for rows, filled in _draws(model, cells, model.schema.gaps(cells), _ROW_DRAWS):
        tried = _predict(model, filled, n_jobs)
        stays = chances < _expected(model, cells[rows]) / 2
        partly, differs = tried.copy(), stays.any(axis=2)
        if differs.any():
            with_signals = np.where(stays, np.nan, filled)[differs]
            partly[differs] = model.map_cells(with_signals, model.predict_cells, n_jobs)
        lows, highs = np.quantile([tried, partly], tails, axis=2, method="hazen")
        low[rows], high[rows] = lows.min(axis=0), highs.max(axis=0)
    return np.stack([np.minimum(low, prediction), np.maximum(high, prediction)], axis=-1)


def _expected(model: Model, cells: Floats) -> Floats:
    """Return (rows, 1, columns): the probability that a cell is a gap like training's."""
    imputations = model.impute(cells, model.features.matrix(cells)).imputations
    if len(imputations):
        expected = 1 - imputations["unexpected"][:, model.features.first_feature]
    else:
        expected = np.array([column.gap_share > 0 for column in model.schema.columns])
    return (expected * np.isnan(cells))[:, None]


def _draws(
    model: Model, cells: Floats, wanted: Booleans, n_draws: int
) -> Iterator[tuple[Integers, Floats]]:
    """Yield some rows with ``wanted`` cells, and their cells (rows, draws, columns) once filled."""
    incomplete = np.flatnonzero(wanted.any(axis=1))
    step = _BATCH_VALUES // (n_draws * max(len(model.features), model.n_predicted)) + 1
    for rows in (incomplete[first : first + step] for first in range(0, len(incomplete), step)):
        yield rows, fill_with_draws(model, cells[rows], wanted[rows], n_draws)


def _predict(model: Model, filled: Floats, n_jobs: int | None) -> Floats:
    """Return (rows, draws, targets or classes) for cells (rows, draws, columns)."""
    tried = model.map_cells(np.concatenate(filled), model.predict_cells, n_jobs)
    return tried.reshape(*filled.shape[:2], -1)
