"""Our schema for another library's model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prtree.jit.arrays import Floats, Table
from prtree.table.column import Column
from prtree.table.inference import describe, infer_schema, names_of
from prtree.table.reading import Notation, Source
from prtree.table.reading.messages import listed, warn_of_input
from prtree.table.reading.words import as_word
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from softforest.adoption.original import CannotAdoptError, Original

#: Codes count as numbered from 0 if at least this share of those numbers is known to be in use.
_MIN_SHARE_IN_USE = 0.1


def read_as_original(original: Original, X: Table) -> tuple[Schema, Floats]:
    """Return a schema that reads each column as the original does, and X's cells."""
    source = Source(X)
    if not source.n_rows:
        raise ValueError("The table has no rows. Pass the one that the model was trained on.")
    names = names_of(source)
    columns = [_column_for(original, at, name, source) for at, name in enumerate(names)]
    is_named = source.names is not None
    schema = Schema(tuple(columns), is_named, not is_named or source.has_string_names)
    cells = schema.cells(X)
    unseen = schema.gaps(cells) & (cells == cells)
    if affected := [name for name, marks in zip(names, unseen.T, strict=True) if marks.any()]:
        warn_of_input(
            f"The table has categories that the model does not know, in {listed(affected)}. They "
            "count as missing. Check that it was trained on this table, with the same spellings."
        )
    cells = np.where(unseen, np.nan, cells)
    # Quantiles must be finite, so an infinite cell counts as the outermost of the others.
    finite = np.where(np.isfinite(cells), cells, 0.0)
    described = tuple(map(describe, columns, cells.clip(finite.min(axis=0), finite.max(axis=0)).T))
    return replace(schema, columns=described), cells


def codes_of(column: Column, labels: Sequence[Any] | None) -> Floats:
    """Return the number that the original reads for each of our categories, or NaN for none.

    The categories of a boolean column are false and true.
    """
    categories = column.categories if column.is_categorical else (0.0, 1.0)
    if labels is None:
        return np.array(categories, np.float64)
    positions = column.reader.read(_source_of(labels).column(0, 0, len(labels))).cells
    known, codes = positions >= 0, np.full(len(categories), np.nan)
    codes[positions[known].astype(np.int64)] = np.flatnonzero(known)
    return codes


def all_codes(original: Original, at: int, seen: Any = ()) -> list[float]:
    """Return the codes of a column that the original knows, with those ``seen`` (rows,)."""
    nodes, recorded = original.nodes, original.known_codes.get(at, np.empty(0))
    in_splits = [codes for node, codes in nodes.left_codes.items() if nodes.column[node] == at]
    codes = np.unique(np.concatenate([seen, recorded[recorded >= 0], *in_splits]))
    # The libraries keep no record of a rare code, which shows only as a hole in the numbering.
    if len(codes) > _MIN_SHARE_IN_USE * codes.max(initial=0):
        codes = np.union1d(codes, np.arange(codes.max()))
    return codes.tolist()


def _column_for(original: Original, at: int, name: str, source: Source) -> Column:
    """Take the categories from the model, which may know some that this table lacks."""
    if at in original.ignored:
        return Column(name, ignored=True)
    if (labels := original.categories.get(at)) is not None:
        if any(isinstance(label, str) and not label for label in labels):
            return Column(name, "text", categories=tuple(sorted(set(map(as_word, labels)))))
        (column,) = infer_schema(_source_of(labels), ReadingSettings([0]))[0].columns
        if column.kind == "datetime":
            raise CannotAdoptError(
                f"the categories of {name!r} are dates. Train it on them as text"
            )
        return Column(name, column.kind, categories=column.categories)
    values = source.column(at, 0, source.n_rows)
    (gaps,) = ReadingSettings(missing_values=original.gap_codes.get(at)).gap_codes((name,))
    notation = Notation(gaps=gaps, takes_infinity=original.takes_infinity)
    column = Column(name, "boolean" if values.kind == "boolean" else "number", notation=notation)
    numbers, fault, _ = column.reader.read(values)
    if fault is not None:
        raise ValueError(
            f"The model reads column {name!r} as numbers, but it holds {fault.held} in row "
            f"{fault.row}. Pass the table as the model got it, after any encoding."
        )
    if at not in original.categories:
        return column
    codes = tuple(all_codes(original, at, numbers[numbers == numbers]))
    return Column(name, "code", categories=codes, notation=Notation(gaps=gaps))


def _source_of(labels: Sequence[Any]) -> Source:
    return Source(pd.DataFrame({"labels": pd.Categorical(labels)}))
