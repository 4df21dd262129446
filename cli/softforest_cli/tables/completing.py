"""Copying a table file with its missing cells filled, each written as its column's others are."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from prtree.table.reading.messages import quoted, warn_of_input
from prtree.table.reading.values import values_of
from prtree.table.reading.words import PANDAS_GAP_WORDS, as_word
from softforest import SoftBoostImputer
from softforest.imputing.frames import Fill, filled_arrow_column
from softforest.imputing.spelling import Spelling
from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions
from softforest_cli.predictions import as_inert_text
from softforest_cli.tables.block_reader import BlockReader
from softforest_cli.tables.cells import Block, RawTable
from softforest_cli.tables.file_reader import tidied
from softforest_cli.tables.files import open_table
from softforest_cli.tables.training import not_to_read, roles_in
from softforest_export.atomic import write_atomically

_SEPARATORS = {".tsv": "\t"}


def write_completed(path: str, output: str, options: ReadOptions, seed: int) -> dict[str, int]:
    """Write the copy, and return how many cells were filled in each column that had any."""
    suffix = Path(output).suffix.lower()
    if suffix in (".xlsx", ".xls", ".gz", ".zip", ".json"):
        raise UserError(f"Cannot write a {suffix} file. Name the output .csv, .tsv or .parquet.")
    with open_table(path, options) as table:
        blocks = list(table.blocks)
        table.blocks = iter(blocks)
        data = table.all_rows()  # Blank rows and a row of totals are copied, but not filled.
    by_column = zip(*(block.columns for block in blocks), strict=True)
    columns = [pa.concat_arrays(list(parts)) for parts in by_column]
    rows = np.concatenate([block.lines for block in blocks]).searchsorted(data.lines)
    reader = BlockReader(table, options)
    fills = _fills(reader, data, options, seed)
    for at, fill in fills.items():
        columns[at] = filled_arrow_column(columns[at], fill._replace(rows=rows[fill.rows]))
    file = io.BytesIO()
    if suffix == ".parquet":
        if not table.is_typed:
            filled = Block(data.lines, [column.take(rows) for column in columns])
            typed = {at: pa.array(column) for at, column in reader.read(filled).items()}
            columns = [typed.get(at, column) for at, column in enumerate(filled.columns)]
        pq.write_table(pa.table(columns, table.names, metadata=table.metadata), file)
    else:
        file.write(_as_text(table, columns, _SEPARATORS.get(suffix, table.separator or ",")))
    write_atomically(output, [file.getvalue()])
    return {table.names[at]: len(fill.rows) for at, fill in fills.items()}


def _fills(reader: BlockReader, data: Block, options: ReadOptions, seed: int) -> dict[int, Fill]:
    """Return the imputed cells, by the position of their column in the file."""
    table, role_of = reader.table, roles_in(reader.table, options)
    left_out = not_to_read(table, data, role_of, {}, None)
    wanted = [at for at in range(len(table.names)) if at not in left_out]
    if not wanted:
        raise UserError(f"{table.label} has no column left to fill. Give fewer to --drop.")
    findings = {at: reader.find(data, at, role_of.get(at)) for at in wanted}
    columns = reader.read_new(data, findings)
    for at in wanted:
        if findings[at].kind == "text" and not table.is_typed:
            columns[at] = tidied(columns[at])
    parsed = reader.as_parsed({at: columns[at] for at in wanted})
    model = SoftBoostImputer(random_state=seed).fit(parsed).model_
    for column in model.schema.columns:
        for word in PANDAS_GAP_WORDS.intersection(column.categories):
            warn_of_input(
                f"{table.label}: {quoted(word)} in column {quoted(column.name)} is read as a "
                f"category, and is not filled. Pass --gap {quoted(word)} if it means missing."
            )
    cells, fills = model.schema.cells(parsed), {}
    for place, fill in model.fills(cells, n_jobs=-1).items():
        at = wanted[place]
        if not fill.column.is_categorical:  # The imputer saw parsed cells, and not their text.
            values = values_of(data.columns[at], fill.column.name)
            fill = fill._replace(spelling=Spelling.of(fill.column, cells[:, place], values))
        fills[at] = fill
    return fills


def _as_text(table: RawTable, columns: list[pa.Array], separator: str) -> bytes:
    names = list(table.names)
    if table.row_labels is not None and not table.is_typed:
        names[table.row_labels] = ""
    words = [["" if pd.isna(cell) else as_word(cell) for cell in c.to_pylist()] for c in columns]
    rows = [names] * table.has_header + list(map(list, zip(*words, strict=True)))
    if table.separator is None:  # What was text in a typed file must not become a formula.
        rows = [list(map(as_inert_text, row)) for row in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue().encode()
