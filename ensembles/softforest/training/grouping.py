"""Which rows must be held out together, so that no model is scored on what it has seen."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prtree.base.training import LabelledRows, read_groups
from prtree.checks.evidence import is_excess
from prtree.jit.arrays import Floats, Integers
from prtree.table.reading.messages import warn_of_input

Splits = list[tuple[Integers, Integers]]
Hashes = NDArray[np.uint64]

#: Fewer repeats than this share of the rows change no score.
_MIN_REPEATED_SHARE = 0.01
#: With fewer distinct rows, new data will repeat them all, so repeats are not leaks.
_MIN_DISTINCT_ROWS = 30
#: A repeated row is a copy if chance would give it fewer equal rows than this.
_MAX_CHANCE_TWINS = 0.1
#: Validation rows have leaked if this share of them, beyond chance, is in training too.
_MIN_LEAKED_SHARE = 0.02
#: The multiplier and the shift of a hash, from SplitMix64.
_MIXER, _SHIFT = np.uint64(0xBF58476D1CE4E5B9), np.uint64(31)


def number_groups(groups: Any, data: LabelledRows) -> Integers | None:
    """Return the user's group of each training row, numbered from 0, shape (rows,)."""
    if (labels := read_groups(groups, data)) is None:
        return None
    comparable = labels.astype(str) if labels.dtype == object else labels
    return np.unique(comparable, return_inverse=True)[1]


def with_groups(
    data: LabelledRows, groups: Integers | None = None, splits: Splits | None = None
) -> LabelledRows:
    """Group the rows as the user did, or else as a splitter did, or else with their copies."""
    if groups is None and splits is not None:
        groups = np.zeros(len(data), np.int64)
        for number, (_, held_out) in enumerate(splits, 1):
            groups[held_out] = number
    elif groups is None:
        groups = find_copies([*data.cells.T, _target_of(data)])
    return replace(data, groups=groups)


def _target_of(data: LabelledRows) -> Floats:
    return data.targets[:, 0] if data.classes is None else data.class_index.astype(np.float64)


def find_copies(columns: list[Floats]) -> Integers | None:
    """Return a number for each row, which its copies share; or None if there are hardly any.

    Where rows coincide by chance, many others differ from them in just one cell. Copies have no
    such neighbours, or none that could explain them. Each column is (rows,), the target last.
    """
    hashes = _hash_rows(columns)
    distinct, first, kind, counts = np.unique(hashes, True, True, True)
    min_repeats = _MIN_REPEATED_SHARE * len(hashes)
    if len(hashes) - len(distinct) < min_repeats or len(distinct) < _MIN_DISTINCT_ROWS:
        return None
    chance_twins, on_grid = np.zeros(len(distinct)), np.full(len(distinct), float(len(distinct)))
    for at, column in enumerate(columns):
        cell = _hash(column[first], at)
        n_neighbours, n_alike = _count_equal(distinct - cell) - 1, _count_equal(cell)
        odds = n_alike / np.maximum(len(distinct) - n_alike, 1)
        chance_twins = np.maximum(chance_twins, n_neighbours * odds)
        is_target = at == len(columns) - 1
        # On a small grid with no noise, chance repeats a row and its target too.
        on_grid *= n_neighbours == 0 if is_target else (n_alike - 1) / len(distinct)
    chance_twins = np.maximum(chance_twins, on_grid)
    is_copied = (counts > 1) & (chance_twins < _MAX_CHANCE_TWINS)
    n_copies = (counts[is_copied] - 1).sum()
    if n_copies < max(min_repeats, (len(hashes) - len(distinct)) / 2):
        return None
    leader = np.where(is_copied[kind], first[kind], np.arange(len(hashes)))
    return np.unique(leader, return_inverse=True)[1]


def warn_of_repeated_rows(training: LabelledRows, validation: LabelledRows) -> None:
    """Warn if more validation rows are training rows than new rows would be."""
    # Training's uninformative missing cells have been filled, so they would never match.
    compared = np.isnan(training.cells).any(axis=0) | ~np.isnan(validation.cells).any(axis=0)
    with np.errstate(over="ignore"):  # A cast, or a transformer's rounding, makes no new row.
        seen, new = (
            _hash_rows([each.astype("f4") for each in (*rows.cells.T[compared], _target_of(rows))])
            for rows in (training, validation)
        )
    n_repeated = int(np.isin(new, seen).sum())
    # A new row has a twin in training as often as a training row has one among the others.
    expected = float((_count_equal(seen) > 1).mean()) + _MIN_LEAKED_SHARE
    if is_excess(n_repeated, len(new), expected):
        warn_of_input(
            f"{n_repeated:,} of the {len(new):,} rows of X_val are training rows too, with the "
            "same targets. So the booster will overfit, its scores will flatter it, and its "
            "intervals will be too narrow. Pass only rows that are not in X, or leave X_val out."
        )


def _hash_rows(columns: list[Floats]) -> Hashes:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for at, column in enumerate(columns):
        hashes += _hash(column, at)
    return hashes


def _hash(column: Floats, salt: int) -> Hashes:
    bits = np.where(np.isnan(column), np.nan, column + 0.0).astype(np.float64).view(np.uint64)
    for _ in range(2):
        bits = ((bits ^ (bits >> _SHIFT)) + np.uint64(salt + 1)) * _MIXER
    return bits ^ (bits >> _SHIFT)


def _count_equal(values: Hashes) -> Integers:
    _, kind, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[kind]
