"""A small booster for each column, which reads the others.

It needs no chain of passes, as missForest does, since the gap model stands in for the other missing
cells of a row.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prtree.base.training import TrainingSet
from prtree.features import Features
from prtree.features.encoding import MAX_INDICATORS, plain_encoding
from prtree.jit.arrays import Floats, Integers
from prtree.model import Model
from prtree.table.column import Column
from prtree.table.schema import Schema
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest.boosting.blend import blend
from softforest.boosting.families import IMPUTING
from softforest.boosting.folds import Fold, Rows, make_fold, own_splits
from softforest.boosting.losses import SquaredError
from softforest.boosting.pilot import FamilyRun, HeldOut
from softforest.boosting.refit import Member, Refit
from softforest.imputing.table import IncompleteTable, filled_matrix

_MIN_ROWS, _MAX_ROWS, _MAX_FEATURES, _N_FOLDS = 8, 20_000, 100, 4
#: The pilot stops at the fold that gives it this many held-out rows.
_ENOUGH_HELD_OUT = 2000
#: The refit boosts so many times as far as the pilot, in steps that are smaller by the second.
_MORE, _SLOWDOWN = 1.3, 3.0
_N_CROSS_FITS, _MAX_CROSS_FITTED = 3, 5000
#: So many categories get an output each. Any others share as many outputs again.
_OWN_OUTPUTS = 16


class ColumnBooster(NamedTuple):
    """Predicts a number, or the mean of a category's code."""

    features: Integers  # (inputs,) of the filled matrix
    encoded: Integers  # (inputs,) the columns of many categories, which it target-encodes itself
    codes: Floats  # (categories, outputs), with no rows for a number
    model: Model

    def predict(self, features: Features, cells: Floats, at: int) -> Floats:
        """Return the outputs (rows, outputs) for column ``at`` of some cells (rows, columns)."""
        matrix = filled_matrix(features, cells, at)[:, self.features]
        return self.model.raw_of_cells(np.hstack([matrix, cells[:, self.encoded]]))


def fit_booster(table: IncompleteTable, at: int, rng: np.random.Generator) -> ColumnBooster:
    """Fit a column's booster to the rows that have it."""
    known = rng.permutation(np.flatnonzero(table.known_rows(at)))[:_MAX_ROWS]
    return _fit_to(table, at, known, category_codes(table.schema.columns[at], rng), rng)


def _fit_to(
    table: IncompleteTable,
    at: int,
    known: Integers,  # (rows,)
    codes: Floats,
    rng: np.random.Generator,
    is_quick: bool = False,  # one fold in the pilot, and no slower refit
) -> ColumnBooster:
    data, features, encoded = _training_set(table, at, known, codes, rng)
    varies = np.ptp(data.targets, axis=0).any() and np.ptp(data.cells, axis=0).any()
    if len(data) < _MIN_ROWS or not varies:
        nothing = Trees.constant(np.zeros((1, data.task.n_outputs)))
        model = data.model_of(nothing, data.target_mean, Routing(), data.task)
        return ColumnBooster(features, encoded, codes, model)
    rows, loss = Rows(data, np.zeros_like(data.targets)), SquaredError()
    loss.fit(data, rows.offset)
    folds: list[Fold] = []
    for seen, unseen in own_splits(data, _N_FOLDS, rng):
        if sum(len(fold.held_out) for fold in folds) < (1 if is_quick else _ENOUGH_HELD_OUT):
            folds.append(make_fold(rows, seen, rows, unseen, loss, True, rng))
    held_out = HeldOut(folds, loss, rows)
    trials = [FamilyRun(folds, held_out, family, rng).advance().trial() for family in IMPUTING]
    slowdown = 1.0 if is_quick else _SLOWDOWN
    members = []
    for trial, weight in zip(trials, blend(trials, held_out), strict=True):
        if weight:
            family = replace(trial.family, rate=trial.family.rate / slowdown)
            members.append(Member(family, math.ceil(_MORE * slowdown * trial.rounds), weight))
    whole = make_fold(rows, np.arange(len(data)), rows, np.arange(0), loss, True, rng)
    refit = Refit(members, whole, loss, rng)
    list(refit.rounds(1, np.inf))
    return ColumnBooster(features, encoded, codes, refit.stages(data).model)


