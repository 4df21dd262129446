"""Reading a survival target, and the times at which a model is asked."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prtree.jit.arrays import Floats
from prtree.model.tasks.task import target_array
from prtree.table.reading.source import without_index

TIME, EVENT, ENTRY = range(3)
MAX_CAUSES = 20
_PARTS = {"time": TIME, "duration": TIME, "event": EVENT, "entry": ENTRY}
_HOW = (
    "Pass a frame or a structured array with the columns 'event' (0 if censored, or else the cause "
    "from 1) and 'time', and optionally 'entry'."
)


def read_follow_up(y: ArrayLike, n_rows: int) -> Floats:
    """Return the targets (rows, 3) of a frame or a structured array."""
    columns, targets = _columns_of(y), np.zeros((n_rows, 3))
    for part, name in _parts_of(columns).items():
        if columns[name].dtype.kind in "mM":
            raise ValueError(
                f"y's {name!r} holds dates or durations. Turn them into numbers in the unit that "
                "you will ask in, such as (end - start) / pd.Timedelta(days=1)."
            )
        values = target_array(columns[name], n_rows)
        try:
            targets[:, part] = values
        except (TypeError, ValueError) as error:
            raise ValueError(f"y's {name!r} must hold numbers ({error}). {_HOW}") from None
    time, event, entry = targets.T
    faults = {
        "a negative or infinite time": (time < 0) | np.isinf(time) | (entry < 0),
        "an entry after its exit": entry > time,
        f"an event other than 0 (censored) or a cause from 1 to {MAX_CAUSES}": ~np.isin(
            event, range(MAX_CAUSES + 1)
        ),
    }
    for fault, is_wrong in faults.items():
        if is_wrong[row := is_wrong.argmax()]:
            raise ValueError(
                f"y has {fault} in {is_wrong.sum():,} row(s). The first has the time "
                f"{time[row]:g}, the event {event[row]:g} and the entry {entry[row]:g}. "
                "Correct or drop those rows, and check which column is which."
            )
    return targets


def _columns_of(y: ArrayLike) -> dict[str, NDArray[np.generic]]:
    y = without_index(y)
    names = getattr(y, "column_names", y.columns) if hasattr(type(y), "columns") else None
    names = y.dtype.names if isinstance(y, np.ndarray) else names
    if names is None or len(set(names)) not in (2, 3):
        start = "This estimator requires y to be passed" if y is None else "y is no survival target"
        raise ValueError(f"{start}. {_HOW}")
    return {str(name): np.asarray(y[name]) for name in names}


def _parts_of(columns: dict[str, NDArray[np.generic]]) -> dict[int, str]:
    """Return the name of each part. Of just two columns, one may be told by the other."""
    parts = {_PARTS[key]: name for name in columns if (key := name.strip().lower()) in _PARTS}
    if len(columns) == 2 and not parts:
        flags = [name for name, values in columns.items() if values.dtype == bool]
        parts = {EVENT: flags[0]} if len(flags) == 1 else {}
    if len(columns) == 2 and len(parts) == 1 and ENTRY not in parts:
        (other,) = set(columns).difference(parts.values())
        parts = {TIME: other, EVENT: other} | parts
    if len(parts) < len(columns) or not {TIME, EVENT} <= set(parts):
        raise ValueError(
            f"y's {list(columns)} do not say which is the event and which the time. {_HOW}"
        )
    if parts[EVENT].strip().lower() in ("censored", "is_censored", "alive"):
        raise ValueError(f"y's {parts[EVENT]!r} seems to mark the rows with no event. {_HOW}")
    return parts


def read_times(times: ArrayLike | None) -> Floats:
    """Return the times (times,) that a curve is asked for."""
    given = np.atleast_1d(np.asarray([] if times is None else times))
    if given.dtype.kind not in "iuf" or given.ndim != 1 or not len(given) or not (given >= 0).all():
        raise ValueError(
            "times must be one or more numbers from 0 on, in the unit of training's, such as "
            f"[365, 1825]. Got {times!r:.80}."
        )
    return given.astype(np.float64)
