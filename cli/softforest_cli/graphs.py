"""Writing a checked ONNX graph. Importing this module checks that the extra is installed."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prtree import InputWarning
from prtree.base.extras import needs_extra
from prtree.table.reading.messages import counted
from softforest_cli.errors import UserError
from softforest_cli.models import LAYOUT_KEY, OpenModel
from softforest_cli.tables.scoring import frame_of
from softforest_cli.tables.values import as_moments
from softforest_export.atomic import write_atomically

with needs_extra("onnx"):
    from softforest_export.onnx import to_onnx

_PROBE_ROWS = 256
_MAX_CHECKED_ROWS = 20_000


def write_graph(
    model: OpenModel,
    path: str,
    dtype: str | None,
    X: pd.DataFrame | None,
    quantiles: Any = None,
    offset: bool = False,
) -> str:
    """Export a model, check the graph on ``X`` and on probe rows, and say what was written."""
    rows = probe_rows(model)
    if X is not None:
        given = X.sample(min(len(X), _MAX_CHECKED_ROWS), random_state=0).sort_index()
        # As objects, since the probes spell booleans as numbers.
        rows = pd.concat([given.astype(object), rows.astype(object)], ignore_index=True)
    offset = offset or bool(model.inputs.layout.offset)
    export = partial(to_onnx, model.predictor, check=rows, quantiles=quantiles, offset=offset)
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # The probes are ours.
        graph, dtype = _checked_graph(export, dtype, path)
    graph.metadata_props.add(key=LAYOUT_KEY, value=json.dumps(model.inputs.layout.as_data()))
    write_atomically(path, graph.SerializeToString())
    return f"{path} ({dtype}, checked against the model on {counted(len(rows), 'row')})"


def _checked_graph(export: Callable[..., Any], dtype: str | None, path: str) -> tuple[Any, str]:
    try:
        return export(dtype=dtype or "float32"), dtype or "float32"
    except ValueError as error:
        if dtype is not None:
            cause = str(error).replace("dtype=np.float64", "--onnx-dtype float64")
            raise UserError(f"{path} was not written. {cause}") from error
    exact = _checked_graph(export, "float64", path)
    warnings.warn(f"float32 is too coarse for this model, so {path} uses float64.", stacklevel=1)
    return exact


def probe_rows(model: OpenModel) -> pd.DataFrame:
    """Draw rows from the training quantiles and categories, from complete to all missing."""
    rng = np.random.default_rng(0)
    gap_share = np.linspace(0, 1, _PROBE_ROWS) ** 2
    columns = []
    for column in model.predictor.model_.schema.columns:
        if column.ignored:
            continue
        known = column.categories if column.is_categorical else column.quantiles
        choices = np.array(
            known if len(known) else [np.nan], object if column.kind == "text" else float
        )
        values = rng.choice(choices, _PROBE_ROWS)
        values[rng.random(_PROBE_ROWS) < gap_share] = np.nan
        columns.append(as_moments(values) if column.kind == "datetime" else values)
    return frame_of(columns, model.inputs)
