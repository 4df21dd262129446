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
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from softforest.adoption.original import Original


def read_as_original(original: Original, X: Table) -> tuple[Schema, Floats]:
    """Return a schema that reads each column as the original does, and X's cells."""
    source = Source(X)
    if not source.n_rows:
        raise ValueError("X has no rows. Pass the table that the model was trained on.")
    names = names_of(source)
    gap_codes = ReadingSettings(missing_values=original.gap_code).gap_codes(names)
    columns = [
        _column_for(original, at, name, Notation(gaps=gap_codes[at]), source)
        for at, name in enumerate(names)
    ]
    is_named = source.names is not None
    schema = Schema(tuple(columns), is_named, not is_named or source.has_string_names)
    cells = schema.cells(X)
    unseen = schema.gaps(cells) & (cells == cells)
    if affected := [name for name, marks in zip(names, unseen.T, strict=True) if marks.any()]:
        warn_of_input(
            f"X has categories that the model does not know, in {listed(affected)}. They count as "
            "missing. Check that this is the table it was trained on, with the same spellings."
        )
    cells = np.where(unseen, np.nan, cells)
    described = tuple(describe(column, cells[:, at]) for at, column in enumerate(columns))
    return replace(schema, columns=described), cells


def codes_of(column: Column, labels: Sequence[Any] | None) -> Floats:
    """Return the number that the original reads for each of our categories, or NaN for none."""
    if labels is None:
        return np.array(column.categories, np.float64)
    positions = column.reader.read(_source_of(labels).column(0, 0, len(labels))).cells
    known, codes = positions >= 0, np.full(len(column.categories), np.nan)
    codes[positions[known].astype(np.int64)] = np.flatnonzero(known)
    return codes


def _column_for(
    original: Original, at: int, name: str, notation: Notation, source: Source
) -> Column:
    """Take the categories from the model, which may know some that this table lacks."""
    if (labels := original.categories.get(at)) is not None:
        (column,) = infer_schema(_source_of(labels), ReadingSettings([0]))[0].columns
        return Column(name, column.kind, categories=column.categories)
    values = source.column(at, 0, source.n_rows)
    column = Column(name, "boolean" if values.kind == "boolean" else "number", notation=notation)
    numbers, fault, _ = column.reader.read(values)
    if fault is not None:
        raise ValueError(
            f"The model reads column {name!r} as numbers, but it holds {fault.held} in row "
            f"{fault.row}. Pass the table as the model got it, after any encoding."
        )
    if at not in original.categories:
        return column
    nodes = original.nodes
    in_splits = [codes for node, codes in nodes.left_codes.items() if nodes.column[node] == at]
    codes = np.unique(np.concatenate([numbers[numbers == numbers], *in_splits]))
    return Column(name, "code", categories=tuple(codes.tolist()), notation=notation)


def _source_of(labels: Sequence[Any]) -> Source:
    return Source(pd.DataFrame({"labels": pd.Categorical(labels)}))
