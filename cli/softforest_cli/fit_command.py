"""``softforest fit``."""

import sys
from collections.abc import Sequence
from typing import Any

import click

from softforest_cli.options import ReadOptions, columns_option, delivery_options, reading_options
from softforest_cli.outputs import check_outputs


@click.command(short_help="Train a model on a table.")
@click.argument("table")
@click.option(
    "--target", "-t", metavar="COL", required=True, help="The column to predict: name or number."
)
@click.option("--output", "-o", metavar="MODEL", required=True, help="The model file to write.")
@click.option(
    "--model",
    "kind",
    type=click.Choice(["boost", "forest", "tree"]),
    default="boost",
    show_default=True,
    help="What to train.",
)
@click.option(
    "--task",
    type=click.Choice(["regression", "classification"]),
    help="By default the target decides.",
)
@click.option(
    "--set", "settings", metavar="NAME=VALUE", multiple=True, help="Set a parameter. Repeatable."
)
@click.option(
    "--seed",
    metavar="N",
    type=click.IntRange(0, 2**32 - 1),
    default=0,
    help="The same seed gives the same model.",
)
@delivery_options
@columns_option("--drop", "Leave a column out.")
@columns_option("--text", "Read a column as categories.")
@columns_option("--number", "Read a column as numbers.")
@click.option("--weight", metavar="COL", help="The rows' weights.")
@click.option("--group", metavar="COL", help="Hold out whole groups, such as patients.")
@click.option("--time", metavar="COL", help="Hold out the latest rows, by these dates or numbers.")
@click.option("--offset", metavar="COL", help="Added to the raw prediction, such as log exposure.")
@click.option("--exposure", metavar="COL", help="Multiplies the prediction, under a log link.")
@reading_options
def fit(
    table: str,
    target: str,
    output: str,
    kind: str,
    task: str | None,
    settings: Sequence[str],
    seed: int,
    onnx: str | None,
    onnx_dtype: str | None,
    register: str | None,
    options: ReadOptions,
    **roles: Any,
) -> None:
    """Train a model on TABLE, a CSV, TSV, Parquet or xlsx file, or - for standard input.

    \b
    Example:
      softforest fit houses.csv --target price --output houses.softforest
    """  # noqa: D301
    check_outputs([output, onnx], [table])
    from softforest_cli.tables.training import Roles, read_training_table

    data = read_training_table(table, target, options, task, Roles(**roles))
    from softforest_cli.delivery import Delivery
    from softforest_cli.estimators import build_estimator

    estimator = build_estimator(kind, data, settings, seed, options)
    delivery = Delivery(output, onnx, onnx_dtype, register)
    delivery.pass_on(estimator, data.X, _fit_and_save(estimator, data, delivery))


def _fit_and_save(estimator: Any, data: Any, delivery: Any) -> dict[str, float]:
    """Fit on all rows, write the model file, print the summary, and return the scores."""
    from softforest_cli.held_out import fit_rows, held_out_score
    from softforest_cli.models import LAYOUT_ATTRIBUTE
    from softforest_cli.summary import describe_score, describe_table

    if sys.stderr.isatty():
        click.echo(f"Fitting a {type(estimator).__name__} on {len(data.y):,} rows", err=True)
    quiet = {key: value for key, value in estimator.get_params().items() if key == "verbose"}
    if quiet and sys.stderr.isatty():
        estimator.set_params(verbose=1)
    fit_rows(estimator, data)
    estimator.set_params(**quiet)  # The saved model does not depend on the terminal.
    setattr(estimator, LAYOUT_ATTRIBUTE, data.layout.as_data())
    saved = delivery.save(estimator)
    score = held_out_score(estimator, data)
    click.echo("\n".join([*describe_table(data, estimator), *describe_score(score), saved]))
    if score is None:
        return {}
    name = score.name.lower().replace(" ", "_")
    others = {f"held_out_{key}": value for key, value in score.others.items()}
    return {f"held_out_{name}": score.loss, f"baseline_{name}": score.baseline, **others}
