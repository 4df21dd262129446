"""Blocks of a Parquet file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from prtree.table.reading.source import index_columns
from prtree.table.reading.words import tidy
from softforest_cli.errors import UserError
from softforest_cli.tables.cells import Block, RawTable, rows_per_block


def parquet_table(file: IO[bytes], label: str) -> RawTable:
    """Open a Parquet file."""
    pa.array(pd.PeriodIndex([], freq="D"))  # This teaches Arrow pandas' types, or it reads counts.
    with _naming_damage(label):
        parquet = pq.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
    schema = parquet.schema_arrow
    names = list(map(tidy, schema.names))
    index = tuple(map(schema.names.index, index_columns(schema.names, schema)))
    blocks = _blocks(parquet, label)
    return RawTable(
        label,
        names,
        blocks,
        is_typed=True,
        row_labels=min(index, default=None),
        index=index,
        metadata=schema.metadata,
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
            yield Block(lines, batch.columns)
            first += len(batch)
