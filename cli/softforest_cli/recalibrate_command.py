"""``softforest recalibrate``."""

import click

from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions, delivery_options, reading_options


@click.command(short_help="Adapt a model to recent labelled rows.")
@click.argument("source", metavar="MODEL")
@click.argument("table")
@click.option("--output", "-o", metavar="FILE", required=True, help="The model file to write.")
@delivery_options
@reading_options("target", "weight", "offset", "exposure")
def recalibrate(source: str, table: str, options: ReadOptions, **sent: str) -> None:
    """Adapt MODEL to TABLE: a few hundred labelled rows that it was not trained on.

    The splits stay. A regressor gets new intervals, and its predictions are shifted if they are
    clearly biased. A classifier gets new probabilities.

    \b
    Example:
      softforest recalibrate sales.softforest last_month.csv --output recent.softforest
    """  # noqa: D301
    from prtree.table.reading.messages import counted
    from softforest.estimators.recalibration import RecalibratingEstimator
    from softforest_cli.delivery import Delivery
    from softforest_cli.models import open_estimator
    from softforest_cli.summary import describe_recalibration, entry
    from softforest_cli.tables.labelled import read_labelled

    delivery, model = Delivery([source, table], **sent), open_estimator(source)
    if not isinstance(model.predictor, RecalibratingEstimator):
        raise UserError(f"{source} is a single tree. Only an ensemble can be recalibrated.")
    X, y, by_row = read_labelled(table, model, options)
    if y is None:
        raise UserError(f"{table} has no target to recalibrate on. Name it with --target.")
    changed = model.predictor.recalibrated(X, y, **by_row)
    saved = delivery.save(changed)
    click.echo(entry("Table", f"{table}: {counted(len(y), 'row')} used"))
    click.echo("\n".join([*describe_recalibration(model.predictor, changed, X, y, by_row), saved]))
    delivery.pass_on(changed, X, {})
