"""How one column is drawn given the others: its bins, the terms that it reads, and its donors."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from prtree.jit.arrays import Booleans, Floats, Integers
from softforest.imputing.boosters import held_out_predictions, most_related, standardised
from softforest.imputing.conditional import Conditional
from softforest.imputing.table import IncompleteTable

#: A number has at most so many bins. The rarest categories share the last of the second.
_MAX_BINS, _MAX_CATEGORIES = 48, 200
_MAX_STATISTICS = 12
#: So many inputs are terms, within the second limit on their slopes. The leading have products.
_MAX_INPUTS, _MAX_SLOPES, _N_LEADING = 100, 400, 4
#: The ridge penalties on the slope of an input, of a product, and of the column's variance.
_OF_INPUT, _OF_PRODUCT, _OF_VARIANCE = 1.0, 25.0, 80.0
_MIN_UNEXPLAINED = 0.01
#: A column this skewed has its long tail continued, by a line through so many rows. Only a cell
#: that drew one of the last few values may move.
_MIN_SKEWNESS, _TAIL_ROWS, _LAST_VALUES = 0.5, 30, 10


class Equation:
    """The tables share a column's equation, and each has coefficients of its own."""

    def __init__(
        self,
        table: IncompleteTable,
        at: int,
        matrix: Floats,  # (rows, inputs) of a first draw
        is_own: Booleans,  # (inputs,)
        rng: np.random.Generator,
    ) -> None:
        is_number = not table.schema.columns[at].is_categorical
        self.at, self.missing = at, np.flatnonzero(np.isnan(table.cells[:, at]))
        self._known = rng.permutation(np.flatnonzero(~np.isnan(table.cells[:, at])))
        self._donors = table.cells[self._known, at]
        self._bins = (_bins_of_numbers if is_number else _bins_of_categories)(self._donors)
        self._long_side = _long_side(self._donors) if is_number else 0
        own, others = matrix[self._known][:, is_own], np.flatnonzero(~is_own)
        n_inputs = min(_MAX_INPUTS, _MAX_SLOPES // np.clip(is_own.sum(), 1, _MAX_STATISTICS))
        self._inputs = others[most_related(matrix[self._known][:, others], own, n_inputs)]
        leading = range(min(_N_LEADING, len(self._inputs)))
        self._pairs = np.array(list(combinations_with_replacement(leading, 2)), int).reshape(-1, 2)
        self._boosted = standardised(held_out_predictions(table, at, rng)[:, :_MAX_STATISTICS])
        terms = self._terms(matrix, self._known)
        self._model = self._of_number(own, terms) if is_number else self._of_category(terms)
        inputs = terms[:, : len(self._inputs)]
        self._slopes = _ridge(inputs, standardised(self._donors[:, None])[:, 0])[1:]
        self.start = self._model.start(self._bins)

    def fitted(self, coefficients: Floats, matrix: Floats, weight: Floats, noise: Floats) -> Floats:
        """Return the coefficients for the other columns' latest draws. See ``Conditional``."""
        terms = self._terms(matrix, self._known)
        return self._model.fitted(coefficients, terms, self._bins, weight[self._known], noise)

    def draw(
        self, coefficients: Floats, matrix: Floats, weight: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return the missing cells (missing,): for each a bin, and then a donor in it."""
        scores = self._model.scores(coefficients, self._terms(matrix, self.missing))
        bins, weight = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1), weight[self._known]
        order, mass = self._bins.argsort(kind="stable"), np.bincount(self._bins, weight)
        places = mass.cumsum()[bins] - mass[bins] * rng.random(len(bins))
        cells = self._donors[order[weight[order].cumsum()[:-1].searchsorted(places)]]
        if side := self._long_side:
            index = matrix[:, self._inputs] @ self._slopes
            cells = side * self._extended(side * cells, side * index, weight, rng)
        return cells

    def _extended(
        self, cells: Floats, index: Floats, weight: Floats, rng: np.random.Generator
    ) -> Floats:
        """Move some of the highest cells (missing,) past the last donor, along a local line.

        Where the most extreme rows are those that lack the column, donors alone would cut off its
        tail, and so steepen every slope in it. ``index`` (rows,) is a regression's prediction.
        """
        values, of_donors = self._long_side * self._donors, index[self._known]
        nearest = of_donors.argsort()[-_TAIL_ROWS:]
        pairs, weight = np.stack([of_donors[nearest], values[nearest]]), weight[nearest]
        usual, mean = np.average(pairs, axis=1, weights=weight)
        (spread, shared), (_, whole) = np.cov(pairs, aweights=weight)
        slope = max(shared, 0) / spread if spread else 0.0
        sd = np.sqrt(max(whole - slope * shared, 0))
        # The line is used beyond its rows, where its slope is less sure than their bootstrap says.
        slope += rng.normal(0, sd / np.sqrt(_TAIL_ROWS * spread)) if spread else 0.0
        drawn = rng.normal(mean + slope * (index[self.missing] - usual), sd)
        last = np.sort(values)[-_LAST_VALUES:]
        keeps_sign = (last[-1] > 0) | (drawn < 0)
        return np.where((cells >= last[0]) & (drawn > last[-1]) & keeps_sign, drawn, cells)

    def _terms(self, matrix: Floats, rows: Integers) -> Floats:
        """Return (rows, terms): the inputs, the products of the leading ones, and a booster's."""
        inputs, (first, second) = matrix[np.ix_(rows, self._inputs)], self._pairs.T
        return np.hstack([inputs, inputs[:, first] * inputs[:, second], self._boosted[rows]])

    def _of_number(self, own: Floats, terms: Floats) -> Conditional:
        """Take for statistics the value, its square, and its normal score for a skewed column."""
        size, place = np.bincount(self._bins), np.arange(terms.shape[1])
        value = np.bincount(self._bins, standardised(own)[:, 0]) / size
        normal = special.ndtri((size.cumsum() - size / 2) / size.sum())
        statistics = np.column_stack([value, value**2 / 2, normal])[:, : max(len(size) - 1, 1)]
        is_input = place < len(self._inputs)
        is_leading = is_input & (place < _N_LEADING)
        penalty = np.array(
            [
                np.where(is_input, _OF_INPUT, _OF_PRODUCT),
                np.where(is_leading | ~is_input, _OF_VARIANCE, np.inf),
                np.where(is_leading, _OF_PRODUCT, np.inf),
            ]
        )
        return self._conditional(statistics, penalty[: statistics.shape[1]], terms)

    def _of_category(self, terms: Floats) -> Conditional:
        """Take for statistics the directions in which the categories' rows differ most."""
        size = np.bincount(self._bins)[:, None]
        sums = np.zeros((len(size), terms.shape[1]))
        np.add.at(sums, self._bins, standardised(terms))
        directions = np.linalg.svd(sums / np.sqrt(size), full_matrices=False)[0]
        count = np.clip(len(size) - 1, 1, _MAX_STATISTICS)
        statistics = directions[:, :count] * np.sqrt(size.sum() / size)
        penalty = np.where(np.arange(terms.shape[1]) < len(self._inputs), _OF_INPUT, _OF_PRODUCT)
        return self._conditional(statistics, np.tile(penalty, (statistics.shape[1], 1)), terms)

    def _conditional(self, statistics: Floats, penalty: Floats, terms: Floats) -> Conditional:
        """Scale the penalties, which are on a regression's slopes, to those of the log odds.

        These are larger by one over the share of the variance that the regression leaves.
        """
        target, freedom = statistics[self._bins, 0], len(terms) - terms.shape[1] - 1
        slopes = _ridge(terms, target)
        residuals = target - slopes[0] - terms @ slopes[1:]
        share = residuals @ residuals / freedom if freedom > terms.shape[1] else 1.0
        return Conditional(statistics, penalty * np.clip(share, _MIN_UNEXPLAINED, 1.0) ** 2)


def _ridge(terms: Floats, target: Floats) -> Floats:
    """Return the intercept and the slopes (1 + terms,) of a target (rows,) on (rows, terms)."""
    design = np.column_stack([np.ones(len(terms)), terms])
    return np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ target)


def _long_side(cells: Floats) -> int:
    """Return 1 or -1 for the side to which some numbers (rows,) are skewed, or else 0.

    A side on which they pile up at a limit does not count.
    """
    if len(cells) < 2 * _TAIL_ROWS:
        return 0
    skewness = np.mean(standardised(cells[:, None]) ** 3)
    side = int(np.sign(skewness))
    last = np.sort(side * cells)[-3:]
    return side if abs(skewness) > _MIN_SKEWNESS and last[0] < last[-1] else 0


def _bins_of_numbers(cells: Floats) -> Integers:
    """Return each cell's bin (rows,). They are finer in the tails, whose rows weigh most."""
    centres = np.unique(cells)
    if len(centres) > _MAX_BINS:
        levels = special.ndtr(np.linspace(-1, 1, _MAX_BINS) * special.ndtri(0.5 / len(cells)))
        centres = np.unique(np.quantile(cells, levels, method="nearest"))
    edges = centres[1:] / 2 + centres[:-1] / 2
    return np.unique(edges.searchsorted(cells), return_inverse=True)[1]


def _bins_of_categories(cells: Floats) -> Integers:
    _, category, counts = np.unique(cells, return_inverse=True, return_counts=True)
    rank = np.argsort(-counts, kind="stable").argsort()
    return np.minimum(rank, _MAX_CATEGORIES - 1)[category]
