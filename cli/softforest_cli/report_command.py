"""``softforest report``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from softforest_cli.options import (
    ReadOptions,
    offset_options,
    reading_options,
    target_option,
    weight_option,
    without_option,
)
from softforest_cli.outputs import check_outputs


@click.command(short_help="Describe a model in one HTML page.")
@click.argument("source", metavar="MODEL")
@click.argument("table", required=False)
@click.option("--output", "-o", metavar="FILE", required=True, help="The page to write.")
@target_option
@weight_option
@offset_options
@click.option("--title", help="By default the model's name.")
@click.option("--unit", help="The target's unit. By default the one written in the training file.")
@click.option("--by", metavar="COL", help="Also score each group of this column.")
@click.option("--compare", metavar="COL", help="Another model's predictions or probabilities.")
@without_option
@reading_options
def report(
    source: str,
    table: str | None,
    output: str,
    target: str | None,
    weight: str | None,
    title: str | None,
    unit: str | None,
    by: str | None,
    compare: str | None,
    without: Sequence[str],
    options: ReadOptions,
    **named: str,
) -> None:
    """Describe MODEL, a model file or an MLflow URI, in one self-contained HTML page.

    With TABLE the page also shows its missing values and, if it has the target, the errors.
    """
    asked: dict[str, Any] = {"by": by, "compare": compare}
    for flag, given in {"target": target, "weight": weight, **asked, **named}.items():
        if given is not None and table is None:
            raise click.UsageError(f"--{flag} needs a TABLE.")
    check_outputs([output], [source, table])
    from prtree.table.reading.dates import DURATION, TIME_OF_DAY
    from prtree.table.reading.messages import warn_of_input
    from softforest.report import render_report
    from softforest_cli.models import open_estimator
    from softforest_cli.tables.labelled import read_labelled
    from softforest_export.atomic import write_atomically

    model = open_estimator(source, without).with_columns(**named)
    if table is not None:
        rows = read_labelled(table, model, options, target)
        if rows.y is None:
            warn_of_input(f"{table} has no target, so there are no scores. Name it with --target.")
        asked = {flag: rows.column(name, flag) for flag, name in asked.items() if name is not None}
        asked |= {"X": rows.X, "y": rows.y, **rows.as_in_fit(model, weight)}
    name = Path(source).name if Path(source).exists() else source
    layout = model.inputs.layout
    if unit is None:
        unit = layout.target_notation.get("unit", "")
        unit = "seconds" if unit in (DURATION, TIME_OF_DAY) else unit
    page = render_report(
        model.predictor, title=title or name, target=layout.target, unit=unit, **asked
    )
    write_atomically(output, page.encode())
    click.echo(f"Wrote {output}")
