"""A ``Model`` as dicts, lists, strings, numbers and arrays. docs/file-format.md is the layout."""

from dataclasses import asdict, replace
from typing import TypeVar

import numpy as np

from prtree.features import Features
from prtree.features.derived import Derived, Steps
from prtree.jit.arrays import Floats, Integers
from prtree.model.gap_state import (
    gap_model_from_state,
    gap_model_to_state,
    warp_from_state,
    warp_to_state,
)
from prtree.model.intervals import ErrorModel, Intervals
from prtree.model.invariants import State, check_features, check_model, require, stored_array
from prtree.model.links import Link
from prtree.model.migrations import FORMAT_VERSION, migrated, refusing_malformed
from prtree.model.model import Model
from prtree.model.tasks import TASKS, Aim, Task
from prtree.table.column import Column
from prtree.table.reading import Notation
from prtree.table.schema import Schema
from prtree.trees import Trees
from prtree.trees.routing import Routing
from prtree.version import __version__

_Record = TypeVar("_Record", Link, Routing)
_INTERVAL_ARRAYS = ("scores", "levels", "gap_cost", "bounds")
_TREE_DTYPES = {
    name: values.dtype for name, values in Trees.constant(np.zeros((1, 1))).arrays().items()
}


def versioned_state(model: State | None, parameters: State, attributes: State) -> State:
    """Return what a pickle or a file holds, and ``migrated`` takes."""
    return {
        "format_version": FORMAT_VERSION,
        "release": __version__,
        "parameters": parameters,
        "attributes": attributes,
        "model": model,
    }


def restore_model(empty: Model, state: State) -> None:
    """Fill in a model that is being unpickled, from a versioned state of any format."""
    # Models pass between workers all through a fit, and a pickle has to be trusted in any case.
    vars(empty).update(vars(_unchecked_model(migrated(state)["model"])))


def model_to_state(model: Model) -> State:
    """Return a model as plain data that shares its arrays."""
    return {
        "schema": schema_to_state(model.schema),
        "features": features_to_state(model.features),
        "trees": model.trees.arrays(),
        "correction": model.correction and model.correction.arrays(),
        "base": model.base,
        "target_scale": model.target_scale,
        "routing": asdict(model.routing),
        "task": _task_to_state(model.task),
        "intervals": model.intervals and _intervals_to_state(model.intervals),
        "takes_offset": model.takes_offset,
    }


def _task_to_state(task: Task) -> State:
    return task.to_state() | {
        "kind": task.kind,
        "link": asdict(task.link) | {"intercepts": list(task.link.intercepts)},
        "aim": task.aim._asdict(),
        "target_names": list(task.target_names),
    }


def _intervals_to_state(intervals: Intervals) -> State:
    state = {name: getattr(intervals, name) for name in (*_INTERVAL_ARRAYS, "mean_power")}
    if intervals.dispersion is not None:
        state["dispersion"] = intervals.dispersion
    if intervals.error_model is not None:
        features, model = intervals.error_model
        state |= {"error_features": features, "error_model": model_to_state(model)}
    return state


def model_from_state(state: State) -> Model:
    """Rebuild a model from data in the latest format, or raise a ValueError that says why not."""
    with refusing_malformed():
        model = _unchecked_model(state)
        check_model(model)
    return model


def _unchecked_model(state: State) -> Model:
    schema = schema_from_state(state["schema"])
    intervals, correction = state["intervals"], state["correction"]
    return Model(
        schema=schema,
        features=features_from_state(state["features"], schema),
        trees=_trees_from_state(state["trees"]),
        base=stored_array(state, "base", np.float64),
        target_scale=stored_array(state, "target_scale", np.float64),
        routing=_record(Routing, state["routing"]),
        task=_task_from_state(state["task"], len(state["base"])),
        intervals=None if intervals is None else _intervals_from_state(intervals),
        correction=None if correction is None else _trees_from_state(correction),
        takes_offset=state["takes_offset"],
    )


