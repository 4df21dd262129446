"""``softforest check``."""

import json
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import click

from softforest_cli.options import ReadOptions, reading_options

#: The exit status for a table with a problem. 1 is for a failure, and 2 for a wrong flag.
_PROBLEM = 3


@click.command(short_help="Compare a table with a model's training data.")
@click.argument("source", metavar="MODEL")
@click.argument("table")
@click.option("--json", "as_json", is_flag=True, help="Write JSON, for another program.")
@reading_options("without", "offset", "exposure")
def check(source: str, table: str, as_json: bool, options: ReadOptions) -> None:
    """Compare each column of TABLE with the training data of MODEL, a model file or MLflow URI.

    The exit status is 3 if a column is broken or degraded, and 1 if TABLE cannot be read.

    \b
    Example:
      softforest check houses.softforest new.csv && softforest predict houses.softforest new.csv
    """  # noqa: D301
    from softforest_cli.models import open_estimator
    from softforest_cli.tables.scoring import open_features

    model = open_estimator(source, options.without)
    with open_features(table, model, options) as reader:
        X = reader.read_all().X
    rows = model.predictor.check_input(X)
    click.echo(_as_json(rows) if as_json else _as_text(rows, len(X)))
    if any(row["problem"] for row in rows):
        sys.exit(_PROBLEM)


def _as_json(rows: Sequence[Mapping[str, Any]]) -> str:
    without_nan = [{key: v if v == v else None for key, v in row.items()} for row in rows]
    return json.dumps(without_nan, indent=2)


def _as_text(rows: Any, n_rows: int) -> str:
    from prtree.table.listing import as_text
    from prtree.table.reading.messages import counted, listed

    problems = [row["column"] for row in rows if row["problem"]]
    found = f"{counted(len(problems), 'problem')}: {listed(problems)}" if problems else "no problem"
    footer = f"Training's shares are in brackets. In {counted(n_rows, 'row')}, {found}."
    return f"{as_text(rows.lines())}\n{footer}"
