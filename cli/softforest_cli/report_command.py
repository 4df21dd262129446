"""``softforest report``."""

from pathlib import Path

import click

from softforest_cli.options import ReadOptions, reading_options, times_option
from softforest_cli.outputs import check_outputs

_COLUMN_FLAGS = ("target", "weight", "offset", "exposure", "event", "entry", "by", "compare")


@click.command(short_help="Describe a model in one HTML page.")
@click.argument("source", metavar="MODEL")
@click.argument("table", required=False)
@click.option("--output", "-o", metavar="FILE", required=True, help="The page to write.")
@click.option("--title", help="By default the model's name.")
@click.option("--unit", help="The target's unit. By default the one written in the training file.")
@times_option
@reading_options("without", *_COLUMN_FLAGS)
def report(
    source: str,
    table: str | None,
    output: str,
    title: str | None,
    unit: str | None,
    times: tuple[float, ...],
    options: ReadOptions,
) -> None:
    """Describe MODEL, a model file or an MLflow URI, in one self-contained HTML page.

    With TABLE the page also shows its missing values and, if it has the target, the errors.
    """
    for flag in _COLUMN_FLAGS:
        if getattr(options, flag) and table is None:
            raise click.UsageError(f"--{flag} needs a TABLE.")
    check_outputs([output], [source, table])
    from prtree.table.reading.dates import DURATION, TIME_OF_DAY
    from prtree.table.reading.messages import warn_of_input
    from softforest.report import render_report
    from softforest_cli.models import open_estimator
    from softforest_cli.tables.labelled import read_labelled
    from softforest_export.atomic import write_atomically

    model = open_estimator(source, options.without)
    X, y, by_row = (None, None, {}) if table is None else read_labelled(table, model, options)
    if table is not None and y is None:
        warn_of_input(f"{table} has no target, so there are no scores. Name it with --target.")
    title = title or (Path(source).name if Path(source).exists() else source)
    if unit is None:
        unit = model.layout.target_notation.get("unit", "")
        unit = "seconds" if unit in (DURATION, TIME_OF_DAY) else unit
    page = render_report(
        model.predictor,
        X,
        y,
        title,
        target=model.layout.event or model.layout.target,
        unit=unit,
        times=times or None,
        **by_row,
    )
    write_atomically(output, page.encode())
    click.echo(f"Wrote {output}")