def held_out_predictions(table: IncompleteTable, at: int, rng: np.random.Generator) -> Floats:
    """Return a column's outputs (rows, outputs), each by a booster that has not seen that row."""
    fold, parts = rng.permutation(len(table.cells)) % _N_CROSS_FITS, []
    codes, known = category_codes(table.schema.columns[at], rng), table.known_rows(at)
    for number in range(_N_CROSS_FITS):
        seen = rng.permutation(np.flatnonzero(known & (fold != number)))[:_MAX_CROSS_FITTED]
        if len(seen) < _MIN_ROWS:
            return np.zeros((len(fold), 1))
        booster = _fit_to(table, at, seen, codes, rng, is_quick=True)
        parts.append(booster.predict(table.features, table.cells[fold == number], at))
    return np.vstack(parts)[fold.argsort(kind="stable").argsort()]


def category_codes(column: Column, rng: np.random.Generator) -> Floats:
    """Return a unit vector for each category, so that its product with their mean is its chance.

    That is exact for the common ones. The others get random directions, which are nearly at right
    angles, so that any number of categories costs the same.
    """
    count, by_frequency = len(column.categories), np.argsort(-column.frequencies, kind="stable")
    own = by_frequency if count <= 2 * _OWN_OUTPUTS else by_frequency[:_OWN_OUTPUTS]
    codes = (np.arange(count)[:, None] == own).astype(np.float64)
    if len(own) == count:
        return codes
    shared = rng.normal(size=(count, _OWN_OUTPUTS))
    shared /= np.linalg.norm(shared, axis=1, keepdims=True)
    shared[own] = 0.0
    return np.hstack([codes, shared])


def _training_set(
    table: IncompleteTable, at: int, rows: Integers, codes: Floats, rng: np.random.Generator
) -> tuple[TrainingSet, Integers, Integers]:
    """Return some rows with a column as their target, and the features and columns they hold."""
    cells, columns = table.cells[rows], table.schema.columns
    targets = codes[cells[:, at].astype(np.int64)] if len(codes) else cells[:, [at]]
    matrix = filled_matrix(table.features, cells, at)
    is_useful = ~table.features.reading(at) & (np.fmin.reduce(matrix) < np.fmax.reduce(matrix))
    features = np.flatnonzero(is_useful)
    features = features[most_related(matrix[:, features], targets, _MAX_FEATURES)]
    read = np.unique(table.features.column_of_feature[features])
    encoded = read[np.array([len(each.categories) for each in columns])[read] > MAX_INDICATORS]
    # A model has at least one column, even if there is nothing to read.
    features = features if len(features) else table.features.first_feature[[at]]
    inputs = [*(Column("") for _ in features), *(columns[each] for each in encoded)]
    schema = Schema(tuple(replace(each, name=f"x{place}") for place, each in enumerate(inputs)))
    cells = np.hstack([matrix[:, features], cells[:, encoded]])
    if not is_useful.any():
        cells[:] = 0.0  # The gap model's means of the column itself say nothing.
    data = TrainingSet.of_numbers(cells, targets, np.ones(len(rows)), None)
    return replace(data, schema=schema).encoded_by(plain_encoding(schema), rng), features, encoded


def most_related(matrix: Floats, targets: Floats, count: int) -> Integers:
    """Return the positions of the features (rows, features) that correlate most with the targets.

    The targets are (rows, outputs). The strongest feature comes first.
    """
    products = np.einsum("rf,ro->fo", standardised(matrix), standardised(targets))
    return np.argsort(-np.square(products).sum(axis=1), kind="stable")[:count]


def standardised(matrix: Floats) -> Floats:
    """Give each column of (rows, columns) a mean of 0 and an sd of 1, and make any NaN 0."""
    present = np.ma.masked_invalid(matrix)
    present = present / np.abs(present).max(axis=0)  # so that no square overflows
    return ((present - present.mean(axis=0)) / present.std(axis=0)).filled(0.0)
