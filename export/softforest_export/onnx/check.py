"""Running a graph beside its model."""

import numpy as np
import onnx

from prtree.arrays import Floats, Table
from prtree.membership import membership
from prtree.model import Model
from softforest_export.onnx_table import OnnxModel

_RELATIVE_TOLERANCE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-8}
#: Ψ* is compared on at most this many values, which keeps a check's memory small.
_MOST_SHARES = 1 << 22


def tolerance(model: Model, expected: Floats, dtype: np.dtype) -> Floats:
    """Return how far a graph may stray from the predictions ``expected`` (rows, outputs)."""
    scale = np.ones(1)
    if model.classes is None:
        spread = np.abs(model.trees.gamma - model.trees.gamma.mean(axis=0)).max(axis=0, initial=0)
        scale = np.maximum(model.target_scale, spread if model.link.name == "identity" else 0)
    with np.errstate(over="ignore", invalid="ignore"):
        return _RELATIVE_TOLERANCE[dtype] * scale + 2 * np.spacing(np.abs(expected).astype(dtype))


def check_graph(proto: onnx.ModelProto, model: Model, X: Table, dtype: np.dtype) -> None:
    """Raise with the worst row if ONNX Runtime and the model disagree on ``X``."""
    cells = model.schema.cells(X)
    runner = OnnxModel(proto.SerializeToString())
    has_leaves = any(output.name == "membership" for output in proto.graph.output)
    name = "variable" if model.classes is None else "probabilities"
    step = max(_MOST_SHARES // (model.trees.n_leaves if has_leaves else model.schema.n_features), 1)
    worst, message = 1.0, None
    for start in range(0, len(cells), step):
        part = cells[start : start + step]
        results = runner.run(_table_of(model, part))
        expected = {name: model.link(model.raw_of_matrix(model.schema.expand(part)))}
        allowed = {name: tolerance(model, expected[name], dtype)}
        if has_leaves:
            expected["membership"] = membership(
                model.trees, model.routing, model.schema.expand(part)
            )
            allowed["membership"] = np.full_like(expected["membership"], _RELATIVE_TOLERANCE[dtype])
        for output, wanted in expected.items():
            with np.errstate(invalid="ignore"):
                excess = np.nan_to_num(
                    np.abs(results[output] - wanted) / allowed[output], nan=np.inf
                )
            at = np.unravel_index(excess.argmax(), excess.shape)
            if excess[at] > worst:
                worst = excess[at]
                message = (
                    f"The ONNX graph differs from the model, most in row {start + at[0]}: its "
                    f"{output!r} is {results[output][at]:.10g} where the model has "
                    f"{wanted[at]:.10g}, and the tolerance is {allowed[output][at]:.3g}."
                    + _advice(model, part[at[0]], dtype)
                )
    if message:
        raise ValueError(message)


def _table_of(model: Model, cells: Floats) -> dict[str, np.ndarray]:
    """Turn cells (rows, columns) back into values, whatever kind of table they came from."""
    table = {}
    for column, values in zip(model.schema.columns, cells.T, strict=True):
        if column.is_categorical:
            known = np.array([*column.categories, None], object)
            values = known[np.nan_to_num(values, nan=-1).astype(np.int64)]
        table[column.name] = values
    return table


def _advice(model: Model, row: Floats, dtype: np.dtype) -> str:
    """Name the cell whose rounding moves the prediction most, if any does."""
    if dtype == np.float64:
        return ""
    changed = np.flatnonzero((row.astype(dtype) != row) & (row == row))
    variants = np.tile(row, (len(changed) + 1, 1))
    variants[np.arange(len(changed)), changed] = row[changed].astype(dtype)
    predictions = model.link(model.raw_of_matrix(model.schema.expand(variants)))
    moved = (np.abs(predictions - predictions[-1]) / tolerance(model, predictions, dtype)).max(1)
    cause = ""
    if moved.max() > 0.5:
        at = changed[moved.argmax()]
        cause = f" Column {model.schema.names[at]!r} holds {row[at]:.17g}, which float32 rounds."
    return cause + " Export in float64 (dtype=np.float64)."
