"""A second set of trees, which learns what the model would have said with lost cells in place.

They are grown on masked copies of the training rows. Their target is the model's own prediction
for the unmasked row, so no label is needed.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from prtree.base.training import TrainingSet
from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.model.links import Link
from prtree.model.row_order import order_by_gaps
from prtree.trees import Trees
from softforest.boosting.families import CORRECTION, Family
from softforest.boosting.folds import Rows, make_fold
from softforest.boosting.losses import LogLoss, Loss, loss_of_means
from softforest.boosting.pilot import HeldOut
from softforest.boosting.sequence import start_sequence

_MIN_ROWS, _MAX_ROWS, _MAX_COPIES, _MAX_FEATURES = 200, 32_000, 20, 32
#: A masked row loses its cells at one of these rates.
_LOSS_RATES = (0.0, 0.1, 0.2, 0.4)
#: One at the rate 0 loses one or two important columns, and so does this share of the others.
_OUTAGE_SHARE = 0.2
#: With fewer unexpected gaps than this, a row must keep the signal of its expected ones.
_MANY_GAPS = 2
_HELD_OUT_SHARE, _MIN_GAIN = 0.12, 0.02
#: Seconds on a Zen 5. The work is counted and not timed, so that a seed gives one model.
#: A masked row takes these for each split, distinct gate, feature, and feature that is grown on.
_PER_SPLIT, _PER_GATE, _PER_FEATURE, _PER_GROWN_FEATURE = 8e-11, 5e-10, 1.4e-7, 2e-7
#: A fit takes at least this for each pair of a row and a split.
_FIT_PER_VISIT = 4e-9
#: The correction may take this share of that least time, or this many seconds if that is more.
_SHARE_OF_FIT, _MIN_SECONDS = 0.5, 0.12


class Teaching(NamedTuple):
    """What a correction must know of the model's own fit."""

    cells: Floats  # (rows, columns)
    weight: Floats  # (rows,)
    directions: Integers | None = None  # (columns,) of monotonic constraints
    has_offset: bool = False
    seconds: float = np.inf  # what is left of a time limit
    n_jobs: int | None = 1


def with_correction(model: Model, teaching: Teaching, rng: np.random.Generator) -> Model:
    """Add a correction to a model that has none, unless it would gain too little."""
    if model.correction is not None:  # A warm start on new rows keeps the earlier one.
        return model
    if model.features.gap_model is None or not model.column_gains.any():
        return model
    source = model.features.source_feature
    gain = np.bincount(source[model.trees.feature], model.trees.gain, source.max() + 1)
    features = np.argsort(-gain, kind="stable")[:_MAX_FEATURES]
    n_rows = _affordable_rows(model, teaching, len(features))
    if n_rows < _MIN_ROWS:
        return model
    # Without the offset, the link would not give the model's probabilities.
    loss = loss_of_means(Link() if teaching.has_offset else model.link)
    rows = _masked_rows(model, teaching, n_rows, features, loss, rng)
    # The correction never has more than about half as many splits as the model.
    rounds = model.trees.n_splits // (2 * CORRECTION.max_tree_splits) + 1
    family = replace(CORRECTION, max_rounds=min(rounds, CORRECTION.max_rounds))
    if teaching.directions is not None:
        direction = teaching.directions[model.features.column_of_feature[features]]
        family = replace(family, direction=direction.astype(np.float32))
    if (trees := _grow(rows, family, loss, rng)) is None:
        return model
    feature = features.astype(np.int32)[trees.feature]
    return replace(model, correction=replace(trees, feature=feature))


def _affordable_rows(model: Model, teaching: Teaching, n_grown_features: int) -> int:
    n_rows, n_splits = len(teaching.cells), model.trees.n_splits
    seconds = max(_SHARE_OF_FIT * _FIT_PER_VISIT * n_rows * n_splits, _MIN_SECONDS)
    in_trees = _PER_SPLIT * n_splits + _PER_GATE * len(np.unique(model.trees.threshold))
    in_trees += _PER_GROWN_FEATURE * n_grown_features
    per_row = _PER_FEATURE * len(model.features) + in_trees * np.sqrt(model.n_outputs)
    return int(min(min(seconds, teaching.seconds) / per_row, _MAX_COPIES * n_rows, _MAX_ROWS))


