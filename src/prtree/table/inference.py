"""Learning a schema from a training table."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from numbers import Integral

import numpy as np

from prtree.jit.arrays import Booleans, Floats
from prtree.table.column import QUANTILE_LEVELS, Column
from prtree.table.parsing import Finding, find_reading, floats_would_merge
from prtree.table.reading import ColumnReader, Notation, Source
from prtree.table.reading.column_reader import Fault, Role
from prtree.table.reading.messages import warn_of_input
from prtree.table.reading.table_reader import report_faults
from prtree.table.reading.values import Typed, Values, has_inexact_integers
from prtree.table.reading.words import tidy
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from prtree.table.zones import clocks_of, zone_of
from prtree.trees.limits import MAX_CATEGORIES

#: Two-digit years are first read from this year on. No table has it, and its leap years are 2000's.
_NO_CENTURY = 400


def infer_schema(
    source: Source,
    settings: ReadingSettings,
    kept: Booleans | None = None,
    agreed: Mapping[str, Finding] | None = None,
) -> tuple[Schema, Floats]:
    """Return the schema and the cells (rows, columns) of the ``kept`` rows, by default all.

    ``agreed`` says how to read columns of text, where this table is one part of a larger one.
    """
    names = names_of(source)
    declared, gaps = settings.categorical_positions(names), settings.gap_codes(names)
    rows = slice(None) if kept is None else kept
    cells = None if declared or any(gaps) else source.numbers(0, source.n_rows)
    if cells is not None and not has_inexact_integers(cells):  # Infinity counts as one.
        cells, columns = cells[rows], [Column(name) for name in names]
    else:
        cells = np.empty((source.n_rows if kept is None else kept.sum(), source.n_columns))
        columns, faults, ambiguities = [], dict[str, Fault](), []
        for at, name in enumerate(names):
            values = training_values(source, at, kept)
            is_declared = at in declared or values.is_declared
            finding = Finding(values.kind, Notation(unit=values.unit, gaps=gaps[at]))
            if values.kind == "text" and agreed is not None and name in agreed:
                finding = agreed[name]
            elif values.kind == "text" and not is_declared:
                counts = word_counts(values)
                finding = find_reading(counts, finding.notation, settings.on_unreadable)
                ambiguities += [finding.ambiguity.message(name)] if finding.ambiguity else []
            columns.append(_identify(name, values, finding, is_declared))
            column_cells, fault, _ = columns[-1].reader.read(values)
            cells[:, at] = column_cells[rows]
            if fault is not None:
                faults[name] = fault
        report_faults(faults, settings.on_unreadable)
        for ambiguity in ambiguities:
            warn_of_input(ambiguity)
    columns = list(map(_with_role, columns, settings.roles(names)))
    schema = Schema(
        tuple(describe(column, cells[:, at]) for at, column in enumerate(columns)),
        named=source.names is not None,
        string_names=source.names is None or source.has_string_names,
        on_unreadable=settings.on_unreadable,
    )
    schema.reader.check_offsets(cells)
    return schema, cells


def names_of(source: Source) -> tuple[str, ...]:
    """Return what a model calls a table's columns."""
    return source.names or tuple(f"x{position}" for position in range(source.n_columns))


def training_values(source: Source, position: int, kept: Booleans | None) -> Values:
    """Return a column, with NaN in the rows that are not ``kept``."""
    values = source.column(position, 0, source.n_rows)
    if source.is_string_array:
        with suppress(ValueError):
            numbers = values.for_rows(map(float, values.words))
            values = Values("number", numbers, original=numbers)
    if kept is None:
        return values
    return values._replace(numbers=np.where(kept, values.numbers, np.nan))


def word_counts(values: Values) -> dict[str, int]:
    """Return the words that a text column holds, and the number of rows of each."""
    positions = values.numbers[values.numbers == values.numbers].astype(np.intp)
    counts: dict[str, int] = {}
    for word, count in zip(values.words, np.bincount(positions).tolist(), strict=False):
        if count:
            counts[word] = counts.get(word, 0) + count
    return counts


def describe(column: Column, cells: Floats) -> Column:
    """Record the missing share and the distribution of a column's training cells, shape (rows,)."""
    present = cells[cells == cells]
    gap_share = 1 - len(present) / len(cells)
    if column.is_categorical:
        counts = np.bincount(present.astype(np.int64), minlength=len(column.categories))
        return replace(column, gap_share=gap_share, frequencies=counts / max(len(present), 1))
    present.sort()
    ranks = (QUANTILE_LEVELS * len(present)).astype(np.int64)
    quantiles = present[ranks] if len(present) else present
    return replace(column, gap_share=gap_share, quantiles=quantiles)


