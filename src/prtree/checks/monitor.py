"""The warning that ``predict`` gives of broken columns."""

import math
import sys
import time
import warnings
from collections import Counter
from types import FrameType
from typing import Any

import numpy as np

from prtree.checks.baseline import Baseline
from prtree.checks.batch import Batch
from prtree.checks.diagnosis import find_broken
from prtree.checks.evidence import MIN_ROWS, sample_rows
from prtree.checks.finding import Finding, describe_broken
from prtree.checks.screen import find_suspects, limits_of
from prtree.jit.arrays import Floats, read_only
from prtree.table.reading import MatchedTable
from prtree.table.reading.messages import warn_of_input
from prtree.table.schema import Schema

_SAMPLE_ROWS = 256
#: Calls with too few rows to check are pooled, and checked once there have been this many.
_POOLED_CALLS = 200
#: A full diagnosis costs as much as predicting a short batch. So when short batches keep failing
#: the quick screen in the same columns, the first few are diagnosed, and then one in many.
_FIRST_LOOKS, _LOOK_EVERY, _MIN_LONG_ROWS = 8, 64, 10_000
_MAX_SUSPICIONS = 1000
_ADVICE = "The predictions may be wrong; check_input or softforest check shows every column."
_REMINDER_SECONDS = 3600
#: These call ``predict`` on rows that they have altered on purpose, or on an input example.
_ALTERING_MODULES = (
    *("sklearn.inspection.", "shap.", "lime."),
    *("mlflow.models.model.", "mlflow.models.signature.", "mlflow.models.utils."),
)


def sample_of(cells: Floats, n_rows: int) -> Floats:
    """Return what to look at among some cells (rows, columns) of a table of ``n_rows``."""
    if n_rows <= _SAMPLE_ROWS:
        return cells
    return cells[sample_rows(len(cells), math.ceil(_SAMPLE_ROWS * len(cells) / n_rows))]


class InputMonitor:
    """Looks at the tables that one estimator predicts. It is never saved."""

    _schema: Schema | None = None

    def _start(self, schema: Schema) -> None:
        self._baselines = [Baseline(column) for column in schema.columns]
        self._limits = limits_of(self._baselines)
        self._pool: list[bytes] = []  # the cells of recent short calls
        self._suspicions: Counter[bytes] = Counter()  # how often each set of suspects came up
        self._told: dict[tuple[int, str], float] = {}  # (column, fault) -> when
        self._filters: Any = None
        self._schema = schema  # Last, since another thread may be predicting.

    def look(self, schema: Schema, table: MatchedTable, samples: list[Floats]) -> None:
        """Warn of broken columns, from the ``sample_of`` each chunk of a table."""
        if schema is not self._schema:
            self._start(schema)
        if table.n_rows >= MIN_ROWS:
            cells = samples[0] if len(samples) == 1 else np.concatenate(samples)
        elif samples:
            pool, rows = self._pool, samples[0].tobytes()
            if not pool or rows != pool[-1]:  # A retry or a health check is no further evidence.
                pool.append(rows)
            if len(pool) < _POOLED_CALLS:
                return
            self._pool = []
            cells = np.frombuffer(b"".join(pool)).reshape(-1, len(self._baselines))
        else:
            return
        suspects = find_suspects(read_only(cells, np.float64), self._limits)
        if len(suspects) and self._is_due(suspects.tobytes(), table.n_rows):
            self._tell(schema, find_broken(Batch(self._baselines, cells, table), suspects.tolist()))

    def _is_due(self, suspicion: bytes, n_rows: int) -> bool:
        if is_called_from(_ALTERING_MODULES):
            return False
        # ``catch_warnings`` installs a new list. Reset the warning's rate limit for that block.
        if warnings.filters is not self._filters:
            self._filters, self._told, self._suspicions = warnings.filters, {}, Counter()
        if len(self._suspicions) > _MAX_SUSPICIONS:
            self._suspicions.clear()
        self._suspicions[suspicion] += 1
        count = self._suspicions[suspicion]
        return count <= _FIRST_LOOKS or count % _LOOK_EVERY == 0 or n_rows >= _MIN_LONG_ROWS

    def _tell(self, schema: Schema, broken: dict[int, Finding]) -> None:
        """Warn, unless each fault was reported within the hour.

        Python's own rate limit goes by the text, which differs with each batch. It is also reset
        whenever any library touches the filters.
        """
        now, faults = time.monotonic(), [(at, found.fault) for at, found in broken.items()]
        if any(now - self._told.get(fault, -np.inf) >= _REMINDER_SECONDS for fault in faults):
            suspicions, self._suspicions = self._suspicions, Counter()
            # Under the filter "error", every call raises.
            warn_of_input(f"{describe_broken(schema.names, broken)} {_ADVICE}")
            self._told, self._suspicions = self._told | dict.fromkeys(faults, now), suspicions


def is_called_from(modules: tuple[str, ...]) -> bool:
    """Read the call stack: other libraries call the plain ``predict``, and leave no other sign."""
    frame: FrameType | None = sys._getframe()
    while frame and not f"{frame.f_globals.get('__name__')}.".startswith(modules):
        frame = frame.f_back
    return frame is not None
