"""``softforest recalibrate``."""

import click

from softforest_cli.errors import UserError
from softforest_cli.options import (
    ReadOptions,
    delivery_options,
    offset_options,
    reading_options,
    target_option,
    weight_option,
)
from softforest_cli.outputs import check_outputs


@click.command(short_help="Adapt a model to recent labelled rows.")
@click.argument("source", metavar="MODEL")
@click.argument("table")
@click.option("--output", "-o", metavar="FILE", required=True, help="The model file to write.")
@target_option
@weight_option
@offset_options
@delivery_options
@reading_options
def recalibrate(
    source: str,
    table: str,
    output: str,
    target: str | None,
    weight: str | None,
    onnx: str | None,
    onnx_dtype: str | None,
    register: str | None,
    options: ReadOptions,
    **named: str,
) -> None:
    """Adapt MODEL to TABLE: a few hundred labelled rows that it was not trained on.

    The splits stay. A regressor gets new intervals, and its predictions are shifted if they are
    clearly biased. A classifier gets new probabilities.

    \b
    Example:
      softforest recalibrate sales.softforest last_month.csv --output recent.softforest
    """  # noqa: D301
    check_outputs([output, onnx], [source, table])
    from prtree.table.reading.messages import counted
    from softforest.estimators.recalibration import RecalibratingEstimator
    from softforest_cli.delivery import Delivery
    from softforest_cli.models import open_estimator
    from softforest_cli.summary import describe_recalibration, entry
    from softforest_cli.tables.labelled import read_labelled

    delivery = Delivery(output, onnx, onnx_dtype, register)
    model = open_estimator(source).with_columns(**named)
    if not isinstance(model.predictor, RecalibratingEstimator):
        raise UserError(f"{source} is a single tree. Only an ensemble can be recalibrated.")
    rows = read_labelled(table, model, options, target)
    if rows.y is None:
        raise UserError(f"{table} has no target to recalibrate on. Name it with --target.")
    by_row = rows.as_in_fit(model, weight)
    changed = model.predictor.recalibrated(rows.X, rows.y, **by_row)
    saved = delivery.save(changed)
    lines = describe_recalibration(model.predictor, changed, rows.X, rows.y, **by_row)
    click.echo(
        "\n".join([entry("Table", f"{table}: {counted(len(rows.y), 'row')} used"), *lines, saved])
    )
    delivery.pass_on(changed, rows.X, {})
