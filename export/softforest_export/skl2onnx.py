"""Importing this module teaches ``skl2onnx`` our estimators.

``skl2onnx.to_onnx`` then takes a Pipeline that ends in one of them, and scikit-learn's Bagging,
Voting and calibration over them. A classifier gives ``label`` and a plain ``probabilities`` tensor,
never a ZipMap. Under the option ``raw_scores``, a booster's holds its logits.
"""

import warnings
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from prtree.base.extras import needs_extra

with needs_extra("onnx"):
    from onnx import helper, numpy_helper
    from skl2onnx import update_registered_converter
    from skl2onnx.common import data_types

from prtree.model.offsets import USE_A_COLUMN
from prtree.table.reading.names import ANY_COLUMNS, match_names
from prtree.table.schema import Schema
from softforest import OffsetClassifier, OffsetRegressor
from softforest_export.model_file.estimators import ESTIMATORS
from softforest_export.onnx.builder import add_model
from softforest_export.onnx.columns import Inputs, has_text
from softforest_export.onnx.export import fitted_model
from softforest_export.onnx.graph import OPSETS, Graph
from softforest_export.onnx.outputs import outputs_of
from softforest_export.onnx.precision import float32_obstacle

_TENSOR_TYPES = {
    "bool": data_types.BooleanTensorType,
    "int64": data_types.Int64TensorType,
    "float32": data_types.FloatTensorType,
    "float64": data_types.DoubleTensorType,
    "object": data_types.StringTensorType,
}


def _dtype_of(variable: Any) -> np.dtype:
    return helper.tensor_dtype_to_np_dtype(variable.type.to_onnx_type().tensor_type.elem_type)


def _float_type(operator: Any) -> np.dtype:
    """Return the widest float among the inputs, and if there is none, what the model needs."""
    floats = [dtype for dtype in map(_dtype_of, operator.inputs) if dtype.kind == "f"]
    if floats:
        return np.result_type(np.float32, *floats)
    obstacle = float32_obstacle(fitted_model(operator.raw_operator), rounds_inputs=False)
    return np.dtype(np.float64 if obstacle else np.float32)


def _parse(scope: Any, model: Any, inputs: Any, custom_parsers: Any = None) -> Any:
    operator = scope.declare_local_operator(_alias(type(model)), model)
    operator.inputs = inputs
    for name in outputs_of(fitted_model(model).task).types(np.dtype(np.float32)):
        operator.outputs.append(scope.declare_local_variable(name, data_types.FloatTensorType()))
    _set_output_types(operator)
    return operator.outputs


def _set_output_types(operator: Any) -> None:
    types = outputs_of(fitted_model(operator.raw_operator).task).types(_float_type(operator))
    for variable, (dtype, shape) in zip(operator.outputs, types.values(), strict=True):
        variable.type = _TENSOR_TYPES[dtype.name]([None, *shape])


def _convert(scope: Any, operator: Any, container: Any) -> None:
    model = fitted_model(operator.raw_operator)
    if model.needs_offset:
        raise ValueError(
            "This model was fitted with an offset, and a skl2onnx graph has no input for one. "
            f"Export it with softforest_export.to_onnx, or {USE_A_COLUMN}."
        )
    domains = list(OPSETS) if has_text(model.schema) else [""]
    for domain in domains:
        if container.target_opset_any_domain(domain) < OPSETS[domain]:
            raise ValueError(f"softforest needs a target_opset of at least {OPSETS}.")
        container.node_domain_version_pair_sets.add((domain, OPSETS[domain]))

    graph = Graph(scope.get_unique_variable_name("softforest") + "_")
    inputs = _add_inputs(graph, model.schema, operator.inputs)
    # skl2onnx orders nodes without looking inside an If, so its condition must follow every input.
    lengths = (graph.op("Gather", graph.op("Shape", tensor), [0]) for tensor in inputs.tensors)
    n_rows = graph.op("Max", *lengths)
    dtype = _float_type(operator)
    if _calibration_of(scope, operator.raw_operator) == "isotonic":
        warnings.warn(
            "skl2onnx takes the nearest step of an isotonic calibration, where scikit-learn "
            "interpolates, so a row between two steps gets another probability. Calibrate with "
            'method="sigmoid" for a graph that agrees on every row.',
            stacklevel=2,
        )
    results = add_model(graph, model, inputs, dtype, n_rows=n_rows)
    outputs = outputs_of(model.task).add(graph, results.prediction, dtype)
    if _wants_logits(scope, container, operator.raw_operator):
        scores = graph.cast(results.raw, dtype)
        if model.n_outputs == 1:  # skl2onnx expects a score for each class.
            scores = graph.op("Concat", graph.op("Neg", scores), scores, axis=1)
        outputs[str(model.task.answers.scored.output)] = scores
    for value, variable in zip(outputs.values(), operator.outputs, strict=True):
        graph.rename(value, variable.full_name)
    _hand_over(graph, container)


