"""Traversing large hard trees with complete rows, one path per tree: ``prtree.predict.paths``."""

import numpy as np

from softforest_export.onnx.graph import MATRIX, Graph
from softforest_export.onnx.plan import Plan


def add_paths(graph: Graph, plan: Plan, matrix: str) -> list[str]:
    """Return Σ weight·Ψ* (rows, outputs) in float64, for ``matrix`` (rows, features)."""
    trees, outline = plan.model.trees, plan.outline
    n_nodes = trees.n_splits + trees.n_leaves
    shape = graph.op("Concat", graph.op("Gather", graph.op("Shape", matrix), [0]), [1], axis=0)
    roots = graph.op("Expand", outline.roots[None].astype(np.int32), shape)  # (rows, trees)

    # A leaf is its own child on both sides, so a row that has arrived stays there.
    children = np.hstack([outline.children, [np.arange(trees.n_splits, n_nodes)] * 2])
    body, padding = graph.subgraph(), (0, trees.n_leaves)
    _, _, nodes = body.input(np.int64, []), body.input(bool, []), body.input(np.int32, MATRIX)
    feature = body.op("Gather", np.pad(trees.feature, padding), nodes)
    x = body.op("GatherElements", matrix, feature, axis=1)
    goes_right = body.op("Greater", x, body.op("Gather", np.pad(trees.threshold, padding), nodes))
    branch = body.op("Add", body.op("Add", nodes, nodes), body.cast(goes_right, np.int32))
    reached = body.op("Gather", children.T.ravel().astype(np.int32), branch)
    go_on = body.op("Less", body.op("ReduceMin", reached, keepdims=0), np.int32(trees.n_splits))
    outputs = [(go_on, np.dtype(bool), ()), (reached, np.dtype(np.int32), MATRIX)]
    ends = graph.op("Loop", outline.height.max(), True, roots, body=body.finish(outputs))

    leaves = graph.op("Sub", ends, np.int32(trees.n_splits))
    weights = graph.op("Gather", plan.weights.astype(plan.dtype), leaves)
    return [graph.op("ReduceSum", graph.convert(weights, plan.dtype, np.float64), [1], keepdims=0)]
