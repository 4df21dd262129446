"""Learning a schema from a training table."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from prtree.jit.arrays import Booleans, Floats
from prtree.table.column import QUANTILE_LEVELS, Column
from prtree.table.schema import Schema, refuse_infinity
from prtree.table.source import Source
from prtree.table.values import Values
from prtree.trees.limits import MAX_CATEGORIES


def infer_schema(
    source: Source, categorical_features: Any, kept: Booleans | None = None
) -> tuple[Schema, Floats]:
    """Return the schema and the cells (rows, columns) of the ``kept`` rows, by default all."""
    names = source.names or tuple(f"x{position}" for position in range(source.n_columns))
    declared = _declared_positions(categorical_features, names)
    rows = slice(None) if kept is None else kept
    cells = None if declared else source.numbers(0, source.n_rows)
    if cells is None:
        cells = np.empty((source.n_rows if kept is None else kept.sum(), source.n_columns))
        columns = []
        for at, name in enumerate(names):
            values = source.column(at, 0, source.n_rows)
            values = values._replace(numbers=values.numbers[rows])
            refuse_infinity(values.numbers[:, None], (name,))
            columns.append(_identify(name, values, at in declared))
            cells[:, at] = columns[-1].cells_of(values)
    else:
        refuse_infinity(cells, names)
        cells = cells[rows]
        columns = [Column(name) for name in names]
    described = tuple(describe(column, cells[:, at]) for at, column in enumerate(columns))
    return Schema(described, named=source.names is not None), cells


def describe(column: Column, cells: Floats) -> Column:
    """Record the gaps and the distribution of a column's training cells, shape (rows,)."""
    present = cells[cells == cells]
    gap_share = 1 - len(present) / len(cells)
    if column.is_categorical:
        counts = np.bincount(present.astype(np.int64), minlength=len(column.categories))
        return replace(column, gap_share=gap_share, frequencies=counts / max(len(present), 1))
    present.sort()
    ranks = (QUANTILE_LEVELS * len(present)).astype(np.int64)
    return Column(column.name, column.kind, gap_share, present[ranks] if len(present) else present)


def _identify(name: str, values: Values, declared: bool) -> Column:
    if values.kind not in ("text", "code") and not (declared and values.kind == "number"):
        return Column(name, values.kind)
    seen = np.unique(values.numbers[values.numbers == values.numbers])
    if len(seen) > MAX_CATEGORIES:
        raise ValueError(
            f"Column {name!r} has {len(seen):,} categories; the limit is {MAX_CATEGORIES:,}. "
            "Drop it if it is an identifier, or merge its rare values."
        )
    if values.kind != "text":
        return Column(name, "code", categories=tuple(seen.tolist()))
    words = sorted({values.words[int(position)] for position in seen})
    if not declared:
        _warn_if_mostly_numbers(name, words)
    return Column(name, "text", categories=tuple(words))


def _warn_if_mostly_numbers(name: str, words: list[str]) -> None:
    if len(words) < 10:
        return
    others = [word for word in words if not _is_number(word)]
    if len(others) <= len(words) // 10:
        cause = f"because of {others[0]!r}" if others else "because they are strings"
        warnings.warn(
            f"Column {name!r} holds numbers, but is read as categories {cause}. Convert it to "
            "numbers, or name it in categorical_features to keep it so.",
            stacklevel=2,
        )


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _declared_positions(categorical_features: Any, names: tuple[str, ...]) -> set[int]:
    chosen = [] if categorical_features is None else list(categorical_features)
    if len(chosen) == len(names) and all(isinstance(item, bool | np.bool_) for item in chosen):
        return set(np.flatnonzero(chosen).tolist())
    positions = set()
    for item in chosen:
        is_position = isinstance(item, int | np.integer) and not isinstance(item, bool)
        if is_position and 0 <= item < len(names):
            positions.add(int(item))
        elif isinstance(item, str) and item in names:
            positions.add(names.index(item))
        else:
            raise ValueError(
                f"categorical_features holds {item!r}, which is not a column of X. Give names, "
                f"positions below {len(names)}, or one boolean for each column."
            )
    return positions
