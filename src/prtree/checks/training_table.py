"""Warnings about a training table, such as an ID, a leak, or a code for a missing value."""

import datetime as dt
from collections.abc import Iterator, Sequence

import numpy as np

from prtree.checks.baseline import ID_WORDS, last_word
from prtree.checks.evidence import MIN_SURPRISE, sample_rows
from prtree.checks.gap_codes import find_gap_codes, looks_like_code, spelled
from prtree.checks.leaks import find_leaks
from prtree.jit.arrays import Floats, Integers
from prtree.table.column import Column
from prtree.table.parsing import format_of_digits
from prtree.table.reading.dates import EPOCH
from prtree.table.reading.messages import listed, quoted, warn_of_input
from prtree.table.reading.words import tidy
from prtree.table.schema import Schema

_MIN_ROWS = 30
#: So many columns with the same problem are described, and the rest only named.
_MAX_DESCRIBED = 4
#: An ID is all different in so many rows, or else has so many values and this share different.
_MIN_ID_ROWS, _MIN_ID_VALUES, _MIN_DISTINCT = 10, 20, 0.7
_FIRST_LOOK_ROWS = 64
_DROP = "drop it from X (--drop in the command)"


def warn_of_training_table(
    schema: Schema,
    cells: Floats,  # (rows, columns)
    targets: Floats,  # (rows, any) those that are numbers
    class_index: Integers | None,  # (rows,) a class, or a kind of event
    n_rows: int,  # of the whole table, which the schema describes
) -> None:
    """Give one ``InputWarning`` with every problem, if there is any."""
    if len(cells) < _MIN_ROWS:
        return
    problems = misread_columns(schema, cells)
    if class_index is None:
        problems += target_gap_codes(targets)
    if len(schema.columns) > 1:  # A model of one column is a curve, which is meant to fit.
        identifiers = dict(find_identifiers(schema, cells, n_rows))
        leaks = [schema.names[at] for at in find_leaks(schema, cells, targets, class_index)]
        problems += _shortened(identifiers) + _shortened(
            {name: _describe_leak(name, name in identifiers) for name in leaks}
        )
    if problems:
        warn_of_input(" ".join(problems))


def misread_columns(schema: Schema, cells: Floats) -> list[str]:
    """Describe the numbers (rows, columns) that seem to be codes for a missing value, or dates."""
    if len(cells) < _MIN_ROWS:
        return []
    return _shortened(dict(_gap_codes(schema, cells))) + _shortened(dict(_dates_in_digits(schema)))


def warn_of_labels(labels: Sequence[str]) -> None:
    """Warn of classes whose labels differ only in case or in stray spaces."""
    alike: dict[str, list[str]] = {}
    for label in labels:
        alike.setdefault(" ".join(tidy(label).split()).casefold(), []).append(label)
    if twins := [label for group in alike.values() if len(group) > 1 for label in group]:
        warn_of_input(
            f"y has labels that differ only in case or spaces, and each is a class of its own: "
            f"{listed(twins)}. If they mean the same, use y.str.strip().str.lower()."
        )


def _shortened(problems: dict[str, str]) -> list[str]:
    rest = list(problems)[_MAX_DESCRIBED:]
    described = list(problems.values())[:_MAX_DESCRIBED]
    return described + [f"The same goes for {listed(rest)}."] * bool(rest)


def _describe_leak(name: str, is_identifier: bool) -> str:
    found = f"Column {quoted(name)} alone gives the target away (target leakage)"
    if is_identifier:
        return f"{found}, as the rows are in the target's order."
    return f"{found}. If it is not known until the target is, {_DROP}."


def looks_like_id(n_distinct: int, n_present: int) -> bool:
    """Tell whether a column's values repeat too little to learn from."""
    if n_distinct == n_present:
        return n_present >= _MIN_ID_ROWS
    return n_distinct >= max(_MIN_DISTINCT * n_present, _MIN_ID_VALUES)