def _trees_from_state(state: State) -> Trees:
    return Trees(**{name: stored_array(state, name, kind) for name, kind in _TREE_DTYPES.items()})


def _intervals_from_state(state: State) -> Intervals:
    scores, levels, gap_cost, bounds = (
        stored_array(state, name, np.float64) for name in _INTERVAL_ARRAYS
    )
    require(scores.ndim == levels.ndim == 2, "the intervals' scores or levels are not a matrix")
    error_model = None
    if "error_model" in state or "error_features" in state:
        require(not state["error_model"].get("intervals"), "its error model has intervals")
        features = stored_array(state, "error_features", np.int64)
        error_model = ErrorModel(features, _unchecked_model(state["error_model"]))
    require(type(state["mean_power"]) in (int, float), "the intervals' mean_power is not a number")
    mean_power = float(state["mean_power"])
    dispersion = stored_array(state, "dispersion", np.float64) if "dispersion" in state else None
    return Intervals(scores, levels, gap_cost, bounds, mean_power, error_model, dispersion)


def _task_from_state(state: State, n_outputs: int) -> Task:
    require(state["kind"] in TASKS, f"the task {state['kind']!r} is unknown")
    require(isinstance(state["target_names"], list), "target_names is not a list")
    link = state["link"] | {"intercepts": tuple(map(float, state["link"]["intercepts"]))}
    return replace(
        TASKS[state["kind"]].from_state(state, n_outputs),
        link=_record(Link, link),
        aim=Aim(**state["aim"]),
        target_names=tuple(state["target_names"]),
    )


def _record(kind: type[_Record], state: State) -> _Record:
    """Build a dataclass of strings and numbers, each of the type that the kernels compile for."""
    values = {}
    for name, convert in kind.__annotations__.items():
        values[name] = convert(state[name])
        require(values[name] == state[name], f"{name} is {state[name]!r}")
    return kind(**values)


def schema_to_state(schema: Schema) -> State:
    """Join the columns' arrays end to end, so that a wide table is still a few arrays."""
    columns = schema.columns
    return {
        "named": schema.named,
        "string_names": schema.string_names,
        "spare_names": list(schema.spare_names),
        "on_unreadable": schema.on_unreadable,
        "names": list(schema.names),
        "notations": [column.notation.as_data() for column in columns],
        "ignored": [column.ignored for column in columns],
        "roles": [column.role for column in columns],
        "rare_shares": [column.rare_share for column in columns],
        "open": [column.is_open for column in columns],
        "kinds": [column.kind for column in columns],
        "categories": [list(column.categories) for column in columns],
        "ranks": [list(column.ranks) for column in columns],
        "gap_effects": [None if c.gap_effect is None else list(c.gap_effect) for c in columns],
        "outage_shifts": [list(column.outage_shift) for column in columns],
        "panel_shifts": [list(column.panel_shift) for column in columns],
        "gap_share": np.array([column.gap_share for column in columns], np.float64),
        "sizes": np.array([(len(c.quantiles), len(c.frequencies)) for c in columns], np.int32),
        "quantiles": np.concatenate([column.quantiles for column in columns]),
        "frequencies": np.concatenate([column.frequencies for column in columns]),
    }


