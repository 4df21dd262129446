"""``check_input``: compare every column of a table with the training data."""

from typing import Any, TypedDict

import numpy as np

from prtree.checks.baseline import SLICE, Baseline
from prtree.checks.batch import Batch
from prtree.checks.diagnosis import diagnose, find_broken
from prtree.checks.evidence import MIN_ROWS, chance_distance, is_excess, sample_rows
from prtree.checks.finding import Finding, Status, describe_broken, ranges, shown
from prtree.checks.stability import stability_index
from prtree.jit.arrays import Booleans, Floats, Table
from prtree.table.column import UNSEEN
from prtree.table.listing import SHOWN_ROWS, Listing
from prtree.table.reading import MatchedTable
from prtree.table.reading.messages import counted, warn_of_input
from prtree.table.schema import Schema

#: What an ensemble's ``validated_on_`` can be.
RANDOM_ROWS, LATER_ROWS, GROUPS, GIVEN_ROWS = "random rows", "later rows", "groups", "given rows"
#: A shift in a distribution is worth a note from this distance, beyond what chance gives.
_MIN_SHIFT = 0.15
#: Or from this population stability index, beyond the second over the number of values.
_LARGE_PSI, _CHANCE_PSI = 0.25, 50
_MAX_FITTED_ROWS = 2048
_SHARES = {"gaps": "Missing", "unknown": "Unknown", "out_of_range": "Out of range"}
#: So many copies of one row are no retry. ``predict`` stays silent, as a load test sends them too.
_MIN_FROZEN_ROWS = 20


class ColumnCheck(TypedDict):
    """One row of ``check_input``. A share that does not apply to the column is NaN."""

    column: str
    gaps: float
    training_gaps: float
    unknown: float
    training_unknown: float
    out_of_range: float
    training_out_of_range: float
    psi: float
    status: Status
    problem: bool
    verdict: str


class ColumnChecks(Listing[ColumnCheck]):
    """What ``check_input`` returns."""

    def lines(self) -> list[list[str]]:
        """Put each share beside training's, in brackets. In a long table, problems come first."""
        rows: Any = self
        if len(rows) > SHOWN_ROWS:
            rows = sorted(rows, key=lambda row: (not row["problem"], row["status"] == "ok"))
        lines = [["Column", *_SHARES.values(), "PSI", "Status", "Verdict"]]
        for row in rows:
            shares = [_beside(row[key], row[f"training_{key}"]) for key in _SHARES]
            psi = "-" if np.isnan(row["psi"]) else f"{row['psi']:.2f}"
            lines.append([row["column"], *shares, psi, row["status"], row["verdict"]])
        return lines


def _beside(now: float, before: float) -> str:
    return "-" if np.isnan(now) else f"{now:.0%} ({before:.0%})"


def check_table(
    schema: Schema, X: Table, validated_on: str | None = None, time_column: str | None = None
) -> ColumnChecks:
    """Judge all of a table's rows. The last two arguments are an ensemble's fitted attributes."""
    table = schema.open(X)
    if not table.n_rows:
        raise ValueError("X has no rows, so there is nothing to check.")
    baselines = [Baseline(column) for column in schema.columns]
    cells = table.cells(0, table.n_rows)
    batch = Batch(baselines, cells, table)
    read = [at for at, baseline in enumerate(baselines) if baseline.is_read]
    findings = diagnose(batch.without_copies(), read)
    for at in set(read).difference(findings):
        column = schema.columns[at]
        if column.name == time_column and _is_later(batch, at):
            findings[at] = Finding("ok", "", "follows the training period, as the fit expected")
        elif column.kind == "datetime" and validated_on == RANDOM_ROWS and _is_later(batch, at):
            verdict = (
                f"is later than in training: it {ranges(column, batch.values(at))}. The model was "
                "validated on random folds, so its scores and intervals may be too optimistic. "
                f"Fit with time_column={column.name!r}, or recalibrate it on recent rows"
            )
            findings[at] = Finding("note", "", verdict)
    return ColumnChecks(_row(batch, at, findings.get(at)) for at in range(len(baselines)))


def _is_later(batch: Batch, at: int) -> bool:
    """Tell whether most values lie past training's last, which is half a slice past its levels."""
    *_, before, last = batch.baselines[at].column.quantiles
    return (batch.values(at) > last + (last - before) / 2).sum() > len(batch) / 2


