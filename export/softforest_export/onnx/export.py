"""``to_onnx``: the graph's inputs, outputs and metadata."""

import json
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper
from sklearn.utils.validation import check_is_fitted

from prtree.answers import QUANTILES
from prtree.base.estimator import ModelEstimator
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.table.reading.messages import warn_of_input
from prtree.table.schema import Schema
from prtree.version import __version__
from softforest.estimators.intervals import read_quantiles
from softforest_export.one_model import answers_of, as_one_model
from softforest_export.onnx.builder import add_model
from softforest_export.onnx.check import check_graph, probe_cells
from softforest_export.onnx.columns import Inputs, has_text
from softforest_export.onnx.graph import IR_VERSION, OPSETS, Graph
from softforest_export.onnx.outputs import outputs_of
from softforest_export.onnx.quantiles import add_quantiles
from softforest_export.onnx_table.model import METADATA_PREFIX, NULL_WORDS


def to_onnx(
    model: ModelEstimator | Model,
    dtype: DTypeLike = np.float32,
    missing_mask: bool = False,
    membership: bool = False,
    check: Table | None = None,
    *,
    quantiles: Any = None,
    offset: bool = False,
) -> onnx.ModelProto:
    """Export a fitted model as an ONNX graph of standard operators.

    A model without text columns takes one input, ``X``, of shape (rows, columns). One with text
    takes an input of shape (rows, 1) for each column, under its name. NaN, None, an empty string
    and the model's ``missing_values`` are missing values. A category that training never saw counts
    as unexpectedly missing. The outputs are ``variable``, or ``label`` and ``probabilities``.

    Parameters
    ----------
    model : fitted tree, forest, booster, adopted model or offset pair
        A classifier may be inside a ``FixedThresholdClassifier`` or ``TunedThresholdClassifierCV``.
    dtype : np.float32 or np.float64
        The type of the numbers that go in and come out.
    missing_mask : bool
        Add a boolean input ``missing_mask`` of shape (rows, columns), true where missing.
    membership : bool
        Add the output ``membership``, of shape (rows, leaves): the share of each row that reaches
        each leaf, tree after tree.
    check : table of shape (rows, columns), optional
        Run the graph on these rows in ONNX Runtime, and compare it with the model.
    quantiles : list of float, optional
        Add the output ``quantiles``, which is what ``predict_quantiles`` gives for these levels.
    offset : bool
        Add an input ``offset`` of shape (rows, outputs), which is added to the raw prediction.

    Returns
    -------
    onnx.ModelProto

    Raises
    ------
    ValueError
        If the graph cannot hold the model, or differs from it on ``check``.
    """
    fitted, float_type = fitted_model(model), _float_type(dtype)
    graph, of_task = Graph(_free_prefix(fitted.schema)), outputs_of(fitted.task)
    inputs = _add_inputs(graph, fitted.schema, float_type, missing_mask)
    if offset:
        inputs = inputs._replace(offset=_add_offset(graph, fitted, float_type))
    results = add_model(graph, fitted, inputs, float_type, bool(membership))

    values = of_task.add(graph, results.prediction, float_type)
    outputs: dict[str, tuple[str, DTypeLike, Any]] = {
        name: (values[name], kind, ["N", *shape])
        for name, (kind, shape) in of_task.types(float_type).items()
    }
    metadata = _metadata(fitted.schema, of_task.metadata())
    metadata[METADATA_PREFIX + "offset_width"] = str(fitted.n_outputs if offset else 0)
    if quantiles is not None:
        _check_has_quantiles(model)
        levels = read_quantiles(quantiles)
        ends = add_quantiles(graph, fitted, levels, inputs, results.raw)
        shape = ["N", *[fitted.n_outputs][: fitted.n_outputs > 1], len(levels)]
        outputs["quantiles"] = graph.cast(ends, float_type), float_type, shape
        metadata[METADATA_PREFIX + "quantiles"] = json.dumps(levels.tolist())
    if results.membership:
        outputs["membership"] = results.membership, float_type, ["N", fitted.trees.n_leaves]
    _refuse_clashes(fitted.schema, {"", *outputs, inputs.mask or "", "offset" * bool(offset)})
    for name, (value, _, _) in outputs.items():
        graph.rename(value, name)

    domains = OPSETS if has_text(fitted.schema) else [""]
    proto = helper.make_model(
        graph.finish([(name, kind, shape) for name, (_, kind, shape) in outputs.items()]),
        opset_imports=[helper.make_opsetid(domain, OPSETS[domain]) for domain in domains],
        ir_version=IR_VERSION,
        producer_name="softforest",
        producer_version=__version__,
    )
    helper.set_model_props(proto, metadata)
    if check is not None:
        check_graph(proto, fitted, fitted.schema.cells(check), float_type)
    return proto