def _masked_rows(
    model: Model,
    teaching: Teaching,
    n_rows: int,
    features: Integers,
    loss: Loss,
    rng: np.random.Generator,
) -> Rows:
    """Return masked rows, grouped by their original, with the model's prediction as the offset."""
    originals = rng.permutation(len(teaching.cells))[: n_rows // len(_LOSS_RATES)]
    cells, original = teaching.cells[originals], np.arange(n_rows) % len(originals)
    masked = _mask(cells[original], model.column_gains, rng)
    order = order_by_gaps(masked)
    masked, original = masked[order], original[order]

    def predict(rows: Any) -> Floats:
        matrix = model.features.matrix(masked[rows])
        imputed = model.impute(masked[rows], matrix)
        weight, is_anchor = np.zeros(len(rows)), np.zeros(len(rows), bool)
        if len(imputed.imputations):
            unexpected = imputed.imputations["unexpected"][:, model.features.first_feature]
            is_lost = np.isnan(masked[rows]) & ~np.isnan(cells[original[rows]])
            # A lost cell that passes for an expected gap would teach the trees to doubt all such.
            misleads = (is_lost & (unexpected < 0.5)).any(axis=1)
            misleads &= unexpected.sum(axis=1) < _MANY_GAPS
            weight = model.correction_weight(imputed)
            # If all its lost cells pass for expected, a row is corrected only in a declared outage.
            # Its target is then no change, or it would get what was learned of other columns.
            is_anchor = (weight == 0) & is_lost.any(axis=1)
            weight = np.where(is_anchor, 1.0, weight * ~misleads)
        raw = model.raw_of_matrix(matrix, imputed)
        return np.column_stack([weight, is_anchor, matrix[:, features], raw])

    every_row: Any = np.arange(n_rows)
    results = model.map_cells(every_row, predict, teaching.n_jobs)
    kept = results[:, 0] > 0
    weight, is_anchor, inputs, raw = np.hsplit(results[kept], [1, 2, 2 + len(features)])
    original, weight = original[kept], weight[:, 0] * teaching.weight[originals][original[kept]]
    unmasked = model.map_cells(cells, model.raw_of_cells, teaching.n_jobs)[original]
    targets = loss.link(np.where(is_anchor, raw, unmasked))[:, -model.n_outputs :]
    return Rows(TrainingSet.of_numbers(inputs, targets, weight, original), raw)


def _mask(cells: Floats, gains: Floats, rng: np.random.Generator) -> Floats:
    """Return the cells (rows, columns) with some lost at random, and some by their gains."""
    rate = rng.choice(_LOSS_RATES, len(cells))
    masked = np.where(rng.random(cells.shape) < rate[:, None], np.nan, cells)
    rows = np.flatnonzero((rate == 0) | (rng.random(len(cells)) < _OUTAGE_SHARE))
    chance = np.sqrt(gains) / np.sqrt(gains).sum()
    for losing in (rows, rows[::2]):
        masked[losing, rng.choice(len(gains), len(losing), p=chance)] = np.nan
    return masked


def _grow(rows: Rows, family: Family, loss: Loss, rng: np.random.Generator) -> Trees | None:
    """Return the trees up to the best round, as judged on the copies of some held-out rows."""
    data, original = rows.data, rows.data.groups
    assert original is not None
    is_held_out = original < _HELD_OUT_SHARE * original.max(initial=0)
    training, validating = np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)
    if not (len(validating) and np.isfinite(data.targets).all() and data.targets.any()):
        return None
    loss.fit(data, rows.offset)
    fold = make_fold(rows, training, rows, validating, loss, True, rng)
    sequence, held_out = start_sequence(fold, family, loss, rng), HeldOut([fold], loss, rows)
    costs = [held_out.cost(held_out.start)]
    for _ in range(family.max_rounds):
        sequence.advance(keep=True)
        costs.append(held_out.cost(sequence.raw[:, fold.n_training :]))
    # A log loss includes the entropy of its targets, which no correction removes.
    least = _entropy(data.targets[validating], data.weight[validating], loss)
    if not min(costs) - least < (1 - _MIN_GAIN) * (costs[0] - least):
        return None
    trees = sequence.trees().take(range(int(np.argmin(costs)))).scaled(loss.scale)
    return Trees.concatenate([trees, Trees.constant(loss.base[None])])


def _entropy(shares: Floats, weight: Floats, loss: Loss) -> float:
    if not isinstance(loss, LogLoss):
        return 0.0
    shares = np.hstack([shares, 1 - shares]) if shares.shape[1] == 1 else shares
    return float(np.average(special.entr(shares).sum(axis=1), weights=weight))