def schema_from_state(state: State) -> Schema:
    """Invert ``schema_to_state``. Its columns have yet to be checked."""
    names, kinds, categories = state["names"], state["kinds"], state["categories"]
    notations, ignored, spare_names = state["notations"], state["ignored"], state["spare_names"]
    sizes = stored_array(state, "sizes", np.int32).astype(np.int64)
    gap_share = stored_array(state, "gap_share", np.float64)
    require(
        all(isinstance(part, list) for part in (names, kinds, categories, *categories, spare_names))
        and len(names) == len(kinds) == len(categories) == len(notations) == len(ignored) > 0
        and all(isinstance(flag, bool) for flag in ignored)
        and gap_share.shape == (len(names),)
        and sizes.shape == (len(names), 2)
        and sizes.min() >= 0,
        "the schema does not describe each column once",
    )
    effects = state["gap_effects"]
    n_quantiles, n_frequencies = sizes.T
    quantiles = _pieces(state, "quantiles", n_quantiles)
    frequencies = _pieces(state, "frequencies", n_frequencies)
    columns = (
        Column(
            name=names[at],
            kind=kinds[at],
            gap_share=float(gap_share[at]),
            quantiles=quantiles[at],
            categories=tuple(categories[at]),
            frequencies=frequencies[at],
            notation=Notation.from_data(notations[at]),
            ignored=ignored[at],
            role=state["roles"][at],
            rare_share=state["rare_shares"][at],
            is_open=state["open"][at],
            ranks=tuple(state["ranks"][at]),
            gap_effect=None if effects[at] is None else tuple(effects[at]),
            outage_shift=tuple(state["outage_shifts"][at]),
            panel_shift=tuple(state["panel_shifts"][at]),
        )
        for at in range(len(names))
    )
    return Schema(
        tuple(columns),
        state["named"],
        state["string_names"],
        tuple(spare_names),
        state["on_unreadable"],
    )


def features_to_state(features: Features) -> State:
    """Join the columns' tables likewise, and leave out their zeros."""
    tables = [np.empty((0, 1)) if table is None else table for table in features.tables]
    return {
        "shapes": np.array([table.shape for table in tables], np.int32),
        "nonzero": np.packbits(np.concatenate([table.ravel() != 0 for table in tables])),
        "tables": np.concatenate([table[table != 0] for table in tables]),
        "gap_model": features.gap_model and gap_model_to_state(features.gap_model),
        "derived": list(map(_derived_to_state, features.derived)),
    }


def features_from_state(state: State, schema: Schema) -> Features:
    """Invert ``features_to_state``."""
    shapes = stored_array(state, "shapes", np.int32).astype(np.int64)
    require(
        shapes.shape == (len(schema.columns), 2) and shapes.min() >= 0,
        "the features do not describe each column once",
    )
    state = state | {"tables": _with_zeros(state, sum(shapes.prod(axis=1).tolist()))}
    tables = zip(schema.columns, _pieces(state, "tables", shapes.prod(axis=1)), shapes, strict=True)
    features = Features(tuple(t.reshape(s) if c.is_categorical else None for c, t, s in tables))
    gap_model = None
    if state["gap_model"] is not None:
        check_features(features, schema)
        gap_model = gap_model_from_state(state["gap_model"], features.column_of_feature)
    return Features(features.tables, gap_model, tuple(map(_derived_from_state, state["derived"])))


def _derived_to_state(derived: Derived) -> State:
    warp = derived.warp and warp_to_state(derived.warp)
    return vars(derived) | {"steps": vars(derived.steps), "warp": warp}


def _derived_from_state(state: State) -> Derived:
    steps = Steps(*(stored_array(state["steps"], name, np.float64) for name in ("edges", "levels")))
    warp = None if state["warp"] is None else warp_from_state(state["warp"])
    return replace(Derived(**state), steps=steps, warp=warp)


def _with_zeros(state: State, size: int) -> Floats:
    """Spread the stored values of the tables over the places that ``nonzero`` marks."""
    bits, values = (
        stored_array(state, "nonzero", np.uint8),
        stored_array(state, "tables", np.float64),
    )
    require(bits.shape == (-(-size // 8),), "it declares sizes that its tables do not have")
    is_stored, joined = np.unpackbits(bits, count=size).view(bool), np.zeros(size)
    require(values.shape == (is_stored.sum(),), "its tables and nonzero have different sizes")
    joined[is_stored] = values
    return joined


def _pieces(state: State, name: str, lengths: Integers) -> list[Floats]:
    joined = stored_array(state, name, np.float64)
    require(
        joined.shape == (sum(lengths.tolist()),),
        f"it declares sizes that its {name} do not have",
    )
    return np.split(joined, np.cumsum(lengths)[:-1])
