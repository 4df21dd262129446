"""``to_onnx``: the graph's inputs, outputs and metadata."""

import json
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper
from sklearn.utils.validation import check_is_fitted

from prtree.answers import QUANTILES
from prtree.base.estimator import ModelEstimator
from prtree.base.table_estimator import TableEstimator
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.model.tasks import Survival
from prtree.table.reading.messages import warn_of_input
from prtree.table.schema import Schema
from prtree.version import __version__
from softforest.estimators.intervals import read_quantiles
from softforest_export.one_model import answers_of, as_one_model
from softforest_export.onnx.builder import add_model
from softforest_export.onnx.check import probe_cells, worst_difference
from softforest_export.onnx.columns import Inputs, has_text
from softforest_export.onnx.graph import IR_VERSION, OPSETS, Graph
from softforest_export.onnx.outputs import outputs_of
from softforest_export.onnx.precision import float32_obstacle
from softforest_export.onnx.quantiles import add_quantiles
from softforest_export.onnx.survival import add_curves
from softforest_export.onnx_table.model import METADATA_PREFIX, NULL_WORDS


class _Options(NamedTuple):
    """The arguments of ``to_onnx`` that add inputs and outputs."""

    missing_mask: bool = False
    membership: bool = False
    quantiles: ArrayLike | None = None
    offset: bool = False
    times: ArrayLike | None = None


class _Exported(NamedTuple):
    proto: onnx.ModelProto
    dtype: np.dtype
    obstacle: str | None  # why float32 is too coarse


def to_onnx(
    model: ModelEstimator | Model,
    dtype: DTypeLike | None = None,
    missing_mask: bool = False,
    membership: bool = False,
    check: Table | None = None,
    *,
    quantiles: Any = None,
    offset: bool = False,
    times: ArrayLike | None = None,
) -> onnx.ModelProto:
    """Export a fitted model as an ONNX graph of standard operators.

    A model without text columns takes one input, ``X``, of shape (rows, columns). One with text
    takes an input of shape (rows, 1) for each column, under its name. NaN, None, an empty string
    and the model's ``missing_values`` are missing values. A category that training never saw counts
    as unexpectedly missing. The outputs are ``variable``, or ``label`` and ``probabilities``, or
    a survival model's ``risk``.

    Parameters
    ----------
    model : fitted tree, forest, booster, adopted model or offset pair
        A classifier may be inside a ``FixedThresholdClassifier`` or ``TunedThresholdClassifierCV``.
    dtype : np.float32 or np.float64, optional
        The type of the numbers that go in and come out. By default it is float32 if the model is
        safe in it, and otherwise float64. The metadata's ``softforest.dtype`` says which.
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
        A model that was fitted with ``offset=`` always has it, unless its link is the log.
    times : list of float, optional
        Add a survival model's output ``survival``, of shape (rows, times). With several causes,
        also add ``incidence``, of shape (rows, 1 + causes, times).

    Returns
    -------
    onnx.ModelProto

    Raises
    ------
    ValueError
        If the graph cannot hold the model, or differs from it on ``check``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> graph = to_onnx(model, check=X)
    >>> [each.name for each in graph.graph.output]
    ['variable']
    """
    cells = None if check is None else fitted_model(model).schema.cells(check)
    options = _Options(missing_mask, membership, quantiles, offset, times)
    return _export(model, dtype, cells, options).proto


def checked_graph(
    model: Any, cells: Floats | None, dtype: str | None = None, **options: Any
) -> tuple[onnx.ModelProto, str]:
    """Return a graph that is right on probe rows and on ``cells`` (rows, columns), and its type.

    The ``options`` are those of ``to_onnx``. It warns where float32 does not suit the model.
    """
    fitted = fitted_model(model)
    rows = [probe_cells(fitted)] if cells is None else [cells, probe_cells(fitted)]
    if (check := options.pop("check", None)) is not None:
        rows.insert(0, fitted.schema.cells(check))
    proto, chosen, obstacle = _export(model, dtype, np.vstack(rows), _Options(**options))
    if obstacle and (dtype is None or chosen == np.float32):
        warnings.warn(
            f"float32 is too coarse for this model: {obstacle}. Its graph is {chosen}"
            + ("." if dtype is None else ", as you asked, and may be wrong on other rows."),
            stacklevel=2,
        )
    return proto, chosen.name


