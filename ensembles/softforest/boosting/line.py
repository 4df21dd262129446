"""A ridge regression under the booster's own loss, as stumps that boosting starts from.

A number's term is three soft steps, two σ apart, which add up to a ramp. It is straight to within
2% for four spreads on each side of the median, and level beyond about eight, so an absurd cell has
a bounded effect. One very wide step would do the same, but its leaf weights would be large, and it
would impute badly.
"""

from typing import NamedTuple

import numpy as np

from prtree.growers.boosting.binning import Binned
from prtree.growers.boosting.ridge import ROW_STEP, add_centred_shares, eliminate, fill_gram
from prtree.growers.records import (
    FEATURE,
    GAIN,
    MASS,
    PARENT,
    SIGMA,
    STEPS,
    THRESHOLD,
    TRAINING_SHARE,
    GrownTree,
)
from prtree.jit.arrays import Floats, Floats32, Indices
from softforest.boosting.folds import Fold
from softforest.boosting.losses import Loss

_SIGMA, _THRESHOLDS = 2.0, (-4.0, 0.0, 4.0)
#: These give a ramp a slope of 1 in spreads, and an even indicator an sd of 1.
_RAMP_SCALE, _INDICATOR_SCALE = 4.0, 2.0
#: Of more terms than this, those that are most related to the target are kept.
_MAX_TERMS = 256
#: The fit reads about this many values, within the two limits on its rows.
_MAX_VALUES, _MIN_ROWS, _MAX_ROWS = 1 << 20, 2000, 50_000
#: Being missing is a term from this many rows, if it matters by so many standard errors.
_MIN_GAPS, _MIN_GAP_SCORE = 10, 2.5
#: The penalties to choose from, as multiples of the rows' total curvature.
_PENALTIES = np.geomspace(1e-7, 1e1, 17)
#: The search ends with a step that gains less than this share of the first.
_MAX_STEPS, _MAX_HALVINGS, _CONVERGED = 10, 5, 1e-3


class _Terms(NamedTuple):
    """The stumps, and the terms that they add up to."""

    records: Floats32  # (stumps, STEPS)
    term: Indices  # (stumps,)
    scale: Floats  # (terms,)
    sign: Floats  # (terms,) that its slope must have, or 0


def max_stumps(n_features: int) -> int:
    """Return the most stumps that a line on so many features can have."""
    return min((len(_THRESHOLDS) + 1) * n_features, len(_THRESHOLDS) * _MAX_TERMS)


