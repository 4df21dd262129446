"""``softforest predict``."""

import sys
from typing import Any

import click

from softforest_cli.options import (
    ReadOptions,
    quantile_option,
    reading_options,
    threshold_option,
    times_option,
)
from softforest_cli.outputs import check_outputs


@click.command(short_help="Write a model's predictions for a table as CSV.")
@click.argument("source", metavar="MODEL")
@click.argument("table")
@click.option(
    "--id", "ids", metavar="COL", multiple=True, help="Copy a column to the output. Repeatable."
)
@click.option("--probabilities", is_flag=True, help="Add each class's probability.")
@click.option(
    "--interval",
    "coverage",
    metavar="COVERAGE",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="Add the ends of an interval, such as 0.9.",
)
@quantile_option
@times_option
@threshold_option
@click.option(
    "--reasons",
    metavar="N",
    type=click.IntRange(1),
    help="Add the N columns that move each row's prediction most.",
)
@click.option("--output", "-o", metavar="FILE", help="Write here, not to standard output.")
@click.option(
    "--blank-rows",
    type=click.Choice(["keep", "skip"]),
    help="What to do with a row of empty cells.",
)
@click.option("--verbatim", is_flag=True, help="Do not escape spreadsheet formulas such as =A1.")
@reading_options("without", "offset", "exposure")
def predict(
    source: str,
    table: str,
    output: str | None,
    threshold: float | None,
    options: ReadOptions,
    **asked: Any,
) -> None:
    """Predict each row of TABLE, in order, and write CSV to standard output.

    MODEL is a model file, an .onnx file or an MLflow URI. TABLE is a CSV, TSV, Parquet or xlsx
    file, or - for standard input.

    \b
    Example:
      softforest predict houses.softforest new.csv --id address > prices.csv
    """  # noqa: D301
    output = None if output == "-" else output
    check_outputs([output], [source, table])
    from softforest_cli.models import open_model
    from softforest_cli.predictions import Request, csv_blocks, refuse_lacking
    from softforest_cli.tables.scoring import open_features
    from softforest_export.atomic import write_atomically

    model, request = open_model(source, options.without).with_threshold(threshold), Request(**asked)
    refuse_lacking(model, request, source)
    with open_features(table, model, options) as reader:
        blocks = csv_blocks(model, reader, request)
        if output is not None:
            write_atomically(output, blocks)
            return
        for block in blocks:
            sys.stdout.buffer.write(block)
            sys.stdout.buffer.flush()
