"""What ``check_input`` finds in a table."""

import re
from collections.abc import Mapping

from sklearn.utils import _safe_indexing

from prtree.base.estimator import ModelEstimator
from prtree.jit.arrays import Integers, Table
from prtree.table.column import Column
from prtree.table.rare import MIN_ROWS
from prtree.table.reading import MatchedTable
from prtree.table.reading.messages import counted, quoted
from prtree.table.reading.source import without_index
from prtree.table.reading.words import as_word
from prtree.table.summaries import word_counts
from softforest.plots.rows import Rows
from softforest.report.markup import Html, element, note, section, table

_HEADING = "Checks on the table"
_WORST_FIRST = "broken", "degraded", "note"


def findings_section(estimator: ModelEstimator, X: Table, rows: Rows) -> Html:
    """Return the columns that differ from training.

    Training's columns were described without weights, so each row counts once here too.
    """
    schema = rows.model.schema
    if len(rows) < schema.open(X).n_rows:
        X = _take(without_index(X, schema.names), rows.position)
    checked, source = estimator.check_input(X), schema.open(X)
    lines = [
        [row["column"], status, _without_rare_values(row["verdict"], column, source, position)]
        for status in _WORST_FIRST
        for row, column, position in zip(checked, schema.columns, source.positions, strict=True)
        if row["status"] == status
    ]
    summary = element("p", "Compared with training, no column has a problem.")
    if n_problems := sum(row["problem"] for row in checked):
        alarm = f"Problems in {counted(n_problems, 'column')}"
        summary = element("p", f"{alarm}: predictions on this table may be wrong.", kind="alarm")
    if not lines:
        return section(_HEADING, summary)
    key = note(
        "A broken column is wrong in most rows, and a degraded one in a tenth or more. A note is "
        "a difference from training that may be intended. Each row counts once, at any weight."
    )
    return section(_HEADING, summary, table(["Checked", "Status", "Finding"], lines, 3), key)


def _take(X: Table, positions: Integers) -> Table:
    """Return some rows (chosen,) of a table, as a table of the same type."""
    if isinstance(X, Mapping):
        return {name: _safe_indexing(column, positions) for name, column in X.items()}
    return _safe_indexing(X, positions)


def _without_rare_values(
    verdict: str, column: Column, source: MatchedTable, position: int | None
) -> str:
    """Take out of a verdict the values that it quotes from few rows, unless the model has them."""
    if position is None or not column.is_categorical:
        return verdict
    counts = word_counts(source.column(position, 0, source.n_rows).as_text(column.name))
    for word in counts.keys() - set(map(as_word, column.categories)):
        if counts[word] < MIN_ROWS:
            verdict = verdict.replace(quoted(word), "a rare value")
    return re.sub("a rare value(, a rare value)+", "rare values", verdict)
