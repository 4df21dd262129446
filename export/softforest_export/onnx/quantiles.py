"""A regressor's quantiles: the counterpart of ``Model.quantiles_of_cells``."""

import numpy as np

from prtree.features.gaps.latent_classes import MIN_VARIANCE
from prtree.jit.arrays import Floats
from prtree.model import Model
from softforest.estimators.intervals import intervals_of
from softforest_export.onnx.builder import add_model
from softforest_export.onnx.columns import Inputs, add_empty_cells, add_matrix
from softforest_export.onnx.graph import Graph
from softforest_export.onnx.imputation import add_imputations
from softforest_export.onnx.outputs import add_link

_FLOAT64 = np.dtype(np.float64)


def add_quantiles(graph: Graph, model: Model, levels: Floats, inputs: Inputs, raw: str) -> str:
    """Return float64 (rows, quantiles), or (rows, targets, quantiles), from ``raw``."""
    intervals = intervals_of(model)
    scores = intervals.scores_at(levels)
    if np.isinf(scores).any():
        tail = (1 - intervals.max_coverage) / 2
        raise ValueError(
            f"This fit has too few held-out rows for the quantiles {levels.tolist()}. Ask for "
            f"levels from {tail:.4f} to {1 - tail:.4f}, or fit on more rows."
        )
    inputs = inputs.widened(graph)
    matrix = add_matrix(graph, model, inputs)
    prediction = add_link(graph, model.link, raw, model.n_outputs)
    spread = _add_widening(graph, model, intervals.gap_cost, matrix, inputs)
    if intervals.mean_power:
        spread = graph.op(
            "Mul", spread, graph.op("Exp", graph.op("Mul", raw, intervals.mean_power))
        )
    if (error_model := intervals.error_model) is not None:
        chosen = graph.op("Gather", matrix, error_model.features, axis=1)
        read = Inputs((graph.op("Concat", chosen, raw, axis=1),), (_FLOAT64,))
        spread = graph.op(
            "Mul", spread, add_model(graph, error_model.model, read, _FLOAT64).prediction
        )
    prediction, spread = (graph.op("Unsqueeze", part, [2]) for part in (prediction, spread))
    ends = graph.op("Add", prediction, graph.op("Mul", spread, scores))
    for limit, bound in zip(("Max", "Min"), intervals.bounds[..., None], strict=True):
        ends = graph.op(limit, ends, _add_offset(graph, bound, inputs, model.link.name))
    return ends if model.n_outputs > 1 else graph.op("Squeeze", ends, [1])


def _add_offset(graph: Graph, bound: Floats, inputs: Inputs, link: str) -> str:
    if inputs.offset is None:
        return graph.constant(bound)
    offset = graph.op("Unsqueeze", inputs.offset, [2])
    if link == "exp":
        return graph.op("Mul", graph.op("Exp", offset), bound)
    return graph.op("Add", offset, bound)


def _add_widening(graph: Graph, model: Model, cost: Floats, matrix: str, inputs: Inputs) -> str:
    """Return (rows, outputs), as ``widening`` does from ``Model.uncertainty``."""
    features = model.features
    gaps = graph.cast(graph.op("IsNaN", matrix), np.float64)
    gaps = graph.op("Gather", gaps, features.first_feature, axis=1)

    def add_uncertainty(branch: Graph, has_gaps: bool) -> list[str]:
        if not has_gaps or features.gap_model is None:
            return [branch.op("Identity", gaps)]
        empty = add_empty_cells(branch, model.schema, inputs)
        imputations = add_imputations(branch, features.gap_model, matrix, empty)
        variance = branch.op("Gather", imputations.variance, features.first_feature, axis=1)
        widths = np.bincount(features.gap_model.column_of_feature)
        if widths.max() > 1:
            ends = features.first_feature + widths - 1
            totals = branch.op("Gather", branch.op("CumSum", imputations.variance, 1), ends, axis=1)
            before = branch.op("CumSum", imputations.variance, 1, exclusive=1)
            before = branch.op("Gather", before, features.first_feature, axis=1)
            variance = branch.op("Div", branch.op("Sub", totals, before), widths.astype(np.float64))
        open_part = branch.op("Max", branch.op("Sub", variance, MIN_VARIANCE), MIN_VARIANCE / 4)
        unexpected = branch.op("Gather", imputations.unexpected, features.first_feature, axis=1)
        return [branch.op("Mul", open_part, unexpected)]

    has_gaps = graph.op("Greater", graph.op("ReduceSum", gaps, keepdims=0), 0.0)
    (uncertainty,) = graph.choose(has_gaps, [_FLOAT64], add_uncertainty)
    return graph.op("Sqrt", graph.op("Add", graph.op("MatMul", uncertainty, cost), 1.0))
