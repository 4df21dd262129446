"""One chain of functions, each from a format's state to the next. docs/file-format.md lists them.

A state holds an estimator's ``parameters``, its fitted ``attributes`` and its ``model``. The rest
of the code reads only the latest format, so a migration supplies whatever an earlier one lacks.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from prtree.model.intervals import mirrored
from prtree.model.invariants import State, require, stored_array
from prtree.model.links import Link
from prtree.model.tasks import Aim
from prtree.table.reading import Notation
from prtree.version import __version__

#: The ``loss_prior`` of every imputation model before format 3.
LOSS_PRIOR = np.full(3, 0.01 / 3)


def _to_format_2(state: State) -> State:
    """Take the category tables out of the schema, and put in the notations that were beside it."""
    model, schema = state["model"], state["model"]["schema"]
    names, layout = schema["names"], state["attributes"].get("table_habits_")
    sizes, shapes = np.hsplit(stored_array(schema, "sizes", np.int32), [2])
    added = {
        "sizes": sizes,
        "string_names": True,
        "spare_names": [],
        "target_names": [],
        "on_unreadable": "error",
        "notations": [{}] * len(names),
        "ignored": [False] * len(names),
        "ranks": [[]] * len(names),
    }
    if layout is not None:
        columns = zip(names, schema["categories"], strict=False)
        added["notations"] = [Notation.from_format_1(layout, *each).as_data() for each in columns]
        added["spare_names"] = [name for name in layout.get("names", ()) if name not in names]
    features = {"shapes": shapes, "tables": schema["tables"], "gap_model": None}
    return state | {"model": model | {"schema": schema | added, "features": features}}


def _to_format_3(state: State) -> State:
    """Move the intervals from the attributes into the model."""
    model, attributes = _model_to_format_3(state["model"]), dict(state["attributes"])
    if (intervals := attributes.pop("interval_calibration_", None)) is not None:
        bounds = Link(model["link"]["name"]).bounds(len(model["base"]))
        intervals = model["intervals"] = {"bounds": bounds, "mean_power": 0.0} | intervals
        if not intervals.get("is_signed"):
            scores, levels = (stored_array(intervals, n, np.float64) for n in ("scores", "levels"))
            require(scores.ndim == levels.ndim == 2, "its scores or levels are not a matrix")
            intervals["scores"], intervals["levels"] = mirrored(scores, levels)
        if "error_model" in intervals:
            intervals["error_model"] = _model_to_format_3(intervals["error_model"])
    return state | {"model": model, "attributes": attributes}


def _model_to_format_3(model: State) -> State:
    """Leave the zeros out of the category tables, and add the new parts, all of them empty."""
    n_columns, features = len(model["schema"]["names"]), model["features"]
    tables, gap_model = stored_array(features, "tables", np.float64), features["gap_model"]
    if gap_model is not None:
        gap_model = gap_model | {"loss_rate": np.zeros(n_columns), "loss_prior": LOSS_PRIOR}
    packed = {"nonzero": np.packbits(tables != 0), "tables": tables[tables != 0]}
    shifts = dict.fromkeys(("outage_shifts", "panel_shifts"), [()] * n_columns)
    empty = {"threshold": None, "correction": None, "intervals": None}
    return (empty | model) | {
        "schema": model["schema"] | shifts | {"gap_effects": [None] * n_columns},
        "features": features | packed | {"gap_model": gap_model, "derived": []},
        "link": model["link"] | {"intercepts": []},
    }


def _to_format_4(state: State) -> State:
    """Add the task, the offset's place, and the attributes that fits of 0.1 and 0.2 lack.

    Release 0.3 saved such a fit in format 3 without adding them.
    """
    model, attributes = state["model"], dict(state["attributes"])
    added: State = {}
    if "learning_curves_" in attributes:  # It is a forest or a booster.
        added |= {"validated_on_": None, "time_column_": None}
        if model["classes"] is None:
            added["target_bounds_"] = Link(model["link"]["name"]).bounds(len(model["base"]))
    if "original_" in attributes:  # It is an adopted model.
        added["loss_name_"] = ""
    attributes = added | attributes
    aim = _aim_of(attributes, state.get("parameters", {}))
    attributes.pop("statistic_", None)
    model = _model_to_format_4(model, aim) | {"takes_offset": attributes.pop("has_offset_", False)}
    return state | {"model": model, "attributes": attributes}


def _aim_of(attributes: State, parameters: State) -> Aim:
    """Return what a fit's loss aimed at. A single tree names no loss, and aims at the mean."""
    name = attributes.get("loss_name_", "RMSE")
    aim = Aim.of_objective(name)
    if name == "pinball loss":
        aim = Aim(parameters.get("quantile"))
    elif name == "Tweedie deviance":
        aim = Aim(power=float(parameters.get("tweedie_power", aim.power)))
    elif parameters.get("loss") == "huber":
        aim = Aim("robust", is_absolute=True)
    return aim._replace(statistic=attributes.get("statistic_", aim.statistic))


def _model_to_format_4(model: State, aim: Aim) -> State:
    task = {name: model[name] for name in ("link", "classes", "threshold")} | {
        "kind": "regression" if model["classes"] is None else "classification",
        "aim": aim._asdict(),
        "target_names": model["schema"]["target_names"],
    }
    of_derived = {"unseen_variance": 0.0, "factor": 1.0, "warp": None}
    derived = [each | of_derived for each in model["features"]["derived"]]
    if (intervals := model["intervals"]) and "error_model" in intervals:
        error_model = _model_to_format_4(intervals["error_model"], Aim(power=1.0))
        model = model | {"intervals": intervals | {"error_model": error_model}}
    n_columns = len(model["schema"]["names"])
    of_columns = {"roles": "feature", "rare_shares": 0.0, "open": False}
    return model | {
        "schema": model["schema"] | {key: [each] * n_columns for key, each in of_columns.items()},
        "features": model["features"] | {"derived": derived},
        "task": task,
        "takes_offset": False,
    }


#: Add one when an older release would misread the state. Never change what a released one reads.
_MIGRATIONS = (_to_format_2, _to_format_3, _to_format_4)
FORMAT_VERSION = len(_MIGRATIONS) + 1


def migrated(state: State) -> State:
    """Return a state of any format in the latest one. The given state is not changed."""
    check_format_version(state.get("format_version"), state.get("release"))
    if state["model"] is not None:  # An estimator that is not fitted has only its parameters.
        with refusing_malformed():
            for migration in _MIGRATIONS[state["format_version"] - 1 :]:
                state = migration(state)
    return state | {"format_version": FORMAT_VERSION}


def check_format_version(version: object, release: object) -> None:
    """Refuse a state that this release cannot read."""
    if type(version) is not int or version < 1:
        raise ValueError(f"Invalid model: {version!r} is not a format version.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The model is in a newer format, version {version}, written by softforest {release}. "
            f"softforest {__version__} reads up to version {FORMAT_VERSION}: upgrade it."
        )


@contextmanager
def refusing_malformed() -> Iterator[None]:
    """Turn the errors of reading a damaged state into a ValueError."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, OverflowError) as error:
        raise ValueError(f"Invalid model: a part is missing or malformed ({error!r}).") from error