def fit_line(fold: Fold, loss: Loss, direction: Floats32 | None) -> list[GrownTree]:
    """Return the stumps. ``direction`` (features,) is that of any monotonic constraints."""
    assert isinstance(fold.matrix, Binned)
    records, term, scale, sign = _terms(fold, fold.matrix, direction)
    n_rows = min(
        int(np.clip(_MAX_VALUES // max(len(scale), 1), _MIN_ROWS, _MAX_ROWS)), fold.n_training
    )
    weight = np.pad(fold.weight[:n_rows], (0, -n_rows % ROW_STEP))
    shares = np.zeros((len(scale), len(weight)), np.float32)
    add_centred_shares(fold.matrix.values, weight, records, term, shares)
    problem = _Problem(loss, fold.targets[:, :n_rows], fold.start[:, :n_rows], weight[:n_rows])
    residual, shares = problem.derivatives(problem.start)[0], shares[:, :n_rows]
    pull = np.einsum("or,tr->ot", residual, shares) * scale
    strongest = np.argsort(-np.square(pull).sum(axis=0), kind="stable")
    # Otherwise every column's missing values would get a small effect by chance.
    gaps = term[records[:, THRESHOLD] == np.inf]
    errors = np.sqrt(np.einsum("or,tr->ot", residual**2, shares[gaps] ** 2)) * scale[gaps]
    by_chance = gaps[(np.abs(pull[:, gaps]) <= _MIN_GAP_SCORE * errors).all(axis=0)]
    kept = np.sort(strongest[~np.isin(strongest, by_chance)][:_MAX_TERMS])
    while True:
        design = np.vstack([np.ones(n_rows), shares[kept] * scale[kept, None]])
        intercept, found = np.hsplit(_ridge(design, problem), [1])
        if not (is_wrong := (found * sign[kept] < 0).any(axis=0)).any():
            break
        kept = kept[~is_wrong]
    slopes = np.zeros(pull.shape)
    slopes[:, kept] = found
    # Related terms may cancel, so the whole gain is shared among those that help.
    gains = (slopes * pull).sum(axis=0)
    gains = gains.clip(0) * max(gains.sum(), 0) / (gains.clip(0).sum() + 1e-300)
    records[:, GAIN] = (gains / np.bincount(term))[term]
    return _stumps(records, (slopes * scale).T[term], intercept[:, 0])


def _terms(fold: Fold, binned: Binned, direction: Floats32 | None) -> _Terms:
    stumps: list[tuple[int, int, float, float]] = []
    terms: list[tuple[float, float]] = []

    def add(feature: int, thresholds: tuple[float, ...], sigma: float, sign: float) -> None:
        stumps.extend((len(terms), feature, threshold, sigma) for threshold in thresholds)
        terms.append((_RAMP_SCALE if sigma else _INDICATOR_SCALE, sign))

    for feature in fold.usable.tolist():
        sign = 0.0 if direction is None else -direction[feature]  # A left share falls as x rises.
        if binned.n_bins[feature] > 2:
            add(feature, _THRESHOLDS, _SIGMA, sign)
        elif binned.n_bins[feature] == 2:
            add(feature, (binned.edges[feature, 0],), 0.0, sign)
        if np.isnan(binned.values[feature, : min(fold.n_training, _MAX_ROWS)]).sum() >= _MIN_GAPS:
            add(feature, (np.inf,), 0.0, 0.0)
    described, records = np.reshape(stumps, (-1, 4)), np.zeros((len(stumps), STEPS), np.float32)
    records[:, [FEATURE, THRESHOLD, SIGMA]] = described[:, 1:]
    records[:, PARENT], records[:, MASS] = -1, 1
    return _Terms(records, described[:, 0].astype(np.int32), *np.reshape(terms, (-1, 2)).T)


def _stumps(records: Floats32, slopes: Floats, intercept: Floats) -> list[GrownTree]:
    """Return a tree for each of the records that has any of its ``slopes`` (stumps, outputs)."""
    mean = records[:, [TRAINING_SHARE]]
    steps = np.dstack([slopes * (1 - mean), -slopes * mean]).reshape(
        len(records), 2 * len(intercept)
    )
    records = np.hstack([records, steps], dtype=np.float32)[slopes.any(axis=1)]
    levels = np.zeros((len(records), len(intercept)), np.float32)
    levels[:1] = intercept
    return list(map(GrownTree, levels, records[:, None]))


class _Problem(NamedTuple):
    """The rows that the line is fitted to."""

    loss: Loss
    targets: Floats32  # (outputs, rows)
    start: Floats32  # (outputs, rows)
    weight: Floats32  # (rows,)

    def derivatives(self, raw: Floats32) -> tuple[Floats32, Floats32]:
        """Return the weighted negative gradient and Hessian, each (outputs, rows)."""
        residual, hessian = self.loss.derivatives(self.targets, raw, self.weight)
        return residual * self.weight, hessian * self.weight

    def cost(self, raw: Floats32) -> float:
        """Return the total loss."""
        return float((self.loss.values(self.targets, raw) * self.weight).sum(dtype=np.float64))


def _ridge(design: Floats, problem: _Problem) -> Floats:
    """Return the slopes (outputs, terms) of a design (terms, rows), whose first term is constant.

    Each step is Newton's for the curvature at the start, with a length that suits the present one.
    """
    raw, cost = problem.start, problem.cost(problem.start)
    residual, hessian = problem.derivatives(raw)
    penalty, inverse = _penalties(design, residual, hessian, problem.weight)
    slopes, gains = np.zeros(penalty.shape), []
    for _ in range(_MAX_STEPS):
        pull = np.einsum("or,tr->ot", residual.astype(np.float64), design) - penalty * slopes
        step = np.einsum("ost,ot->os", inverse, pull)
        change, rise = np.einsum("ot,tr->or", step, design), (step * pull).sum(axis=1)
        curvature = (hessian * change**2).sum(axis=1) + (penalty * step**2).sum(axis=1)
        length = rise / (curvature + 1e-300)
        gains.append((length * rise).sum())
        if not gains[-1] > _CONVERGED * gains[0]:
            break
        for part in 0.5 ** np.arange(_MAX_HALVINGS):
            moved = (raw + part * length[:, None] * change).astype(np.float32)
            if (new_cost := problem.cost(moved)) < cost:
                break
        else:
            break
        raw, cost, slopes = moved, new_cost, slopes + part * length[:, None] * step
        residual, hessian = problem.derivatives(raw)
    return slopes


def _penalties(
    design: Floats,  # (terms, rows)
    residual: Floats32,  # (outputs, rows), weighted
    hessian: Floats32,  # (outputs, rows), weighted
    weight: Floats32,  # (rows,)
) -> tuple[Floats, Floats]:
    """Choose the penalties (outputs, terms) under which the residuals are most likely.

    Also return the inverses (outputs, terms, terms) of the penalised curvatures, up to a factor.
    The outputs share one Gram matrix, as their curvatures are nearly in proportion.
    """
    size, level = len(design), hessian.sum(axis=1, dtype=np.float64, keepdims=True) + 1e-300
    root = np.sqrt((hessian / level).mean(axis=0)) + 1e-30
    scaled = np.zeros((size + len(residual), len(root) - len(root) % -ROW_STEP))
    scaled[:size, : len(root)], scaled[size:, : len(root)] = design * root, residual / root
    gram = np.empty((len(scaled), len(scaled)))
    fill_gram(scaled, gram)
    is_penalised = np.arange(size) > 0

    def eliminated(matrix: Floats, penalty: float) -> tuple[float, Floats]:
        matrix = matrix.copy()
        matrix[np.diag_indices(size)] += penalty * is_penalised
        return eliminate(matrix, size), matrix[size:, size:]

    n_rows = weight.sum(dtype=np.float64) ** 2 / np.square(weight, dtype=np.float64).sum()
    deviances = []
    for penalty in _PENALTIES:
        log_determinant, left = eliminated(gram, penalty)
        unexplained = np.maximum(left.diagonal(), 1e-12 * gram.diagonal()[size:] + 1e-300)
        complexity = log_determinant - (size - 1) * np.log(penalty)
        deviances.append((n_rows - 1) * np.log(unexplained) + complexity)
    chosen, of_output = np.unique(_PENALTIES[np.argmin(deviances, axis=0)], return_inverse=True)
    bordered = np.block([[gram[:size, :size], np.eye(size)], [np.zeros((size, 2 * size))]])
    upper = np.array([-eliminated(bordered, penalty)[1] for penalty in chosen])
    inverses = upper + np.triu(upper, 1).transpose(0, 2, 1)
    return level * chosen[of_output, None] * is_penalised, inverses[of_output]
