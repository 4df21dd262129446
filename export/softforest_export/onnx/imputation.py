"""Imputing missing values from the rest of the row: the counterpart of ``prtree.features.gaps``."""

from typing import NamedTuple

import numpy as np

from prtree.features import Features, derived_gaps
from prtree.features.gaps import GapModel
from prtree.features.gaps.gap_model import COPY_VARIANCE
from prtree.features.gaps.latent_classes import MIN_VARIANCE
from prtree.features.gaps.mixture import Mixture
from prtree.features.gaps.neighbours import N_NEIGHBOURS, Regressions
from prtree.features.gaps.warp import MAX_KNOT, Segments
from prtree.model.model import CORRECTED_BETWEEN, Model
from softforest_export.onnx.derived import add_derived_values
from softforest_export.onnx.graph import Graph


class ImputationValues(NamedTuple):
    """``prtree.trees.gate.IMPUTATION`` as float64 values of shape (rows, features and copies)."""

    mean: str
    variance: str  # positive, also where the value is present
    weight: str  # how far the imputation replaces a split's missing share
    unexpected: str  # the probability that the missingness is unexpected, and not informative


def add_imputations(graph: Graph, gap_model: GapModel, matrix: str, empty: str) -> ImputationValues:
    """Impute the NaNs in ``matrix``. ``empty`` (rows, columns) is false for an unseen category."""
    tables, column = gap_model.tables, gap_model.column_of_feature
    originals = graph.op("Slice", matrix, [0], [len(column)], [1])
    is_gap = graph.op("IsNaN", originals)
    gaps = graph.cast(is_gap, np.float64)
    present = graph.op("Sub", 1.0, gaps)
    warped = _add_warp(graph, tables.segments, graph.op("Where", is_gap, 0.0, originals))
    warped = graph.op("Mul", warped, present)
    mean, variance = _add_moments(
        graph,
        _add_class_moments(graph, tables.classes, warped, present),
        _add_regression(graph, tables.regressions, warped, present),
    )

    absent = graph.op("Gather", gaps, np.flatnonzero(np.diff(column, prepend=-1)), axis=1)
    unseen = graph.op("Mul", absent, graph.cast(graph.op("Not", empty), np.float64))
    unexpected = _add_outcomes(graph, tables.missingness, absent, unseen)
    unexpected = graph.op("Mul", graph.op("Max", unexpected, unseen), absent)
    unexpected = graph.op("Gather", unexpected, column, axis=1)
    shrunk_by = graph.op("Min", graph.op("Mul", variance, tables.shrinkage[column]), 1.0)
    weight = graph.op("Mul", unexpected, graph.op("Sub", 1.0, shrunk_by))
    imputations = ImputationValues(mean, variance, weight, unexpected)
    if len(gap_model.copied):
        return _add_copies(graph, gap_model, imputations, gaps)
    return imputations


def with_derived(
    graph: Graph, features: Features, imputations: ImputationValues, matrix: str
) -> ImputationValues:
    """Extend the imputations to the derived features, as ``Features.impute`` does."""
    if not features.derived:
        return imputations
    is_gap = graph.op("IsNaN", matrix)
    derived = np.arange(features.first_derived, len(features))
    gaps = graph.cast(graph.op("Gather", is_gap, derived, axis=1), np.float64)

    def least(of_columns: str) -> str:
        sides = (
            graph.op(
                "Where",
                *(graph.op("Gather", part, read, axis=1) for part in (is_gap, of_columns)),
                1.0,
            )
            for read in features.pairs.reads
        )
        return graph.op("Min", gaps, *sides)

    mean = weight = graph.op("Mul", gaps, 0.0)
    variance = graph.op("Add", mean, 1.0)
    if (is_imputed := features.derived_tables.is_imputed).any():
        mean, variance = _add_derived_moments(graph, features, imputations, matrix)
        start, end = derived_gaps.FADING_VARIANCES
        fading = graph.op("Div", graph.op("Sub", end, variance), end - start)
        fading = graph.op("Mul", graph.op("Clip", fading, 0.0, 1.0), 1.0 * is_imputed)
        weight = graph.op("Sub", least(imputations.weight), derived_gaps.LEAST_WEIGHT)
        weight = graph.op("Mul", graph.op("Max", weight, 0.0), fading)
    pairs = zip(imputations, (mean, variance, weight, least(imputations.unexpected)), strict=True)
    return ImputationValues(*(graph.op("Concat", *pair, axis=1) for pair in pairs))


def _add_derived_moments(
    graph: Graph, features: Features, imputations: ImputationValues, matrix: str
) -> tuple[str, str]:
    tables, n_points = features.derived_tables, derived_gaps.N_POINTS
    read = np.unique(tables.pairs.reads)
    inverse = Segments._make(part[read] for part in tables.inverse)
    cells, mean, variance = (
        graph.op("Gather", part, read, axis=1)
        for part in (matrix, imputations.mean, imputations.variance)
    )
    is_gap, sd = graph.op("IsNaN", cells), graph.op("Sqrt", variance)
    low, high = (
        graph.op("Where", is_gap, _add_warp(graph, inverse, graph.op(operation, mean, sd)), cells)
        for operation in ("Sub", "Add")
    )
    of_column, of_partner = read.searchsorted(tables.pairs.reads)
    own = graph.op("Gather", graph.op("Concat", low, low, high, high, axis=0), of_column, axis=1)
    other = graph.op("Gather", graph.op("Concat", low, high, low, high, axis=0), of_partner, axis=1)
    points = _add_warp(graph, tables.segments, add_derived_values(graph, features, own, other))
    points = graph.op("Reshape", points, [n_points, -1, len(features.derived)])

    def average(values: str) -> str:
        return graph.op("Div", graph.op("ReduceSum", values, [0], keepdims=0), float(n_points))

    mean = average(points)
    apart = graph.op("Sub", points, mean)
    return mean, graph.op("Add", average(graph.op("Mul", apart, apart)), derived_gaps.MIN_VARIANCE)