def _export(
    model: ModelEstimator | Model, dtype: DTypeLike | None, cells: Floats | None, options: _Options
) -> _Exported:
    """Choose the type unless it is given, build the graph, and check it on any ``cells``."""
    fitted = fitted_model(model)
    if options.quantiles is not None:
        _check_has_quantiles(model)
    obstacle = float32_obstacle(fitted, with_quantiles=options.quantiles is not None)
    default = np.float64 if obstacle else np.float32
    chosen = _float_type(default if dtype is None else dtype)
    proto = _build(fitted, chosen, obstacle, options)
    if cells is not None and (difference := worst_difference(proto, fitted, cells, chosen)):
        if dtype is not None or chosen == np.float64:
            raise ValueError(difference)
        # These rows hold values that nothing in the model foretold.
        exact = _export(model, np.float64, cells, options)
        return exact._replace(obstacle="it differs from the model on the checked rows")
    return _Exported(proto, chosen, obstacle)


def _build(
    fitted: Model, float_type: np.dtype, obstacle: str | None, options: _Options
) -> onnx.ModelProto:
    graph, of_task = Graph(_free_prefix(fitted.schema)), outputs_of(fitted.task)
    inputs = _add_inputs(graph, fitted.schema, float_type, options.missing_mask)
    if offset := options.offset or fitted.needs_offset:
        inputs = inputs._replace(offset=_add_offset(graph, fitted, float_type))
    results = add_model(graph, fitted, inputs, float_type, bool(options.membership))

    values = of_task.add(graph, results.prediction, float_type)
    outputs: dict[str, tuple[str, DTypeLike, Any]] = {
        name: (values[name], kind, ["N", *shape])
        for name, (kind, shape) in of_task.types(float_type).items()
    }
    facts = of_task.metadata() | {
        "dtype": float_type.name,
        "float32_obstacle": obstacle,
        "offset_width": fitted.n_outputs if offset else 0,
        "needs_offset": fitted.needs_offset,
    }
    if options.quantiles is not None:
        levels = read_quantiles(options.quantiles)
        ends = add_quantiles(graph, fitted, levels, inputs, results)
        shape = ["N", *[fitted.n_outputs][: fitted.n_outputs > 1], len(levels)]
        outputs["quantiles"] = graph.cast(ends, float_type), float_type, shape
        facts["quantiles"] = levels.tolist()
    if options.times is not None:
        if not isinstance(task := fitted.task, Survival):
            raise ValueError(f"A {task.answers.noun} has no survival curves. Leave times out.")
        times = task.checked_times(options.times)
        for name, (value, axes) in add_curves(graph, task.hazards, times, results.raw).items():
            outputs[name] = graph.cast(value, float_type), float_type, ["N", *axes]
        facts["times"] = times.tolist()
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
    helper.set_model_props(proto, _metadata(fitted.schema, facts))
    return proto


def fitted_model(model: Any) -> Model:
    """Return an estimator's ``Model``, or say why it has none."""
    if isinstance(model, Model):
        return model
    model = as_one_model(model)
    if isinstance(model, ModelEstimator):
        check_is_fitted(model)
        return model.model_
    name = type(model).__name__
    if isinstance(model, TableEstimator):
        raise TypeError(
            f"A {name} has no ONNX graph. Serve it with MLflow and lean=False, or give the table "
            "with its missing values to a softforest estimator, which needs no imputer."
        )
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
    if model.task.has_baseline:
        raise ValueError(f"A {model.task.answers.noun} takes no offset. Leave it out.")
    if model.link.is_learned:
        raise ValueError("A forest's probabilities take no offset. Leave it out, or use a booster.")
    return graph.convert(graph.input(dtype, ["N", model.n_outputs], "offset"), dtype, np.float64)


def _float_type(dtype: Any) -> np.dtype:
    with suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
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


def _metadata(schema: Schema, facts: dict[str, object]) -> dict[str, str]:
    entries = {
        "columns": [column.reader.as_data() for column in schema.columns],
        "named": schema.named,
        "string_names": schema.string_names,
        "spare_names": schema.spare_names,
        "on_unreadable": schema.on_unreadable,
        **facts,
    }
    texts = {"version": __version__} | {
        key: json.dumps(value, ensure_ascii=False) for key, value in entries.items()
    }
    return {METADATA_PREFIX + key: text for key, text in texts.items()}
