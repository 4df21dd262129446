"""``softforest study``: the paper's comparison with CART, on the user's tables."""

import json
from pathlib import Path
from typing import Any

import click

from softforest_cli.errors import UserError
from softforest_cli.options import ReadOptions, jobs_option, reading_options


@click.command()
@click.argument("tables", metavar="TABLE...", nargs=-1, required=True)
@click.option(
    "--output",
    metavar="DIR",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the results and the figures.",
)
@click.option(
    "--baseline",
    metavar="FILE.json",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help='The baseline\'s RMSE on each fold, as {"table": [...]}. Row i is in fold i mod N.',
)
@click.option(
    "--folds", "n_folds", metavar="N", type=click.IntRange(2), default=15, show_default=True
)
@jobs_option
@click.option("--seed", "random_state", metavar="N", type=click.IntRange(0), default=0)
@click.option("--figures/--no-figures", default=True, help="Figures need matplotlib.")
@click.option("--verbose/--quiet", default=True, help="Show a progress bar, or none.")
@reading_options("target", required="target")
def study(
    tables: tuple[str, ...], output: Path, baseline: Path | None, options: ReadOptions, **run: Any
) -> None:
    """Run the paper's study: 81 soft trees against CART.

    The baseline is scikit-learn's tree, pruned by 10-fold cross-validation. It has no surrogate
    splits, so it routes missing values differently from the paper's rpart.

    After Ctrl-C, the same command resumes.
    """
    from prtree.table.reading.messages import counted, quoted, warn_of_input
    from softforest.study import run_study
    from softforest_cli.tables.training import read_training_table

    errors = _read_baseline(baseline) if baseline else None
    data = {}
    for path in tables:
        name = Path(path).stem
        if name in data:
            raise UserError(f"Two tables are called {quoted(name)}. Rename one.")
        table = read_training_table(path, options, task="regression")
        if table.n_dropped:
            dropped = counted(table.n_dropped, "row")
            warn_of_input(f"{table.label}: left out {dropped} without a target.")
        data[name] = table.X, table.y
    try:
        result = run_study(data, output, baseline=errors, **run)
    except KeyboardInterrupt:
        click.echo("The finished fits are kept. Run the same command to resume.", err=True)
        raise
    click.echo(result.summary())
    against = baseline or "scikit-learn's pruned tree, which routes missing values unlike rpart"
    click.echo(f"\nBaseline: {against}.\nResults are in {output}.")


def _read_baseline(path: Path) -> Any:
    """Read ``{name: errors}``, or ``{"tables": {name: {"rpart": errors}}}``."""
    try:
        content = json.loads(path.read_bytes())
        if isinstance(content.get("tables"), dict):
            return {name: entry["rpart"] for name, entry in content["tables"].items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise UserError(
            f'{path} is not a baseline. Give JSON like {{"table": [RMSE of each fold]}}.'
        ) from None
    return content
