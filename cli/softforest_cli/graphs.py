"""Writing a checked ONNX graph. Importing this module checks that the extra is installed."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd

from prtree.base.extras import needs_extra
from prtree.table.reading.messages import collecting_warnings
from softforest_cli.errors import UserError
from softforest_cli.models import LAYOUT_KEY, OpenModel
from softforest_export.atomic import write_atomically

with needs_extra("onnx"):
    from softforest_export.onnx.check import N_PROBES
    from softforest_export.onnx.export import checked_graph

_MAX_CHECKED_ROWS = 20_000


def write_graph(
    model: OpenModel, path: str, dtype: str | None, X: pd.DataFrame | None, **added: object
) -> str:
    """Export a model, check the graph on ``X`` and on probe rows, and say what was written."""
    cells = np.empty((0, len(model.reader.columns)))
    if X is not None:
        given = X.sample(min(len(X), _MAX_CHECKED_ROWS), random_state=0).sort_index()
        with collecting_warnings():  # Reading the file has reported them.
            cells = model.reader.cells(given)
    offset = bool(added.get("offset") or model.layout.offset)
    options = {name: added.get(name) or None for name in ("quantiles", "times")}
    try:
        graph, dtype = checked_graph(model.predictor, cells, dtype, offset=offset, **options)
    except ValueError as error:
        cause = str(error).replace("dtype=np.float64", "--onnx-dtype float64")
        raise UserError(f"{path} was not written. {cause}") from error
    graph.metadata_props.add(key=LAYOUT_KEY, value=json.dumps(asdict(model.layout)))
    write_atomically(path, graph.SerializeToString())
    return f"{path} ({dtype}, checked against the model on {len(cells) + N_PROBES:,} rows)"
