"""Predictions as CSV, one block of rows at a time."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from prtree.answers import (
    INCIDENCES,
    INTERVALS,
    PROBABILITIES,
    QUANTILES,
    REASONS,
    SURVIVAL_CURVES,
    Answer,
)
from prtree.explanation.result import display_value
from prtree.table.reading import UNSEEN
from prtree.table.reading.messages import collecting_warnings, quoted
from prtree.table.reading.words import as_word
from softforest_cli.errors import UserError
from softforest_cli.models import OpenModel
from softforest_cli.tables.scoring import FeatureReader

#: What a spreadsheet would run. A lone sign, or a number with a sign, is harmless.
_FORMULA = re.compile(r"\s*(?:=|[+\-@](?!$|[\d.,]+(?:[eE][+-]?\d+)?$))|[\t\r]")
#: What to suggest to a user who asks for an answer of another task.
_FLAGS = (
    (PROBABILITIES, "--probabilities"),
    (INTERVALS, "--interval 0.9"),
    (SURVIVAL_CURVES, "--at TIME"),
)


@dataclass(frozen=True)
class Request:
    """What to write beside the prediction, and how."""

    ids: Sequence[str] = ()
    probabilities: bool = False
    coverage: float | None = None
    quantiles: Sequence[float] = ()
    times: Sequence[float] = ()
    reasons: int | None = None
    blank_rows: str | None = None
    verbatim: bool = False


def refuse_lacking(model: OpenModel, request: Request, source: str) -> None:
    """Check that the model can give the results."""
    flags = (
        request.probabilities,
        request.coverage,
        request.quantiles,
        request.times,
        request.reasons,
    )
    for answer in compress((PROBABILITIES, INTERVALS, QUANTILES, SURVIVAL_CURVES, REASONS), flags):
        if answer not in model.answers:
            raise UserError(f"{source} {_why_lacking(model, answer)}")
    if request.reasons and not model.classification:
        task = model.predictor.model_.task
        if len(task.explained_names) > 1:
            raise UserError(
                f"{source} has several {task.output_noun}s, and --reasons needs one. Call explain."
            )


def _why_lacking(model: OpenModel, answer: Answer) -> str:
    declared = (*model.answers, *model.answers.lacking)
    if answer not in declared:
        tries = "".join(f" Try {flag}." for each, flag in _FLAGS if each in declared)
        return f"is a {model.answers.noun}, with no {answer.noun}.{tries}"
    if answer.needs == "trees":
        return f"is an ONNX graph, which gives no --{answer.noun}. Use the model file."
    if answer == SURVIVAL_CURVES:
        return "is a graph with no times. Use the model file, or export it with --at."
    return (
        "holds no held-out errors to make intervals from. Use the model file of a forest, or of a "
        "booster fitted without n_estimators or with --set cv=5, or a graph exported with "
        "--quantile."
    )


def csv_blocks(model: OpenModel, reader: FeatureReader, request: Request) -> Iterator[bytes]:
    """Yield the output as UTF-8. The header waits for the first block, which may be refused."""
    reader.also_read_offset(is_scored=False)
    table, names = reader.table, _result_names(model, request)
    carried = list(dict.fromkeys(table.position(name, "--id") for name in request.ids))
    for at in carried:
        if table.names[at] in names:
            raise UserError(
                f"{table.label}: --id {quoted(table.names[at])} is also the name of a result. "
                "Rename that column."
            )
    header = _as_csv([[name] for name in [table.names[at] for at in carried] + names], request)
    for block, X, offset, _ in reader.read(reader.blocks(request.blank_rows)):
        ids = (block.columns[at].to_pylist() for at in carried)
        columns = [["" if cell is None else as_word(cell) for cell in column] for column in ids]
        columns += _results(model, X, request, **offset).values()
        yield header + _as_csv(columns, request)
        header = b""
    yield header


def _result_names(model: OpenModel, request: Request) -> list[str]:
    """Ask about a row of missing values, since a table with no rows has a header too."""
    row = [pd.Series([np.nan if c.role == "feature" else 1.0]) for c in model.columns]
    offset = {"offset": 0} if model.needs_offset else {}
    with warnings.catch_warnings(action="ignore"):  # The row is ours, not the user's.
        return list(_results(model, model.frame(row), request, **offset))


def _results(model: OpenModel, X: Any, request: Request, **offset: Any) -> dict[str, list[Any]]:
    """Return the result columns by name, each of length rows."""
    results = _predictions(model, X, request, **offset)
    if request.reasons:
        results |= _reasons(model, X, results["prediction"], request.reasons)
    return results


def _reasons(model: OpenModel, X: Any, predicted: list[Any], count: int) -> dict[str, list[Any]]:
    """Return the columns with the largest Shapley values, each with its cell and that value."""
    effects, columns = model.predictor.explain(X).values, model.predictor.model_.schema.columns
    rows = np.arange(len(predicted))
    if effects.ndim == 3:  # Among several classes, the reasons are for the predicted one.
        effects = effects[rows, :, list(map(model.predictor.classes_.tolist().index, predicted))]

    with collecting_warnings():  # The explanation has given them.
        cells = model.reader.cells(X)  # Its own data has NaN for an unseen category.
    given = dict(zip(model.names, (column.array for _, column in X.items()), strict=True))

    def written(row: int, at: int) -> str:
        column, cell = columns[at], cells[row, at]
        if np.isnan(cell):
            return ""
        if column.is_categorical and cell == UNSEEN:
            return as_word(given[column.name][row])
        return as_word(bool(cell) if column.kind == "boolean" else display_value(column, cell))

    results = {}
    for rank, strongest in enumerate(np.argsort(-np.abs(effects), kind="stable").T[:count], 1):
        # A column that does nothing for a row is no reason.
        found = list(zip(rows.tolist(), strongest, effects[rows, strongest], strict=True))
        results[f"reason_{rank}"] = [columns[at].name if effect else "" for _, at, effect in found]
        results[f"value_{rank}"] = [written(row, at) if effect else "" for row, at, effect in found]
        results[f"effect_{rank}"] = effects[rows, strongest].tolist()
    return results


def _predictions(model: OpenModel, X: Any, request: Request, **offset: Any) -> dict[str, list[Any]]:
    if request.probabilities and (task := model.classification):
        shares = model.predictor.predict_proba(X, **offset)  # The labels need no second run.
        names = PROBABILITIES.column_names(task.classes.tolist())
        parts = {"prediction": task.labels(shares), **dict(zip(names, shares.T, strict=True))}
    else:
        parts = {"prediction": model.predictor.predict(X, **offset)}
    for answer, argument in ((INTERVALS, request.coverage), (QUANTILES, request.quantiles)):
        if argument:
            values = getattr(model.predictor, answer.name)(X, argument, **offset)
            names = answer.column_names(np.ravel(argument).tolist())
            parts |= zip(names, np.moveaxis(values, -1, 0), strict=True)
    if request.times:
        survival, *causes = model.predictor.predict_cumulative_incidence(X, request.times).swapaxes(
            0, 1
        )
        times = list(map(as_word, request.times))
        parts |= zip(SURVIVAL_CURVES.column_names(times), survival.T, strict=True)
        for cause, values in enumerate(causes if len(causes) > 1 else [], 1):
            names = INCIDENCES.column_names(f"{cause}_{time}" for time in times)
            parts |= zip(names, values.T, strict=True)
    if parts["prediction"].ndim == 1:
        return {name: values.tolist() for name, values in parts.items()}
    return {
        f"{name}_{target}": column.tolist()
        for name, values in parts.items()
        for target, column in enumerate(values.T, 1)
    }


def _as_csv(columns: list[list[Any]], request: Request) -> bytes:
    if not request.verbatim:
        columns = [list(map(as_inert_text, c)) if isinstance(c[0], str) else c for c in columns]
    # The writer quotes a bare carriage return only if it is part of the line end.
    has_return = any("\r" in cell for c in columns if isinstance(c[0], str) for cell in c)
    quoting: Any = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=quoting).writerows(zip(*columns, strict=True))
    return text.getvalue().encode()


def as_inert_text(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return "'" + cell if _FORMULA.match(cell) else cell
