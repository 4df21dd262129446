"""``softforest export``."""

import click

from softforest_cli.options import (
    ReadOptions,
    onnx_dtype_option,
    quantile_option,
    reading_options,
    threshold_option,
    times_option,
)
from softforest_cli.outputs import check_outputs


@click.command(short_help="Write a model as a checked ONNX graph.")
@click.argument("source", metavar="MODEL")
@click.argument("table", required=False)
@click.option("--onnx", metavar="FILE", required=True, help="The graph to write.")
@onnx_dtype_option
@quantile_option
@times_option
@click.option("--offset", is_flag=True, help="Give the graph an input for an offset.")
@threshold_option
@reading_options("without")
def export(
    source: str,
    table: str | None,
    onnx: str,
    onnx_dtype: str | None,
    threshold: float | None,
    options: ReadOptions,
    **added: object,
) -> None:
    """Write MODEL, a model file or an MLflow URI, as an ONNX graph.

    The graph is first compared with the model, on random rows like those of training, with missing
    and rare values, and on TABLE if there is one. If the two differ, nothing is written.
    """
    check_outputs([onnx], [source, table])
    from softforest_cli.graphs import write_graph
    from softforest_cli.models import open_estimator
    from softforest_cli.tables.scoring import open_features

    model, X = open_estimator(source, options.without).with_threshold(threshold), None
    if table is not None:
        with open_features(table, model, options) as reader:
            X = reader.read_all().X
    click.echo(f"Wrote {write_graph(model, onnx, onnx_dtype, X, **added)}")
