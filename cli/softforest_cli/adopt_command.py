"""``softforest adopt``."""

from dataclasses import asdict
from pathlib import Path

import click

from softforest_cli.options import KINDS, ReadOptions, delivery_options, reading_options


@click.command(short_help="Make another library's model robust to missing values.")
@click.argument("source", metavar="MODEL")
@click.argument("table")
@click.option("--output", "-o", metavar="FILE", help="By default MODEL, ending in .softforest.")
@delivery_options
@reading_options("target", *KINDS)
def adopt(source: str, table: str, output: str | None, options: ReadOptions, **sent: str) -> None:
    """Adopt MODEL, which was trained on TABLE.

    MODEL is LightGBM's text file, or a JSON file of XGBoost or CatBoost. That library must be
    installed, since the copy is checked against it. A pickle is never opened.

    \b
    Example:
      softforest adopt model.txt houses.csv --output houses.softforest
    """  # noqa: D301
    output = str(Path(source).with_suffix(".softforest")) if output is None else output
    from prtree.table.reading.messages import counted
    from softforest_cli.delivery import Delivery
    from softforest_cli.models import LAYOUT_ATTRIBUTE
    from softforest_cli.originals import adopt_original, open_original
    from softforest_cli.summary import entry
    from softforest_cli.tables.adopted import read_adopted_table

    delivery = Delivery([source, table], output, **sent)
    original = open_original(source)
    X, layout = read_adopted_table(table, original, options)
    estimator = adopt_original(original, X)
    estimator.set_params(on_unreadable=options.on_unreadable or "error")
    setattr(estimator, LAYOUT_ATTRIBUTE, asdict(layout))
    saved = delivery.save(estimator)
    size = f"{counted(estimator.n_estimators_, 'tree')} on {counted(X.frame.shape[1], 'column')}"
    click.echo(entry("Original", f"{source} ({original.library}, {size})"))
    click.echo(entry("Checked", f"it predicts as the original on {counted(len(X.frame), 'row')}"))
    click.echo(saved)
    delivery.pass_on(estimator, X.frame, {})
