"""``softforest fit``."""

import sys
from collections.abc import Sequence
from dataclasses import asdict

import click

from softforest_cli.options import (
    FACTS,
    KINDS,
    ReadOptions,
    delivery_options,
    reading_options,
    seed_option,
)


@click.command(short_help="Train a model on a table.")
@click.argument("table")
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
@seed_option
@delivery_options
@reading_options("target", *KINDS, *FACTS, required="target")
def fit(
    table: str,
    kind: str,
    task: str | None,
    settings: Sequence[str],
    seed: int,
    options: ReadOptions,
    **sent: str,
) -> None:
    """Train a model on TABLE, a CSV, TSV, Parquet or xlsx file, or - for standard input.

    \b
    Example:
      softforest fit houses.csv --target price --output houses.softforest
    """  # noqa: D301
    from softforest_cli.delivery import Delivery
    from softforest_cli.estimators import build_estimator
    from softforest_cli.held_out import fit_rows, held_out_score
    from softforest_cli.models import LAYOUT_ATTRIBUTE
    from softforest_cli.summary import describe_score, describe_table
    from softforest_cli.tables.training import read_training_table

    delivery, data = Delivery([table], **sent), read_training_table(table, options, task)
    estimator = build_estimator(kind, data, settings, seed, options)
    if sys.stderr.isatty():
        click.echo(f"Fitting a {type(estimator).__name__} on {len(data.y):,} rows", err=True)
    quiet = {key: value for key, value in estimator.get_params().items() if key == "verbose"}
    if quiet and sys.stderr.isatty():
        estimator.set_params(verbose=1)
    fit_rows(estimator, data)
    estimator.set_params(**quiet)  # The saved model does not depend on the terminal.
    setattr(estimator, LAYOUT_ATTRIBUTE, asdict(data.layout))
    saved = delivery.save(estimator)
    score = held_out_score(estimator, data)
    click.echo("\n".join([*describe_table(data, estimator), *describe_score(score), saved]))
    delivery.pass_on(estimator, data.X, score.metrics if score else {})
