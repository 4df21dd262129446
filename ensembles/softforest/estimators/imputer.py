"""The imputer's scikit-learn estimator."""

import datetime as dt
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from threadpoolctl import threadpool_limits

from prtree.base.parameters import (
    N_JOBS,
    RANDOM_STATE,
    READING_RULES,
    check_parameters,
    check_value,
    integer,
    real,
)
from prtree.base.table_estimator import TableEstimator
from prtree.base.training import make_generator
from prtree.jit.arrays import Floats, Table
from prtree.model.invariants import State
from prtree.table.reading.dates import DURATION, TIME_OF_DAY
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings, select_columns
from softforest.imputing.chained import draw_tables
from softforest.imputing.frames import Fill, completed, with_rare_text
from softforest.imputing.imputation import Imputation, spellings_of
from softforest.imputing.spelling import Spelling
from softforest.imputing.table import IncompleteTable, is_left, read_table


class SoftBoostImputer(OneToOneFeatureMixin, TransformerMixin, TableEstimator):
    """Fill in missing values, by a small booster for each column.

    It does the job of missForest [1]_, and ``sample`` does that of mice [2]_. It takes every table
    that the estimators take, and they need none of this.

    Parameters
    ----------
    categorical_features : list of names, positions or booleans, optional
        Numeric columns that hold category codes. Text and categorical columns need no mention.
    missing_values : value, list of values, or dict of either by column, optional
        Codes for a missing value, such as -200 or "unknown". Those cells are filled too.
    on_unreadable : "error" or "gap", default="error"
        Whether a cell that cannot be parsed is refused, or filled with a warning.
    n_jobs : int, default=-1
        Threads; -1 is all cores. The results do not depend on it.
    random_state : int or RandomState, optional

    References
    ----------
    .. [1] D. J. Stekhoven and P. Bühlmann (2012). MissForest: non-parametric missing value
       imputation for mixed-type data. Bioinformatics 28, 112-118.
    .. [2] S. van Buuren (2018). Flexible Imputation of Missing Data, second edition. CRC Press.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> age = np.random.default_rng(0).integers(5, 80, 300)
    >>> X = pd.DataFrame({"age": age, "stage": np.where(age < 18, "child", "adult")})
    >>> imputer = SoftBoostImputer(random_state=0).fit(X)
    >>> imputer.transform(pd.DataFrame({"age": [9, 50], "stage": [None, "adult"]}))
       age  stage
    0    9  child
    1   50  adult
    """

    model_: Imputation

    def __init__(
        self,
        *,
        categorical_features: Any = None,
        missing_values: Any = None,
        on_unreadable: str = "error",
        n_jobs: int | None = -1,
        random_state: Any = None,
    ) -> None:
        self.categorical_features = categorical_features
        self.missing_values = missing_values
        self.on_unreadable = on_unreadable
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Table, y: object = None) -> Self:
        """Learn each column from the others, whether or not it has missing values here.

        Parameters
        ----------
        X : table of shape (rows, columns)
        y : ignored

        Returns
        -------
        self
        """
        self.model_ = Imputation.fitted(X, *self._read(X), self.n_jobs)
        return self

    def transform(self, X: Table) -> Table:
        """Return a copy of a table, with the best guess in each missing cell.

        That is a number's mean, within training's range and precision, or the most probable
        category. A column that was empty in training, an ID and free text are left as they are.

        Parameters
        ----------
        X : table of shape (rows, columns)

        Returns
        -------
        table of shape (rows, columns)
            Of the same kind as ``X``, with the columns in training's order.
        """
        self._require_fit()
        return self.model_.transform(X, self.n_jobs)

    def sample(
        self, X: Table, n_tables: int = 5, shift: Mapping[Any, Any] | None = None
    ) -> list[Table]:
        """Return several completed copies of a table, for multiple imputation.

        It learns from ``X`` alone, and neither needs nor changes a ``fit``. Put all the columns of
        the analysis in ``X``, its outcome too. A filled cell is a value that its column has, except
        that the long tail of a skewed column may be continued.

        Parameters
        ----------
        X : table of shape (rows, columns)
        n_tables : int, default=5
        shift : dict by column, optional
            An amount to add to each of a column's filled cells, for a sensitivity analysis. It is
            a number, or a timedelta for dates and durations. The other columns do not follow it.

        Returns
        -------
        list of tables of shape (rows, columns)
        """
        check_value("n_tables", n_tables, integer(1))
        table, rng = self._read(X)
        schema, source = table.schema, table.schema.open(X)
        spellings = spellings_of(source, table)
        shifts = _read_shift(shift, schema, spellings)

        def written(cells: Floats) -> Table:
            fills = {}
            for at, is_filled in enumerate((np.isnan(table.cells) & ~np.isnan(cells)).T):
                if len(rows := np.flatnonzero(is_filled)):
                    column, spelling = schema.columns[at], spellings[at]
                    values = spelling.rounded(column, cells[rows, at]) + shifts[at]
                    fills[at] = Fill(column, spelling, rows, values)
                    if column.rare_share:
                        fills[at] = with_rare_text(fills[at], source, table.cells[:, at], at, rng)
            return completed(X, source, fills)

        # BLAS's own threads would spin beside ours, and make the rounding depend on their number.
        with threadpool_limits(1, "blas"):
            return list(map(written, draw_tables(table, n_tables, rng, self.n_jobs)))

    def _read(self, X: Table) -> tuple[IncompleteTable, np.random.Generator]:
        check_parameters(self, READING_RULES | {"n_jobs": N_JOBS, "random_state": RANDOM_STATE})
        rng = make_generator(self.random_state)
        return read_table(X, ReadingSettings.of(self), rng), rng

    def _model_to_state(self, model: Imputation) -> State:
        return model.to_state()

    def _model_from_state(self, state: State, attributes: State) -> Imputation:
        return Imputation.from_state(state)


def _read_shift(
    shift: Mapping[Any, Any] | None, schema: Schema, spellings: tuple[Spelling, ...]
) -> Floats:
    """Return the amount (columns,) to add to each column's cells."""
    if not isinstance(shift, Mapping | None):
        raise TypeError(f"shift must be a dict, such as {{'glucose': 20}}. Got {shift!r}.")
    shifts = np.zeros(len(schema.columns))
    for key, amount in (shift or {}).items():
        at = select_columns([key], schema.names, "shift").argmax()
        column = schema.columns[at]
        if is_left(column) or column.kind not in ("number", "datetime"):
            raise ValueError(
                f"shift names {column.name!r}, but only imputed numbers and dates can be moved. "
                "Leave it out."
            )
        if column.kind == "datetime" or column.notation.unit in (DURATION, TIME_OF_DAY):
            if not isinstance(amount, dt.timedelta):
                raise TypeError(f"The shift of {column.name!r} needs a unit. Give a timedelta.")
            amount, step = amount.total_seconds(), spellings[at].step
            if step and amount % step and (spellings[at].patterns or spellings[at].objects):
                raise ValueError(
                    f"{column.name!r} is written in steps of {dt.timedelta(seconds=step)}, so it "
                    "cannot show that shift. Give a whole number of those."
                )
        check_value(f"shift of {column.name}", amount, real(-1e300, 1e300))
        shifts[at] = amount
    return shifts
