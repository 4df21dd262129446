"""A regressor's quantiles: the counterpart of ``Model.quantiles_of_cells``."""

import numpy as np

from prtree.features.gaps.latent_classes import MIN_VARIANCE
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.model.counts import MEAN_RANGE, NORMAL_SIZE
from prtree.model.intervals import ErrorModel
from prtree.model.links import Link
from softforest.estimators.intervals import intervals_of
from softforest_export.onnx.builder import Results, add_model
from softforest_export.onnx.columns import Inputs, add_empty_cells, add_matrix
from softforest_export.onnx.counts import add_count_quantiles
from softforest_export.onnx.derived import add_unseen_numbers
from softforest_export.onnx.graph import Graph
from softforest_export.onnx.imputation import add_imputations
from softforest_export.onnx.outputs import add_link

_FLOAT64 = np.dtype(np.float64)


def add_quantiles(
    graph: Graph, model: Model, levels: Floats, inputs: Inputs, results: Results
) -> str:
    """Return float64 (rows, quantiles), or (rows, targets, quantiles), from the predictions."""
    intervals, raw = intervals_of(model), results.raw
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
    added = graph.op("MatMul", _add_uncertainty(graph, model, matrix, inputs), intervals.gap_cost)
    size = _add_error_sizes(graph, intervals.error_model, matrix, raw)
    if intervals.dispersion is None:
        spread = graph.op("Mul", graph.op("Sqrt", graph.op("Add", added, 1.0)), size)
        if intervals.mean_power:
            growth = graph.op("Exp", graph.op("Mul", raw, intervals.mean_power))
            spread = graph.op("Mul", spread, growth)
        prediction, spread = (graph.op("Unsqueeze", part, [2]) for part in (prediction, spread))
        ends = graph.op("Add", prediction, graph.op("Mul", spread, scores))
    else:
        mean, ratio, size = _add_counts(graph, prediction, size, added, intervals.dispersion)
        ends = add_count_quantiles(graph, mean, ratio, graph.op("Mul", size, scores))
    for limit, bound in zip(("Max", "Min"), intervals.bounds[..., None], strict=True):
        ends = graph.op(limit, ends, _add_bound(graph, bound, results.offset, model.link))
    if intervals.dispersion is not None:
        ends = graph.op("Round", ends)
    return ends if model.n_outputs > 1 else graph.op("Squeeze", ends, [1])


def _add_counts(
    graph: Graph, prediction: str, size: str, added: str, dispersion: Floats
) -> list[str]:
    """Return the fields of ``Counts``, as ``distributions`` does."""
    mean = graph.op("Clip", prediction, *MEAN_RANGE)
    own_ratio = graph.op("Add", graph.op("Mul", mean, dispersion[1]), dispersion[0])
    added_ratio = graph.op("Mul", added, mean)
    ratio = graph.op("Add", own_ratio, added_ratio)
    own = graph.op("Mul", graph.op("Mul", size, size), own_ratio)
    both = graph.op("Add", own, graph.op("Mul", added_ratio, NORMAL_SIZE**2))
    size = graph.op("Sqrt", graph.op("Div", both, ratio))
    return [graph.op("Unsqueeze", part, [2]) for part in (mean, ratio, size)]


def _add_error_sizes(graph: Graph, error_model: ErrorModel | None, matrix: str, raw: str) -> str:
    if error_model is None:
        return graph.op("Expand", 1.0, graph.op("Shape", raw))
    chosen = graph.op("Gather", matrix, error_model.features, axis=1)
    read = Inputs((graph.op("Concat", chosen, raw, axis=1),), (_FLOAT64,))
    return add_model(graph, error_model.model, read, _FLOAT64).prediction


def _add_bound(graph: Graph, bound: Floats, offset: str | None, link: Link) -> str:
    if offset is None:
        return graph.constant(bound)
    offset = graph.op("Unsqueeze", offset, [2])
    if link.is_log:
        return graph.op("Mul", graph.op("Exp", offset), bound)
    return graph.op("Add", offset, bound)


def _add_uncertainty(graph: Graph, model: Model, matrix: str, inputs: Inputs) -> str:
    """Return (rows, columns), as ``Model.uncertainty`` does."""
    features = model.features
    if not features.ids:
        return _add_gap_variance(graph, model, matrix, inputs)
    unseen = add_unseen_numbers(graph, features, matrix)
    hidden = graph.op("Gather", unseen, features.column_of_feature, axis=1)
    variance = _add_gap_variance(graph, model, graph.op("Where", hidden, np.nan, matrix), inputs)
    return graph.op("Mul", variance, graph.op("Where", unseen, features.unseen_variance, 1.0))


def _add_gap_variance(graph: Graph, model: Model, matrix: str, inputs: Inputs) -> str:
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
    return uncertainty
