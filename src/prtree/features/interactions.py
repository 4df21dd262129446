"""Where the effect of another column differs from category to category.

A category's own slope in that column is then a feature, so that one split can gather all the
categories in which the effect is alike.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from prtree.jit.arrays import Floats, Integers
from prtree.table.schema import Schema

_MAX_PARTNERS, _MAX_CANDIDATES, _MAX_OUTPUTS = 3, 128, 4
#: The slopes must differ by this many standard errors, and explain this share of what is left.
_MIN_SCORE, _MIN_SHARE = 5.0, 0.01
_CLIP = 3.0
_RIDGE = 1e-3
_TINY = 1e-300


class Partner(NamedTuple):
    """What a category may interact with: a standardised number, its square, or an indicator."""

    column: int
    centre: float  # or the category's position
    spread: float  # 0 for a category
    power: int = 1

    def values(self, cells: Floats) -> Floats:
        """Return (rows,) from cells (rows, columns), with 0 where missing."""
        if not self.spread:
            return (cells[:, self.column] == self.centre).astype(np.float64)
        with np.errstate(over="ignore"):
            standard = ((cells[:, self.column] - self.centre) / self.spread).clip(-_CLIP, _CLIP)
        return np.nan_to_num(standard if self.power == 1 else (standard**2 - 1) / 2)


class Interaction(NamedTuple):
    """The partners in which each category has a slope of its own, for one output."""

    output: int
    partners: tuple[Partner, ...]

    def values(self, cells: Floats) -> Floats:
        """Return (rows, partners)."""
        return np.column_stack([partner.values(cells) for partner in self.partners])

    @staticmethod
    def slopes(
        codes: Integers, count: int, partners: Floats, target: Floats, weight: Floats
    ) -> Floats:
        """Return each category's slopes (count, partners), shrunk to the common ones."""
        if not len(codes):
            return np.zeros((count, partners.shape[1]))
        within = _Within(codes, count, partners, target, weight)
        slopes = np.tile(within.common, (count, 1))
        for at in range(partners.shape[1]):
            slopes[:, at] += within.remove_own_slopes(at)
        return slopes * within.unit


def list_partners(schema: Schema, max_categories: int) -> list[Partner]:
    """Return every partner that a column of many categories could have."""
    partners, squares = [], []
    for at, column in enumerate(schema.columns):
        if column.is_categorical and len(column.categories) <= max_categories:
            partners += [Partner(at, code, 0.0) for code in range(len(column.categories))]
        elif column.role != "feature":
            continue
        elif len(column.quantiles) and (reach := np.abs(column.quantiles).max()):
            relative = column.quantiles / reach
            if spread := reach * relative.std():
                partners.append(Partner(at, reach * relative.mean(), spread))
                squares.append(partners[-1]._replace(power=2))
    return (partners + squares)[:_MAX_CANDIDATES]


def find_interaction(
    codes: Integers,  # (rows,)
    candidates: list[Partner],
    values: Floats,  # (rows, candidates)
    targets: Floats,  # (rows, outputs)
    weight: Floats,  # (rows,)
) -> Interaction | None:
    """Choose partners one by one, while the categories' slopes clearly differ."""
    if not candidates or not len(codes):
        return None
    best, best_score = None, 0.0
    for output in np.argsort(-targets.mean(axis=0), kind="stable")[:_MAX_OUTPUTS].tolist():
        within = _Within(codes, int(codes.max()) + 1, values, targets[:, output], weight)
        chosen, total = list[int](), 0.0
        for _ in range(_MAX_PARTNERS):
            scores = within.scores()
            scores[chosen] = 0.0
            if scores.max() < _MIN_SCORE:
                break
            chosen.append(int(scores.argmax()))
            total += scores.max()
            within.remove_own_slopes(chosen[-1])
        if total > best_score:
            best, best_score = Interaction(output, tuple(candidates[at] for at in chosen)), total
    return best


class _Within:
    """Partners and a target, centred within each category, with the common slopes removed."""

    def __init__(
        self, codes: Integers, count: int, values: Floats, target: Floats, weight: Floats
    ) -> None:
        self._codes, self._weight = codes, weight / weight.mean()
        rows = np.arange(len(codes))
        self._sum = sparse.csr_array((self._weight, (codes, rows)), (count, len(codes)))
        self.unit = float(np.ptp(target)) or 1.0
        both = np.column_stack([values, (target - target[0]) / self.unit])
        both -= (self._sum @ both / (self._sum.sum(axis=1)[:, None] + _TINY))[codes]
        self._values, self._residual = both[:, :-1], both[:, -1]
        # Not BLAS, whose rounding depends on the number of threads.
        products = np.einsum("ri,rj->ij", both * self._weight[:, None], both) / len(codes)
        ridge = _RIDGE * np.eye(values.shape[1])
        self.common = np.linalg.solve(products[:-1, :-1] + ridge, products[:-1, -1])
        self._residual = self._residual - (self._values * self.common).sum(axis=1)

    def scores(self) -> Floats:
        """Return how clearly the categories' slopes differ, in standard errors, (partners,)."""
        terms = self._values * self._residual[:, None]
        sums, noise = self._sum @ terms, self._sum @ (terms**2 * self._weight[:, None])
        spread = self._sum @ self._values**2 + 1.0
        # Only products of two different rows count, and those are 0 on average without a slope.
        explained = ((sums**2 - noise) / spread).sum(axis=0)
        error = np.sqrt(2 * ((noise / spread) ** 2).sum(axis=0)) + _TINY
        matters = explained > _MIN_SHARE * (self._weight * self._residual**2).sum()
        return np.where(matters, explained / error, 0.0)

    def remove_own_slopes(self, at: int) -> Floats:
        """Fit each category's shrunken slope (categories,) in one partner, and subtract it."""
        values = self._values[:, at]
        terms = values * self._residual
        sums, spread = self._sum @ terms, self._sum @ values**2
        between = (sums**2 - self._sum @ (terms**2 * self._weight)).sum()
        between = max(between / ((spread**2).sum() + _TINY), _TINY)
        noise = np.average(self._residual**2, weights=self._weight)
        slopes = sums * between / (spread * between + noise + _TINY)
        self._residual = self._residual - slopes[self._codes] * values
        return slopes
