"""Blocks of a Parquet file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from softforest_cli.errors import UserError
from softforest_cli.tables.cells import Block, RawTable, rows_per_block, tidy
from softforest_cli.tables.numbers import LOOKS_GROUPED

_PANDAS_INDEX = "__index_level_0__"
_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def parquet_table(file: IO[bytes], label: str) -> RawTable:
    """Open a Parquet file."""
    with _naming_damage(label):
        parquet = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
    schema = parquet.schema_arrow
    names = list(map(tidy, schema.names))
    return RawTable(
        label,
        names,
        _blocks(parquet, label),
        can_have_blank_rows=False,
        row_labels=names.index(_PANDAS_INDEX) if _PANDAS_INDEX in names else None,
        categorical=frozenset(
            tidy(field.name) for field in schema if pa.types.is_dictionary(field.type)
        ),
    )


@contextmanager
def _naming_damage(label: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise UserError(
            f"{label} is not a readable Parquet file ({error}). Export it again."
        ) from error


def _blocks(parquet: pq.ParquetFile, label: str) -> Iterator[Block]:
    first = 1
    size = rows_per_block(len(parquet.schema_arrow))
    with _naming_damage(label):
        for batch in parquet.iter_batches(size, use_threads=False):
            lines = np.arange(first, first + len(batch))
            yield Block(lines, [_as_text(column).fill_null("") for column in batch.columns])
            first += len(batch)


def _as_text(column: pa.Array) -> pa.Array:
    """Spell each value so that it reads back exactly."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        exact = column if pa.types.is_decimal(column.type) else column.cast(pa.float64())
        text = exact.cast(pa.large_string())
        return pc.replace_substring_regex(text, LOOKS_GROUPED, r"\10")  # group 1, then "0"
    if pa.types.is_boolean(column.type):
        return pa.array(["False", "True"], pa.large_string()).take(column.cast(pa.int8()))
    if pa.types.is_duration(column.type):
        ticks = column.cast(pa.int64()).to_numpy(zero_copy_only=False)
        column = pa.array(ticks / _TICKS_PER_SECOND[column.type.unit], from_pandas=True)
    try:
        return column.cast(pa.large_string())
    except pa.ArrowException:  # lists, structs and bytes
        values = [None if value is None else str(value) for value in column.to_pylist()]
        return pa.array(values, pa.large_string())
