"""What ``check_input`` finds in a table."""

from typing import Any

from prtree.jit.arrays import Table
from prtree.table.reading.messages import counted
from softforest.report.markup import Html, element, note, section, table

_HEADING = "Checks on the table"
_WORST_FIRST = "broken", "degraded", "note"


def findings_section(estimator: Any, X: Table) -> Html:
    """Return the columns that differ from training, or nothing without a table."""
    if X is None:
        return Html()
    checked = estimator.check_input(X)
    rows = [
        [row["column"], status, row["verdict"]]
        for status in _WORST_FIRST
        for row in checked
        if row["status"] == status
    ]
    summary = element("p", "Compared with training, no column has a problem.")
    if n_problems := sum(row["problem"] for row in checked):
        alarm = f"Problems in {counted(n_problems, 'column')}"
        summary = element("p", f"{alarm}: predictions on this table may be wrong.", kind="alarm")
    if not rows:
        return section(_HEADING, summary)
    key = note(
        "A broken column is wrong in most rows, and a degraded one in a tenth or more. A note is "
        "a difference from training that may be intended."
    )
    return section(_HEADING, summary, table(["Checked", "Status", "Finding"], rows, 3), key)