def find_identifiers(schema: Schema, cells: Floats, n_rows: int) -> Iterator[tuple[str, str]]:
    """Yield the name of each column that looks like an ID, with a warning of it."""
    some = np.sort(cells[sample_rows(len(cells), _FIRST_LOOK_ROWS)], axis=0)
    may_be_ids = ~(some % 1 > 0).any(axis=0) & ((some[1:] == some[:-1]).sum(axis=0) <= 1)
    for at, column in enumerate(schema.columns):
        named = f"Column {quoted(column.name)}"
        if column.is_categorical:
            n_present, n_values = round(n_rows * (1 - column.gap_share)), len(column.categories)
            if column.rare_share:  # Each row of the pooled text counts as a value of its own.
                n_values += round(n_present * column.frequencies[int(column.rare_cell)]) - 1
            if looks_like_id(n_values, n_present):
                found = "is different in most rows, like an ID"
                yield column.name, f"{named} {found}. As new rows will differ, {_DROP}."
        elif may_be_ids[at] and (found := _as_numeric_id(column, cells[:, at])):
            yield column.name, f"{named} {found}. Unless it measures time, {_DROP}."


def _as_numeric_id(column: Column, cells: Floats) -> str:
    """Say what makes a column (rows,) of whole numbers an ID, if it is one."""
    if column.kind == "datetime":
        return ""
    if (np.diff(cells) == 1).all():
        return "counts the rows"
    cells = cells[cells == cells]
    values = np.unique(cells)
    if not looks_like_id(len(values), len(cells)):
        return ""
    # Measurements this dense would repeat by chance, as in the birthday problem.
    expected_repeats = len(values) / (2 * np.diff(values).mean())
    n_repeats = len(cells) - len(values)
    if expected_repeats >= MIN_SURPRISE + 10 * n_repeats or last_word(column.name) in ID_WORDS:
        return "is a different whole number in most rows, like a row number or an ID"
    return ""


def _gap_codes(schema: Schema, cells: Floats) -> Iterator[tuple[str, str]]:
    ends = np.stack([np.fmin.reduce(cells), np.fmax.reduce(cells)], axis=1).tolist()
    for at, column in enumerate(schema.columns):
        is_candidate = column.kind == "number" and any(map(looks_like_code, ends[at]))
        are_dates = column.kind == "datetime"
        if (is_candidate or are_dates) and (codes := find_gap_codes(cells[:, at], are_dates)):
            words = list(map(_spelled_date if are_dates else spelled, codes))
            flags = " ".join(f"--gap {word}" for word in words)
            argument = f"missing_values={{{column.name!r}: [{', '.join(words)}]}}"
            fix = f"pass {argument} ({flags} in the command)"
            yield column.name, _describe_codes(f"Column {quoted(column.name)}", words, codes, fix)


def _spelled_date(seconds: float) -> str:
    """Write a date as ``missing_values`` takes it: in quotes, or as seconds if it has no year."""
    try:
        moment = EPOCH + dt.timedelta(seconds=seconds)
    except OverflowError:
        return spelled(seconds)
    return repr(moment.replace(tzinfo=None).isoformat().removesuffix("T00:00:00"))


def _dates_in_digits(schema: Schema) -> Iterator[tuple[str, str]]:
    for column in schema.columns:
        is_candidate = column.kind == "number" and column.quantiles.max(initial=0) >= 1e4
        if is_candidate and (form := format_of_digits(set(map(spelled, column.quantiles)))):
            found = "holds numbers that spell dates, but a number has no calendar"
            fix = f"Convert it with pd.to_datetime and format={form!r}"
            yield column.name, f"Column {quoted(column.name)} {found}. {fix}."


def target_gap_codes(targets: Floats) -> list[str]:
    """Describe each of the targets (rows, outputs) that seems to hold a missing-value code."""
    problems = {}
    for at, target in enumerate(targets.T):
        is_candidate = looks_like_code(target.min()) or looks_like_code(target.max())
        if is_candidate and (codes := find_gap_codes(target)):
            subject = "The target" if targets.shape[1] == 1 else f"Target {at}"
            problems[subject] = _describe_codes(
                subject, list(map(spelled, codes)), codes, "drop those rows"
            )
    return _shortened(problems)


def _describe_codes(subject: str, words: list[str], codes: dict[float, int], fix: str) -> str:
    return (
        f"{subject} holds {' or '.join(words)} in {sum(codes.values()):,} rows, "
        f"apart from all its other values. If that is a code for a missing value, {fix}."
    )