def _identify(name: str, values: Values, finding: Finding, is_declared: bool) -> Column:
    """Return a column with its kind, its notation and its categories."""
    kind, notation = finding.kind, finding.notation
    if kind == "number" and is_declared:
        kind = "text" if needs_every_digit(values, name) else "code"
    elif values.kind == "number" and needs_every_digit(values, name):
        kind = "text" if floats_would_merge(word_counts(values.as_text(name))) else kind
    if kind == "datetime":
        notation = notation_of_dates(name, values, notation)
    if kind not in ("text", "code"):
        return Column(name, kind, notation=notation)
    categories: list[str] | list[float]
    if kind == "code":
        numbers, fault, _ = Column(name, notation=notation).reader.read(values)
        report_faults({name: fault} if fault else {}, "error")
        categories = np.unique(numbers[numbers == numbers]).tolist()
    else:
        words = word_counts(values.as_text(name))
        _refuse_mixed_types(name, words)
        categories = sorted(str(word) for word in words if not notation.is_gap_code(tidy(word)))
    if len(categories) > MAX_CATEGORIES:
        fix = "Drop it if it is an identifier, or merge its rare values."
        fix = finding.ambiguity.message(name) if finding.ambiguity else fix
        raise ValueError(
            f"Column {name!r} has {len(categories):,} categories; the limit is "
            f"{MAX_CATEGORIES:,}. {fix}"
        )
    column = Column(name, kind, categories=tuple(categories), notation=notation)
    return column if values.order is None else _with_ranks(column, values.labels_in_order(name))


def notation_of_dates(name: str, values: Values, notation: Notation) -> Notation:
    """Add to the notation of a column of dates the century of its years, and its zone."""
    reader = ColumnReader(name, "datetime", notation=replace(notation, first_year=_NO_CENTURY))
    cells = reader.read(values).cells
    years = np.unique(cells[cells == cells].astype("M8[s]").astype("M8[Y]")).astype(int) + 1970
    notation = replace(notation, first_year=first_year_of(years.tolist()))
    if (years // 100 == _NO_CENTURY // 100).any():
        cells = replace(reader, notation=notation).read(values).cells
    clocks = clocks_of(values, cells, notation)
    if clocks.has_unzoned and any(offset for _, offset in clocks.offsets):
        warn_of_input(
            f"Column {name!r} has dates with a time zone and dates without one, which count as "
            "UTC. Give them all a zone."
        )
    return replace(notation, zone=zone_of(clocks))


def first_year_of(years: Collection[int]) -> int:
    """Return the first of the hundred years that hold the most of some, with the widest margins."""
    firsts = np.arange(1000, 2200)[:, None]
    since = np.array(list(years), np.int64) - firsts  # (firsts, years)
    n_held = (since // 100 == 0).sum(axis=1)
    margin = np.minimum(since % 100, 99 - since % 100).min(axis=1, initial=100)
    # Years of two digits show no century, so theirs starts in the 1900s.
    return int(firsts[np.lexsort([-abs(firsts[:, 0] - 1949.4), margin, n_held])[-1], 0])


def _with_role(column: Column, role: Role) -> Column:
    if role == "feature":
        return column
    if column.kind != "number":
        raise ValueError(
            f"Column {column.name!r} is the {role}_column, so it must hold numbers. Convert it, "
            "and leave it out of categorical_features."
        )
    return replace(column, role=role)


def _with_ranks(column: Column, labels: Values) -> Column:
    ranks: dict[float, int] = {}
    for rank, position in enumerate(column.reader.read(labels).cells.tolist()):
        ranks.setdefault(position, rank)
    return replace(column, ranks=tuple(ranks.get(at, 0) for at in range(len(column.categories))))


def needs_every_digit(values: Values, name: str) -> bool:
    """Tell whether a column holds integers that floats would round, and text would not."""
    return has_inexact_integers(values.numbers) and any(
        isinstance(word, Typed) and isinstance(word.cell, Integral | Decimal)
        for word in values.as_text(name).words
    )


def _refuse_mixed_types(name: str, words: Mapping[str, int]) -> None:
    kinds = {word.kind if isinstance(word, Typed) else "text" for word in words}
    if kinds > {"datetime"} and "text" not in kinds:
        raise ValueError(f"Column {name!r} mixes dates and numbers. Convert it to one of the two.")
