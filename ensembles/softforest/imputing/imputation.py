"""A fitted imputer's model, and its state. docs/file-format.md is the layout."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from prtree.features import Features
from prtree.jit.arrays import Floats, Table
from prtree.jit.threads import map_on_threads
from prtree.model.calendars import with_calendars
from prtree.model.invariants import State, check_features, check_schema, require, stored_array
from prtree.model.migrations import refusing_malformed
from prtree.model.state import (
    features_from_state,
    features_to_state,
    model_from_state,
    model_to_state,
    schema_from_state,
    schema_to_state,
)
from prtree.table.reading import MatchedTable
from prtree.table.schema import Schema
from softforest.imputing.boosters import ColumnBooster, fit_booster
from softforest.imputing.frames import Fill, completed
from softforest.imputing.spelling import Spelling
from softforest.imputing.table import IncompleteTable, is_left

#: A booster is given about this many values at a time, which keeps memory flat.
_BATCH_VALUES = 1 << 19
_MAX_DIGITS = 1000


@dataclass(frozen=True, eq=False)
class Imputation:
    """``table ─ schema ─▶ cells ─ features ─▶ filled matrix ─ a column's booster ─▶ its cells``."""

    schema: Schema
    features: Features
    spellings: tuple[Spelling, ...]  # (columns,)
    boosters: tuple[ColumnBooster | None, ...]  # (columns,) None for one that is left as it is

    #: As a ``Model`` has, for the routes that ask.
    needed_offset_width = 0

    @classmethod
    def fitted(
        cls, X: Table, table: IncompleteTable, rng: np.random.Generator, n_jobs: int | None
    ) -> Self:
        """Fit a booster for each column of a table, which was read from ``X``."""
        columns = table.schema.columns
        streams = rng.spawn(len(columns))

        def booster_of(at: int) -> ColumnBooster | None:
            return None if is_left(columns[at]) else fit_booster(table, at, streams[at])

        boosters = tuple(map_on_threads(booster_of, range(len(columns)), n_jobs))
        spellings = spellings_of(table.schema.open(X), table)
        return cls(table.schema, table.features, spellings, boosters)

    def fills(self, cells: Floats, n_jobs: int | None) -> dict[int, Fill]:
        """Return the best value for each missing cell (rows, columns), by column."""
        cells = self.schema.with_rare(cells)
        wanted = [
            at for at, each in enumerate(self.boosters) if each and np.isnan(cells[:, at]).any()
        ]
        fills = map_on_threads(lambda at: self._fill(cells, at), wanted, n_jobs)
        return dict(zip(wanted, fills, strict=True))

    def transform(self, X: Table, n_jobs: int | None) -> Table:
        """Return a copy of a table with those values."""
        source = self.schema.open(X)
        return completed(X, source, self.fills(source.cells(0, source.n_rows), n_jobs))

    def _fill(self, cells: Floats, at: int) -> Fill:
        column, booster, spelling = self.schema.columns[at], self.boosters[at], self.spellings[at]
        assert booster is not None
        rows, best = np.flatnonzero(np.isnan(cells[:, at])), []
        width = max(len(self.features), len(booster.codes))
        for batch in np.array_split(rows, min(len(rows) * width // _BATCH_VALUES + 1, len(rows))):
            outputs = booster.predict(self.features, cells[batch], at)
            if column.is_categorical:
                # Not BLAS, whose rounding depends on the batch.
                chances = np.einsum("ro,co->rc", outputs, booster.codes)
                chances[:, np.arange(len(booster.codes)) == column.rare_cell] = -np.inf
                best.append(chances.argmax(axis=1).astype(np.float64))
            else:
                means = outputs[:, 0].clip(spelling.low, spelling.high)
                best.append(spelling.rounded(column, means))
        return Fill(column, spelling, rows, np.concatenate(best))

    def to_state(self) -> State:
        """Return plain data."""
        return {
            "schema": schema_to_state(self.schema),
            "features": features_to_state(self.features),
            "spellings": [s._asdict() | {"patterns": list(s.patterns)} for s in self.spellings],
            "boosters": [
                each and each._asdict() | {"model": model_to_state(each.model)}
                for each in self.boosters
            ],
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Invert ``to_state``, or raise a ValueError that says what is invalid."""
        with refusing_malformed():
            schema = schema_from_state(state["schema"])
            check_schema(schema)
            features = features_from_state(state["features"], schema)
            check_features(features, schema)
            require(
                features.gap_model is not None and not len(features.gap_model.copied),
                "it has no imputation model",
            )
            schema = with_calendars(schema, features, [range(len(features))])
            spellings = tuple(map(_spelling_from_state, state["spellings"]))
            boosters = tuple(each and _booster_from_state(each) for each in state["boosters"])
            imputation = cls(schema, features, spellings, boosters)
            imputation._check()
        return imputation

    def _check(self) -> None:
        columns = self.schema.columns
        require(len(self.spellings) == len(self.boosters) == len(columns), "it lacks a column")
        for column, booster in zip(columns, self.boosters, strict=True):
            require((booster is None) == is_left(column), f"{column.name!r} lacks its booster")
            if booster is None:
                continue
            features, encoded, codes, model = booster
            require(
                features.ndim == encoded.ndim == 1
                and np.isin(features, range(len(self.features))).all()
                and np.isin(encoded, range(len(columns))).all()
                and [each.categories for each in model.schema.columns]
                == [()] * len(features) + [columns[at].categories for at in encoded]
                and codes.shape == (len(column.categories), model.n_outputs if len(codes) else 0)
                and np.isfinite(codes).all(),
                f"the booster of {column.name!r} does not match the columns",
            )


def spellings_of(source: MatchedTable, table: IncompleteTable) -> tuple[Spelling, ...]:
    """Learn how a source writes each column of the table that was read from it."""
    spellings = []
    for at, column in enumerate(table.schema.columns):
        if is_left(column) or (position := source.positions[at]) is None:
            spellings.append(Spelling())
        else:
            values = source.column(position, 0, source.n_rows)
            spellings.append(Spelling.of(column, table.cells[:, at], values))
    return tuple(spellings)


def _spelling_from_state(state: State) -> Spelling:
    spelling = Spelling(**state)._replace(patterns=tuple(state["patterns"]))
    low, high, step, patterns, thousands, decimals, objects = spelling
    require(
        np.isfinite([low, high, step]).all()
        and step >= 0
        and decimals in range(_MAX_DIGITS)
        and all(isinstance(word, str) for word in (*patterns, thousands, objects)),
        "a column's range, step or pattern is not valid",
    )
    return spelling


def _booster_from_state(state: State) -> ColumnBooster:
    features, encoded = (stored_array(state, name, np.int64) for name in ("features", "encoded"))
    codes = stored_array(state, "codes", np.float64)
    return ColumnBooster(features, encoded, codes, model_from_state(state["model"]))
