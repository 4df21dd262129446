"""Telling missingness seen in training, which may be informative, from unexpected missingness.

A row has one of training's missingness patterns, and has then lost further cells: at some rate in
all its columns, and at each column's own rate.
"""

from typing import NamedTuple

import numpy as np

from prtree.features.gaps.mixture import Mixture, cross_products
from prtree.jit.arrays import Booleans, Floats

_MAX_PATTERNS, _MIN_PATTERNS_WHEN_WIDE = 64, 8
#: Patterns × columns, which bounds the cost of a row.
_MAX_CELLS = 8192
_LOSS_RATES = np.array([0.0, 0.05, 0.2, 0.5])
#: The shares of the rows that lose cells at each rate but 0.
MIN_LOSS_PRIOR, _MAX_LOSS_PRIOR = np.full(3, 0.01 / 3), np.array([0.01 / 3, 0.06, 0.06])
#: They rise from the least to the most between these numbers of columns. In a narrow table, a
#: row that has lost cells looks too much like one with a rare informative gap.
_NARROW, _WIDE = 4, 10
#: In rows: the prior that shrinks a pattern's missing rates to those of the whole table.
_PRIOR_ROWS = 0.5
#: No gap and no present cell is less likely than this, even where nothing was lost.
_MIN_PROBABILITY = 1e-5
#: A column that had no gaps loses a cell by itself this often, so one such gap is no sign that the
#: row has lost others. In a column that had gaps, this share of them is such a loss.
_STRAY_RATE, _STRAY_SHARE = 0.01, 0.003


class GapPatterns(NamedTuple):
    """Training's commonest patterns, each standing for the rows that are nearest to it."""

    share: Floats  # (patterns,)
    gap_rate: Floats  # (columns, patterns)
    uninformative: Booleans  # (columns,) always unexpected, and no evidence about other columns
    loss_rate: Floats  # (columns,) 1 for a column that is down
    loss_prior: Floats  # (rates but 0,)

    def mixture(self) -> Mixture:
        """Return a mixture whose outcomes are the probabilities that each gap is unexpected.

        Its evidence marks the columns that are not present, then those with an unseen category.
        """
        known = np.repeat(self.gap_rate, len(_LOSS_RATES), axis=1)  # (columns, components)
        missing = known + np.tile(_LOSS_RATES, len(self.share)) * (1 - known)
        missing += np.reshape(self.loss_rate, (-1, 1)) * (1 - missing)
        missing = missing.clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        counted = ~self.uninformative[:, None]
        if_missing, if_present = counted * np.log(missing), counted * np.log1p(-missing)
        of_rates = np.append(1 - self.loss_prior.sum(), self.loss_prior)
        prior = np.log(np.outer(self.share, of_rates)).ravel() + if_present.sum(axis=0)
        unexpected = np.maximum(1 - counted * known / missing, 0.0)
        return Mixture(prior, np.vstack([if_missing - if_present, -if_missing]), unexpected)


def fit_gap_patterns(gaps: Booleans, weight: Floats, uninformative: Booleans) -> GapPatterns:
    """Find the patterns in ``gaps`` (rows, columns). The weights' mean is 1."""
    packed = np.ascontiguousarray(np.packbits(gaps, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first_row, pattern = np.unique(keys, return_index=True, return_inverse=True)
    distinct, mass = gaps[first_row], np.bincount(pattern, weight)
    count = min(max(_MAX_CELLS // gaps.shape[1], _MIN_PATTERNS_WHEN_WIDE), _MAX_PATTERNS)
    commonest = distinct[np.lexsort((distinct.sum(axis=1), -mass))[:count]]
    distance = commonest.sum(axis=1) - 2 * cross_products(distinct.T, commonest.T)
    members = (distance.argmin(axis=1)[:, None] == np.arange(len(commonest))) * mass[:, None]
    missing, size = cross_products(members, distinct).T, members.sum(axis=0)
    overall = missing.sum(axis=1, keepdims=True) / size.sum()
    gap_rate = (missing + _PRIOR_ROWS * overall) / (size + _PRIOR_ROWS)
    stray = np.where(overall > 0, _STRAY_SHARE * overall, _STRAY_RATE)
    wideness = np.interp(gaps.shape[1], (_NARROW, _WIDE), (0.0, 1.0))
    prior = MIN_LOSS_PRIOR + wideness * (_MAX_LOSS_PRIOR - MIN_LOSS_PRIOR)
    return GapPatterns(size / size.sum(), gap_rate.clip(0, 1), uninformative, stray[:, 0], prior)
