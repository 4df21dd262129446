"""What the pickles and MLflow models of earlier releases need in order to load.

Up to release 0.3, the pickle of a bare ``Model`` called the class with its fields in order, and
those were objects of our other classes. They are read here only for their attributes, which are
turned into a versioned state. So a dataclass such as ``Schema`` may change its fields. If one moves
or goes, list ``SimpleNamespace`` under its old name in ``_MOVED``. Pickles call ``Trees``,
``GapModel`` and the named tuples with their fields in order, so those must move in order to change.
"""

import sys
from collections.abc import Sequence
from functools import wraps
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType, SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from prtree.base.splitters import MissingnessKFold
from prtree.features.gaps.patterns import GapPatterns
from prtree.growers.paper.regions import Region
from prtree.jit.arrays import Booleans, Floats
from prtree.model import Model
from prtree.model.gap_state import gap_model_to_state
from prtree.model.invariants import State
from prtree.model.links import Link
from prtree.model.migrations import LOSS_PRIOR
from prtree.model.state import restore_model
from prtree.table.column import Column

#: Each release pickled more of these than the one before.
_MODEL_FIELDS = (
    *("schema", "trees", "base", "target_scale", "routing", "link", "classes"),
    *("features", "intervals", "threshold", "correction"),
)
#: An error model is unpickled before the model that holds it, which needs its state again.
_STATES: WeakKeyDictionary[Model, State] = WeakKeyDictionary()
_init = Model.__init__


@wraps(_init)
def _init_or_restore(model: Model, *pickled: object, **fields: Any) -> None:
    """``Model`` takes only keywords, so a call with positions comes from an old pickle."""
    if not pickled:
        return _init(model, **fields)
    state = _STATES[model] = _model_in_format_3(dict(zip(_MODEL_FIELDS, pickled, strict=False)))
    return restore_model(model, {"format_version": 3, "attributes": {}, "model": state})


Model.__init__ = _init_or_restore  # type: ignore[assignment,method-assign]


def _model_in_format_3(old: State) -> State:
    schema, correction = dict(vars(old["schema"])), old.get("correction")
    columns = [vars(column) for column in schema["columns"]]
    if "features" in old:
        features = dict(vars(old["features"]))
    else:
        features = {"tables": [column["table"] for column in columns]}
    return old | {
        "schema": _schema_in_format_3(schema, columns),
        "features": _features_in_format_3(features),
        "trees": vars(old["trees"]),
        "correction": None if correction is None else vars(correction),
        "routing": vars(old["routing"]),
        "link": {"intercepts": ()} | vars(old["link"]),
        "threshold": old.get("threshold"),
        "intervals": old.get("intervals") and _intervals_in_format_3(old["intervals"]),
    }


def _schema_in_format_3(schema: State, columns: list[State]) -> State:
    def listed(field: str, default: object = ()) -> list[Any]:
        return [column.get(field, default) for column in columns]

    quantiles, frequencies = listed("quantiles"), listed("frequencies")
    return {
        "named": schema["named"],
        "string_names": schema.get("string_names", True),
        "spare_names": list(schema.get("spare_names", ())),
        "on_unreadable": schema.get("on_unreadable", "error"),
        "target_names": list(schema.get("target_names", ())),
        "names": listed("name"),
        "notations": [
            {key: value for key, value in vars(notation).items() if not key.startswith("_")}
            for notation in listed("notation", SimpleNamespace())
        ],
        "ignored": listed("ignored", False),
        "kinds": listed("kind"),
        "categories": list(map(list, listed("categories"))),
        "ranks": listed("ranks"),
        "gap_effects": listed("gap_effect", None),
        "outage_shifts": listed("outage_shift"),
        "panel_shifts": listed("panel_shift"),
        "gap_share": np.array(listed("gap_share"), np.float64),
        "sizes": np.array([[*map(len, quantiles)], [*map(len, frequencies)]], np.int32).T,
        "quantiles": np.concatenate(quantiles),
        "frequencies": np.concatenate(frequencies),
    }


def _features_in_format_3(features: State) -> State:
    tables = [np.empty((0, 1)) if table is None else table for table in features["tables"]]
    joined, derived = np.concatenate(tables, axis=None), features.get("derived", ())
    if (gap_model := features.get("gap_model")) is not None:
        gap_model = gap_model_to_state(gap_model)
        # It is a single 0 in a model of release 0.2, even one that release 0.3 pickled again.
        gap_model["loss_rate"] = gap_model["loss_rate"] + np.zeros(len(gap_model["gap_rate"]))
    return {
        "shapes": np.array([table.shape for table in tables], np.int32),
        "nonzero": np.packbits(joined != 0),
        "tables": joined[joined != 0],
        "gap_model": gap_model,
        "derived": [vars(each) | {"steps": vars(each.steps)} for each in derived],
    }


def _intervals_in_format_3(intervals: object) -> State:
    state = dict(vars(intervals))
    if (error_model := state.pop("error_model")) is not None:
        state |= {"error_features": error_model[0], "error_model": _STATES[error_model[1]]}
    return state


def _column(*fields: Any) -> Column:
    """Rebuild a column of release 0.1, whose last field was its category table."""
    column = Column(*fields[:-1])
    vars(column)["table"] = fields[-1]
    return column


class _GapPatterns:
    """Rebuilds the patterns of release 0.2, which had no rates of loss."""

    def __new__(cls, share: Floats, gap_rate: Floats, uninformative: Booleans) -> Any:
        return GapPatterns(share, gap_rate, uninformative, np.zeros(1), LOSS_PRIOR)


#: An explanation holds columns and a pair holds a link, so those two become the real classes.
_MOVED: dict[str, dict[str, object]] = {
    "prtree.columns": {},
    "prtree.columns.column": {"Column": _column},
    "prtree.columns.schema": {
        "Schema": lambda columns, named: SimpleNamespace(columns=columns, named=named)
    },
    "prtree.features.gaps.accidents": {"GapPatterns": _GapPatterns},
    "prtree.links": {"Link": Link},
    "prtree.paper": {},
    "prtree.paper.regions": {"Region": Region},
    "prtree.paper.splitters": {"MissingnessKFold": MissingnessKFold},
    "prtree.routing": {"Routing": SimpleNamespace},
}

for _name, _contents in _MOVED.items():
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name]).update(_contents, __path__=[])


class _SameRelease:
    """Finds this project's other packages where they were when the core was imported.

    An MLflow model of release 0.1 puts its own copies first on ``sys.path``, and they cannot run on
    another release's core.
    """

    def __init__(self) -> None:
        self._path = list(sys.path)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in ("softforest", "softforest_export"):
            return None
        spec = PathFinder.find_spec(name, self._path)
        return spec if spec and spec.has_location else None


sys.meta_path.insert(0, _SameRelease())
