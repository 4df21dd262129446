"""Blocks of a Parquet file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from prtree.table.reading.dates import DURATION, TIME_OF_DAY
from prtree.table.reading.source import index_columns
from prtree.table.reading.words import tidy
from softforest_cli.errors import UserError
from softforest_cli.tables.cells import Block, RawTable, StoredType, rows_per_block

_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def parquet_table(file: IO[bytes], label: str) -> RawTable:
    """Open a Parquet file."""
    with _naming_damage(label):
        parquet = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
    schema = parquet.schema_arrow
    names = list(map(tidy, schema.names))
    index = tuple(map(schema.names.index, index_columns(schema.names, schema)))
    return RawTable(
        label,
        names,
        _blocks(parquet, label),
        can_have_blank_rows=False,
        row_labels=min(index, default=None),
        index=index,
        categorical=frozenset(
            tidy(field.name) for field in schema if pa.types.is_dictionary(field.type)
        ),
        types={at: _stored_type(field.type) for at, field in enumerate(schema)},
    )


def _stored_type(dtype: pa.DataType) -> StoredType:
    if pa.types.is_dictionary(dtype):
        return _stored_type(dtype.value_type)
    if pa.types.is_integer(dtype) or pa.types.is_floating(dtype) or pa.types.is_decimal(dtype):
        return StoredType("number")
    if pa.types.is_duration(dtype) or pa.types.is_time(dtype):
        return StoredType("number", DURATION if pa.types.is_duration(dtype) else TIME_OF_DAY)
    if pa.types.is_temporal(dtype):
        return StoredType("datetime", zone=getattr(dtype, "tz", None))
    return StoredType("boolean" if pa.types.is_boolean(dtype) else "text")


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
            yield Block(lines, [_as_cells(column) for column in batch.columns])
            first += len(batch)


def _as_cells(column: pa.Array) -> pa.Array:
    """Keep numbers as they are, and write the rest as text that reads back exactly."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_duration(column.type):
        ticks = column.cast(pa.int64()).to_numpy(zero_copy_only=False)
        return pa.array(ticks / _TICKS_PER_SECOND[column.type.unit], from_pandas=True)
    if pa.types.is_floating(column.type):
        return column.cast(pa.float64())
    if pa.types.is_integer(column.type):
        return column
    if pa.types.is_boolean(column.type):
        column = pa.array(["False", "True"]).take(column.cast(pa.int8()))
    try:
        return column.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:  # lists, structs and bytes
        values = ["" if value is None else str(value) for value in column.to_pylist()]
        return pa.array(values, pa.large_string())
