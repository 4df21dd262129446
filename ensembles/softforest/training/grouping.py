"""Which rows must be held out together, so that no model is scored on what it has seen."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from prtree.base.nesting import inside_ensemble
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
#: Repeats are oversampled if this share of them are equally many, or if some class or quarter of
#: the targets has under the second share of another's.
_ALL_AS_MANY, _ONE_SIDED = 0.97, 0.1
_CHANCE = 0.01
#: From this share of repeats, what is assumed of them matters enough to be said.
_NOTABLE_SHARE = 0.1
_IF_THEY_RECUR = (
    "Some repeat far more often than others, so they are assumed to recur in new data too. If they "
    "are accidental, as from a join, the scores are too optimistic: drop them, or give the copies "
    "of a row one label in groups."
)
_IF_THEY_ARE_COPIES = (
    "They are assumed to be accidental, so the copies of a row are held out together. If such rows "
    "recur in new data too, pass groups=range(len(X)) for a closer fit."
)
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
        groups = _copies_to_group(data)
    return replace(data, groups=groups)


def _copies_to_group(data: LabelledRows) -> Integers | None:
    """Return the copies, unless they look like rows that will recur. Say what is assumed."""
    target = data.targets[:, 0]
    if (copies := find_copies([*data.cells.T, target])) is None:
        return None
    _, first, counts = np.unique(hash_rows([*data.cells.T, target]), True, return_counts=True)
    if (strata := data.task.strata(data.targets[first])) is None:
        strata = np.digitize(target[first], np.quantile(target[first], (0.25, 0.5, 0.75)))
    if _look_oversampled(counts, strata):
        return copies
    recur = _has_long_tail(counts)
    n_repeats = len(data) - len(counts)
    if n_repeats >= _NOTABLE_SHARE * len(data) and not inside_ensemble():
        advice = _IF_THEY_RECUR if recur else _IF_THEY_ARE_COPIES
        warn_of_input(f"{n_repeats:,} of the {len(data):,} rows repeat another row. {advice}")
    return None if recur else copies


def _look_oversampled(counts: Integers, strata: Integers) -> bool:
    """Tell whether the repeated ones of some distinct rows are all as many, or of some strata."""
    how_many = np.bincount(counts)[2:]
    if how_many.max() >= _ALL_AS_MANY * how_many.sum() and len(np.unique(counts)) <= 3:
        return True
    sizes, repeats = (np.bincount(strata, each) for each in (None, counts - 1))
    rates = (repeats / np.maximum(sizes, 1))[sizes >= min(_MIN_DISTINCT_ROWS, sizes.max())]
    return bool(rates.min() < _ONE_SIDED * max(rates.max(), repeats.sum() / sizes.sum()))


def _has_long_tail(counts: Integers) -> bool:
    """Tell whether distinct rows' counts fall off from 1, and more slowly than resampled ones."""
    how_many = np.bincount(counts, minlength=4)
    if not how_many[1] >= how_many[2] >= how_many[3:].max():
        return False
    # Drawing rows at random gives Poisson counts, of which the zeros are not seen.
    mean = counts.mean()
    rate = mean + special.lambertw(-mean * np.exp(-mean)).real
    variance = mean * (1 + rate - mean)
    many = mean + 3 * np.sqrt(variance) + 1
    expected = stats.poisson.sf(many, rate) / stats.poisson.sf(0, rate) * len(counts)
    return bool(stats.poisson.sf((counts > many).sum() - 1, expected) < _CHANCE)


def find_copies(columns: list[Floats]) -> Integers | None:
    """Return a number for each row, which its copies share; or None if there are hardly any.

    Where rows coincide by chance, many others differ from them in just one cell. Copies have no
    such neighbours, or none that could explain them. Each column is (rows,), the target last.
    """
    hashes = hash_rows(columns)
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
            hash_rows([each.astype("f4") for each in (*rows.cells.T[compared], rows.targets[:, 0])])
            for rows in (training, validation)
        )
    n_repeated = int(np.isin(new, seen).sum())
    # A new row has a twin in training as often as a training row has one among the others.
    expected = float((_count_equal(seen) > 1).mean()) + _MIN_LEAKED_SHARE
    if is_excess(n_repeated, len(new), expected):
        warn_of_input(
            f"{n_repeated:,} of the {len(new):,} rows of X_val are training rows too, with the "
            "same targets. So the booster will overfit, its scores will be optimistic, and "
            "its intervals too narrow. Pass only rows that are not in X, or leave X_val out."
        )


def hash_rows(columns: list[Floats]) -> Hashes:
    """Return a hash of each row (rows,), from columns of shape (rows,)."""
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
