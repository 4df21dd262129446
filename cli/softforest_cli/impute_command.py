"""``softforest impute``."""

import click

from softforest_cli.options import KINDS, ReadOptions, reading_options, seed_option
from softforest_cli.outputs import check_outputs


@click.command(short_help="Fill in a table's missing values.")
@click.argument("table")
@click.option(
    "--output", "-o", metavar="FILE", required=True, help="The CSV or .parquet file to write."
)
@seed_option
@reading_options(*KINDS)
def impute(table: str, output: str, seed: int, options: ReadOptions) -> None:
    """Write a copy of TABLE with the best guess in each missing cell.

    TABLE is a CSV, TSV, Parquet or xlsx file, or - for standard input. Its other cells keep their
    values. A column given to --drop is copied, but neither read nor filled.

    \b
    Example:
      softforest impute patients.csv --output complete.csv
    """  # noqa: D301
    check_outputs([output], [table])
    from softforest_cli.tables.completing import write_completed

    counts = write_completed(table, output, options, seed)
    for name, count in counts.items():
        click.echo(f"{count:>9,}  {name}")
    click.echo(f"{sum(counts.values()):>9,}  cells filled in all, in {output}")
