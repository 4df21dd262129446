"""``softforest recalibrate``."""

import click

from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions, onnx_dtype_option, reading_options
from softforest_cli.outputs import check_outputs


@click.command(short_help="Adapt a model to recent labelled rows.")
@click.argument("source", metavar="MODEL")
@click.argument("table")
@click.option("--output", "-o", metavar="FILE", required=True, help="The model file to write.")
@click.option("--target", "-t", metavar="COL", help="TABLE's target, if not named as in training.")
@click.option("--onnx", metavar="FILE", help="Also write a checked ONNX graph.")
@onnx_dtype_option
@click.option("--register", metavar="NAME", help="Also register the model in MLflow.")
@reading_options
def recalibrate(
    source: str,
    table: str,
    output: str,
    target: str | None,
    onnx: str | None,
    onnx_dtype: str | None,
    register: str | None,
    options: ReadOptions,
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
    from softforest_cli.tables.row_facts import read_fact

    delivery, model = Delivery(output, onnx, onnx_dtype, register), open_estimator(source)
    if not isinstance(model.predictor, RecalibratingEstimator):
        raise UserError(f"{source} is a single tree. Only an ensemble can be recalibrated.")
    task = model.predictor.model_.task
    X, y, cells_of = read_labelled(table, model.inputs, options, target, task)
    if y is None:
        raise UserError(f"{table} has no target to recalibrate on. Name it with --target.")
    name = model.inputs.layout.offset
    offset = read_fact("offset", cells_of(name, "--offset"), options).to_numpy() if name else None
    changed = model.predictor.recalibrated(X, y, offset=offset)
    saved = delivery.save(changed)
    click.echo(entry("Table", f"{table}: {counted(len(y), 'row')} used"))
    click.echo("\n".join([*describe_recalibration(model.predictor, changed, X, y, offset), saved]))
    delivery.pass_on(changed, X, {})