def _unwrapped(model: Any) -> Any:
    """Return the estimator whose scores a Pipeline or a search passes on."""
    inner = model[-1] if isinstance(model, Pipeline) else getattr(model, "best_estimator_", None)
    return model if inner is None else _unwrapped(inner)


def _calibration_of(scope: Any, estimator: Any) -> str | None:
    """Return the method by which the model being converted calibrates an estimator, if it does."""
    for operator in scope.operators.values():
        for member in getattr(operator.raw_operator, "calibrated_classifiers_", ()):
            if _unwrapped(member.estimator) is estimator:
                return member.method
    return None


def _wants_logits(scope: Any, container: Any, estimator: Any) -> bool:
    """Read ``raw_scores``. A forest's are its probabilities, which scikit-learn calibrates too."""
    # A calibration sets the option, but skl2onnx loses it on the way through a wrapper.
    return hasattr(estimator, "decision_function") and (
        _calibration_of(scope, estimator) is not None
        or any(
            holder.get_options(estimator, {"raw_scores": False})["raw_scores"]
            for holder in (scope, container)
        )
    )


def _add_inputs(graph: Graph, schema: Schema, variables: Any) -> Inputs:
    """Match skl2onnx's variables, which may each hold several columns, to the model's columns."""
    found = match_names(schema.names, [variable.raw_name for variable in variables], ANY_COLUMNS)
    if schema.named and None not in found and len(found) == len(variables):
        variables = [variables[at] for at in found]
    widths = _widths(variables, len(schema.columns))
    dtypes = [_dtype_of(variable) for variable in variables]
    for column, dtype in zip(schema.columns, np.repeat(np.array(dtypes), widths), strict=True):
        if (column.kind == "text") != (dtype.kind == "O"):
            wanted = "a string" if column.kind == "text" else "a numeric"
            raise TypeError(f"Column {column.name!r} needs {wanted} tensor. Correct its type.")
    # skl2onnx renames values without looking inside an If either, so that reads only our copies.
    if len(variables) == 1 and not has_text(schema):
        return Inputs((graph.op("Identity", variables[0].full_name),), (dtypes[0],))
    columns = [
        (graph.op("Gather", variable.full_name, [at], axis=1), dtype)
        for variable, dtype, width in zip(variables, dtypes, widths, strict=True)
        for at in range(width)
    ]
    return Inputs(*zip(*columns, strict=True))


def _widths(variables: Any, n_columns: int) -> list[int]:
    shapes = [variable.type.shape or [None, None] for variable in variables]
    default = n_columns if len(variables) == 1 else 1
    widths = [shape[-1] if isinstance(shape[-1], int) else default for shape in shapes]
    if any(len(shape) != 2 for shape in shapes) or sum(widths) != n_columns:
        raise ValueError(
            f"The model takes {n_columns} columns, as tensors of shape (rows, columns), but its "
            f"inputs have the shapes {shapes}. Pass the columns used in training."
        )
    return widths


def _hand_over(graph: Graph, container: Any) -> None:
    for constant in graph.constants:
        values = numpy_helper.to_array(constant)
        container.add_initializer(constant.name, constant.data_type, values.shape, values.ravel())
    for node in graph.nodes:
        attributes = {item.name: helper.get_attribute_value(item) for item in node.attribute}
        container.add_node(
            node.op_type,
            list(node.input),
            list(node.output),
            op_version=OPSETS[""],
            name=node.name,
            **attributes,
        )


def _alias(estimator: type) -> str:
    return f"Softforest{estimator.__name__}"


# skl2onnx sets these options on every classifier in a Pipeline or a Bagging.
_OPTIONS = {"zipmap": [True, False], "nocl": [True, False], "raw_scores": [True, False]}

for _kind in (*ESTIMATORS.values(), OffsetRegressor, OffsetClassifier):
    update_registered_converter(
        _kind, _alias(_kind), _set_output_types, _convert, parser=_parse, options=_OPTIONS
    )