def add_temperature(graph: Graph, gap_model: GapModel, imputations: ImputationValues) -> str:
    """Return the temperature, which divides each row's raw prediction, shape (rows, 1)."""
    column = gap_model.column_of_feature
    of_feature = (gap_model.tempering / np.bincount(column))[column]
    tempering = np.pad(of_feature, (0, len(gap_model.copied)))[:, None]
    variance = graph.op("Mul", imputations.unexpected, imputations.variance)
    logit_variance = graph.op("MatMul", variance, tempering)
    return graph.op("Sqrt", graph.op("Add", logit_variance, 1.0))


def add_correction_weight(graph: Graph, model: Model, imputations: ImputationValues) -> str:
    """Return each row's weight for the correction, shape (rows, 1)."""
    read = graph.op("Gather", imputations.unexpected, model.read_features, axis=1)
    # ReduceMax takes its axes in another way from opset 18 on.
    most = graph.op("GatherElements", read, graph.op("ArgMax", read, axis=1), axis=1)
    start, end = CORRECTED_BETWEEN
    return graph.op("Clip", graph.op("Div", graph.op("Sub", most, start), end - start), 0.0, 1.0)


def _add_warp(graph: Graph, segments: Segments, values: str) -> str:
    first, start, inverse_width, rise = map(graph.outermost_constant, segments)
    values = graph.op("Unsqueeze", graph.op("Clip", values, -MAX_KNOT, MAX_KNOT), [2])
    part = graph.op("Mul", graph.op("Sub", values, start), inverse_width)
    rises = graph.op("Mul", graph.op("Clip", part, 0.0, 1.0), rise)
    return graph.op("Add", graph.op("ReduceSum", rises, [2], keepdims=0), first)


def _add_outcomes(graph: Graph, mixture: Mixture, *evidence: str) -> str:
    """Return each outcome's mean (rows, outcomes), from the evidence in parts (rows, …)."""
    prior, coefficients, outcomes = map(graph.outermost_constant, mixture)
    scores = graph.op("Gemm", graph.op("Concat", *evidence, axis=1), coefficients, prior)
    return graph.op("Gemm", graph.op("Softmax", scores, axis=1), outcomes, transB=1)


def _add_class_moments(graph: Graph, classes: Mixture, warped: str, present: str) -> list[str]:
    outcomes = _add_outcomes(graph, classes, present, warped, graph.op("Mul", warped, warped))
    halves = np.split(np.arange(len(classes.outcomes)), 2)
    mean, mean_square = (graph.op("Gather", outcomes, half, axis=1) for half in halves)
    variance = graph.op("Sub", mean_square, graph.op("Mul", mean, mean))
    return [mean, graph.op("Max", variance, MIN_VARIANCE)]


def _add_regression(graph: Graph, regressions: Regressions, warped: str, present: str) -> list[str]:
    n_features, n_patterns = regressions.variance.shape
    neighbours = graph.outermost_constant(regressions.neighbours)
    slopes = graph.outermost_constant(regressions.slopes.reshape(-1, N_NEIGHBOURS))
    variance = graph.outermost_constant(regressions.variance.ravel())
    bits = graph.op("Gather", present, neighbours, axis=1)  # (rows, features, neighbours)
    bits = graph.op("Mul", bits, 2.0 ** np.arange(N_NEIGHBOURS))
    pattern = graph.cast(graph.op("ReduceSum", bits, [2], keepdims=0), np.int64)
    entry = graph.op("Add", pattern, n_patterns * np.arange(n_features))
    values = graph.op("Gather", warped, neighbours, axis=1)
    terms = graph.op("Mul", graph.op("Gather", slopes, entry), values)
    return [graph.op("ReduceSum", terms, [2], keepdims=0), graph.op("Gather", variance, entry)]


def _add_moments(graph: Graph, of_classes: list[str], of_line: list[str]) -> list[str]:
    """Mix two means and variances, as ``gap_model._moments`` does."""
    (class_mean, class_variance), (line_mean, line_variance) = of_classes, of_line
    class_share = graph.op("Div", line_variance, graph.op("Add", class_variance, line_variance))
    apart = graph.op("Sub", class_mean, line_mean)
    disagreement = graph.op("Mul", graph.op("Sub", 1.0, class_share), graph.op("Mul", apart, apart))
    spread = graph.op("Add", graph.op("Mul", class_variance, 2.0), disagreement)
    mean = graph.op("Add", line_mean, graph.op("Mul", class_share, apart))
    return [mean, graph.op("Mul", class_share, spread)]


def _add_copies(
    graph: Graph, gap_model: GapModel, imputations: ImputationValues, gaps: str
) -> ImputationValues:
    mean, variance, weight, unexpected, gaps = (
        graph.op("Gather", value, gap_model.copied, axis=1) for value in (*imputations, gaps)
    )
    kept = graph.op("Add", graph.op("Mul", unexpected, 1.0 - COPY_VARIANCE), COPY_VARIANCE)
    copy_weight = graph.op("Add", graph.op("Sub", gaps, unexpected), weight)
    copies = mean, graph.op("Mul", kept, variance), copy_weight, unexpected
    pairs = zip(imputations, copies, strict=True)
    return ImputationValues(*(graph.op("Concat", *pair, axis=1) for pair in pairs))
