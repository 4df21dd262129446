"""Turning categories into features: indicators for a few, the target's mean for many."""

from dataclasses import replace

import numpy as np

from prtree.jit.arrays import Floats, Integers
from prtree.table.column import Column
from prtree.table.schema import Schema

MAX_INDICATORS = 12
_FOLDS = 5


def encode(
    schema: Schema, cells: Floats, targets: Floats, weight: Floats, rng: np.random.Generator
) -> tuple[Schema, Floats]:
    """Fill in each categorical column's table, and return the training matrix.

    ``cells`` is (rows, columns), ``targets`` (rows, outputs) and ``weight`` (rows,). In the matrix
    (rows, features), target means are cross-fitted, so that no row sees its own target.
    """
    if not schema.has_categories:
        return schema, cells
    fold = rng.permutation(len(cells)) % _FOLDS
    columns, blocks = [], []
    for column, values in zip(schema.columns, cells.T, strict=True):
        block = values[:, None]
        if column.is_categorical:
            present = values == values
            codes = values[present].astype(np.int64)
            table, rows = _encode_column(
                column, codes, targets[present], weight[present], fold[present]
            )
            column = replace(column, table=table)
            block = np.full((len(cells), column.n_features), np.nan)
            block[present] = rows
        columns.append(column)
        blocks.append(block)
    return Schema(tuple(columns), schema.named), np.hstack(blocks)


def _encode_column(
    column: Column, codes: Integers, targets: Floats, weight: Floats, fold: Integers
) -> tuple[Floats, Floats]:
    """Return the table (categories, features) and the training rows (rows, features)."""
    count = len(column.categories)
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
