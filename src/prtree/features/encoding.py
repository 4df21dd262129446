"""Turning categories into features: indicators for a few, the target's mean for many."""

import numpy as np

from prtree.features.features import Features
from prtree.jit.arrays import Floats, Integers
from prtree.table.schema import Schema

MAX_INDICATORS = 12
_FOLDS = 5


def fit_features(
    schema: Schema, cells: Floats, targets: Floats, weight: Floats, rng: np.random.Generator
) -> tuple[Features, Floats]:
    """Learn each categorical column's table. Return the features and the training matrix.

    ``cells`` is (rows, columns), ``targets`` (rows, outputs) and ``weight`` (rows,). In the matrix
    (rows, features), target means are cross-fitted, so that no row sees its own target.
    """
    if not schema.has_categories:
        return Features((None,) * len(schema.columns)), cells
    fold = rng.permutation(len(cells)) % _FOLDS
    tables, blocks = [], []
    for column, values in zip(schema.columns, cells.T, strict=True):
        table, block = None, values[:, None]
        if column.is_categorical:
            known = values >= 0
            codes, count = values[known].astype(np.int64), len(column.categories)
            table, rows = _encode_column(count, codes, targets[known], weight[known], fold[known])
            block = np.full((len(cells), table.shape[1]), np.nan)
            block[known] = rows
        tables.append(table)
        blocks.append(block)
    return Features(tuple(tables)), np.hstack(blocks)


def reads_target(schema: Schema) -> bool:
    """Tell whether any column's features depend on the targets that they were fitted on."""
    return any(len(column.categories) > MAX_INDICATORS for column in schema.columns)


def _encode_column(
    count: int, codes: Integers, targets: Floats, weight: Floats, fold: Integers
) -> tuple[Floats, Floats]:
    """Return the table (categories, features) and the training rows (rows, features)."""
    if count <= MAX_INDICATORS:
        # One indicator says all there is to say about two categories.
        table = np.eye(count) if count > 2 else np.arange(count, dtype=np.float64)[:, None]
        return table, table[codes]
    rows = np.empty_like(targets)
    for held_out in range(_FOLDS):
        rest = fold != held_out
        rows[~rest] = target_means(codes[rest], count, targets[rest], weight[rest])[codes[~rest]]
    return target_means(codes, count, targets, weight), rows


def target_means(codes: Integers, count: int, targets: Floats, weight: Floats) -> Floats:
    """Return each category's shrunken mean of ``targets`` (rows, outputs), as (count, outputs).

    This is scikit-learn's ``TargetEncoder(smooth="auto")``, which takes no sample weights.
    """
    if not len(codes):
        return np.zeros((count, targets.shape[1]))
    weight = weight / weight.mean()
    mass = np.bincount(codes, weight, count)
    divisor = np.where(mass > 0, mass, 1.0)
    means = np.empty((count, targets.shape[1]))
    for output, target in enumerate(targets.T):
        overall = np.average(target, weights=weight)
        centred = target - overall
        shift = np.bincount(codes, weight * centred, count) / divisor
        within = np.bincount(codes, weight * (centred - shift[codes]) ** 2, count) / divisor
        evidence = mass * np.average(centred**2, weights=weight)
        trust = np.divide(evidence, evidence + within, out=np.zeros(count), where=evidence > 0)
        means[:, output] = overall + trust * shift
    return means