def checked_graph(
    model: Any, cells: Floats | None, dtype: str | None = None, **options: Any
) -> tuple[onnx.ModelProto, str]:
    """Return a graph that is right on probe rows and on ``cells`` (rows, columns), and its type.

    Without a ``dtype`` that is float32 if it will do. The ``options`` are those of ``to_onnx``.
    """
    if dtype is None:
        with suppress(ValueError):
            return checked_graph(model, cells, "float32", **options)
        exact = checked_graph(model, cells, "float64", **options)
        warnings.warn("float32 is too coarse for this model: its graph is float64.", stacklevel=2)
        return exact
    fitted, graph = fitted_model(model), to_onnx(model, dtype, **options)
    rows = probe_cells(fitted) if cells is None else np.vstack([cells, probe_cells(fitted)])
    check_graph(graph, fitted, rows, np.dtype(dtype))
    return graph, dtype


def fitted_model(model: Any) -> Model:
    """Return an estimator's ``Model``, or say why it has none."""
    if isinstance(model, Model):
        return model
    model = as_one_model(model)
    if isinstance(model, ModelEstimator):
        check_is_fitted(model)
        return model.model_
    name = type(model).__name__
    raise TypeError(
        f"to_onnx takes a softforest tree, forest or booster; got {name}. For a Pipeline or "
        "another wrapper, import softforest_export.skl2onnx and call skl2onnx.to_onnx."
    )


def _check_has_quantiles(model: Any) -> None:
    if QUANTILES not in (model.task.answers if isinstance(model, Model) else answers_of(model)):
        raise ValueError(
            f"A {type(model).__name__} has no quantiles. Export a forest, a booster or an adopted "
            "model for regression, or leave quantiles out."
        )


def _add_offset(graph: Graph, model: Model, dtype: np.dtype) -> str:
    if model.link.is_learned:
        raise ValueError("A forest's probabilities take no offset. Leave it out, or use a booster.")
    return graph.convert(graph.input(dtype, ["N", model.n_outputs], "offset"), dtype, np.float64)


def _float_type(dtype: Any) -> np.dtype:
    with suppress(TypeError):
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ValueError(f"dtype must be np.float32 or np.float64; got {dtype!r}.")


def _free_prefix(schema: Schema) -> str:
    prefix = "sf_"
    while any(name.startswith(prefix) for name in schema.names):
        prefix += "_"
    return prefix


def _add_inputs(graph: Graph, schema: Schema, dtype: np.dtype, missing_mask: bool) -> Inputs:
    shape = ["N", len(schema.columns)]
    if has_text(schema):
        tensors, dtypes = _add_column_inputs(graph, schema, dtype)
    else:
        dtypes, tensors = (dtype,), (graph.input(dtype, shape, "X"),)
    mask = graph.input(bool, shape, "missing_mask") if missing_mask else None
    return Inputs(tensors, dtypes, mask)


def _add_column_inputs(
    graph: Graph, schema: Schema, dtype: np.dtype
) -> tuple[tuple[str, ...], tuple[np.dtype, ...]]:
    """Declare each column. One that is ignored may be left out, and a needed one stands for it."""
    needed = {}
    for column in schema.columns:
        kind = np.dtype(object) if column.kind == "text" else dtype
        if column.ignored:
            gap = np.array([["" if column.kind == "text" else np.nan]], kind)
            graph.optional_input(gap, [None, 1], column.name)
        else:
            needed[column.name] = graph.input(kind, ["N", 1], column.name), kind
            if column.gap_share and (taken := sorted({*column.categories} & {*NULL_WORDS})):
                warn_of_input(
                    f"Column {column.name!r} has the category {taken[0]!r}, which is also how ONNX "
                    "Runtime spells a null. Send the graph an empty string for a missing value."
                )
    stand_in = next(iter(needed.values()))
    tensors, dtypes = zip(*(needed.get(name, stand_in) for name in schema.names), strict=True)
    return tensors, dtypes


def _refuse_clashes(schema: Schema, reserved: set[str]) -> None:
    clashes = sorted(reserved.intersection(schema.names))
    if clashes and has_text(schema):
        raise ValueError(
            f"Column {clashes[0]!r} cannot name an input: each column of a model with text is one, "
            f"and {sorted(reserved)} are taken. Rename the column and fit again."
        )


def _metadata(schema: Schema, of_task: dict[str, object]) -> dict[str, str]:
    entries = {
        "columns": [column.reader.as_data() for column in schema.columns],
        "named": schema.named,
        "string_names": schema.string_names,
        "spare_names": schema.spare_names,
        "on_unreadable": schema.on_unreadable,
        **of_task,
    }
    texts = {"version": __version__} | {
        key: json.dumps(value, ensure_ascii=False) for key, value in entries.items()
    }
    return {METADATA_PREFIX + key: text for key, text in texts.items()}