def warn_of_broken_columns(schema: Schema, table: MatchedTable, cells: Floats, name: str) -> None:
    """Warn, as ``predict`` would, of a table that ``fit`` reads by an earlier one's columns."""
    baselines = [Baseline(column) for column in schema.columns]
    batch = Batch(baselines, cells[sample_rows(len(cells), _MAX_FITTED_ROWS)], table)
    read = [at for at, baseline in enumerate(baselines) if baseline.is_read]
    if broken := find_broken(batch, read):
        advice = "Check that both were prepared in the same way."
        if name == "X_val":
            advice += " A Pipeline does not transform X_val, unless its transform_input names it."
        found = describe_broken(schema.names, broken)
        warn_of_input(f"{name} is unlike the training rows. {found} {advice}")


def _row(batch: Batch, at: int, finding: Finding | None) -> ColumnCheck:
    baseline, values = batch.baselines[at], batch.values(at)
    column = baseline.column
    psi = stability_index(column, batch.cells[:, at]) if baseline.is_read else np.nan
    finding = finding or _remark(batch, at, psi)
    unknown = outside = (np.nan, np.nan)
    if baseline.is_read and column.is_categorical:
        unknown = _share(values == UNSEEN), baseline.unseen_share
    elif baseline.is_read:
        outside = _share(_outside(baseline, values)), SLICE
    return ColumnCheck(
        column=column.name,
        gaps=1 - len(values) / len(batch),
        training_gaps=float(column.gap_share),
        unknown=unknown[0],
        training_unknown=unknown[1],
        out_of_range=outside[0],
        training_out_of_range=outside[1],
        psi=psi,
        status=finding.status,
        problem=finding.status in ("broken", "degraded"),
        verdict=finding.verdict,
    )


def _share(flags: Booleans) -> float:
    return float(flags.mean()) if len(flags) else np.nan


def _outside(baseline: Baseline, values: Floats) -> Booleans:
    return (values < baseline.levels[0]) | (values > baseline.levels[-1])


def _remark(batch: Batch, at: int, psi: float) -> Finding:
    """Describe a column that has no problem."""
    baseline = batch.baselines[at]
    if not baseline.is_read:
        why = "the model excludes it" if baseline.column.ignored else "it was empty in training"
        return Finding("ok", "", f"is not read, as {why}")
    if at in batch.constants and len(batch) >= _MIN_FROZEN_ROWS and batch.is_frozen:
        return Finding("degraded", "stuck", "is constant, as all the numbers are: a frozen feed?")
    if difference := _difference(batch, at, psi):
        return Finding("note", "", difference)
    if len(batch) < MIN_ROWS:
        return Finding("ok", "", f"cannot be judged from {counted(len(batch), 'row')}")
    return Finding("ok", "", "is like training")


def _difference(batch: Batch, at: int, psi: float) -> str:
    """Say how a column differs from training in a way that may be intended."""
    baseline, values = batch.baselines[at], batch.values(at)
    column, n_gaps = baseline.column, len(batch) - len(values)
    emptiness = (
        f"is empty in {n_gaps:,} of {counted(len(batch), 'row')}, against "
        f"{column.gap_share:.0%} in training"
    )
    if not len(values) or is_excess(n_gaps, len(batch), max(column.gap_share, SLICE / 5)):
        return emptiness
    if at in batch.constants:
        return f"is {shown(column, values[0])} throughout: a fault, unless it was a row filter"
    is_shifted = batch.distance(at) >= _MIN_SHIFT + chance_distance(len(values))
    is_shifted |= psi >= max(_LARGE_PSI, _CHANCE_PSI / len(batch))
    if is_shifted and column.gap_share - n_gaps / len(batch) >= _MIN_SHIFT:
        return emptiness
    if not column.is_categorical:
        is_beyond = is_excess(int(_outside(baseline, values).sum()), len(values), 2 * SLICE)
        return ranges(column, values) if is_shifted or is_beyond else ""
    n_unseen = int((values == UNSEEN).sum())
    if n_unseen and (not column.rare_share or is_excess(n_unseen, len(values), column.rare_share)):
        return f"holds an unknown category in {counted(n_unseen, 'row')}"
    if not is_shifted:
        return ""
    shares = batch.frequencies(at)
    most = int(np.abs(shares - column.frequencies).argmax())
    now, before = shares[most], column.frequencies[most]
    return f"is {shown(column, most)} in {now:.0%} of its cells, against {before:.0%} in training"
