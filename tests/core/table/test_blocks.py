"""A table's schema does not depend on how its rows are divided."""

import pickle

import numpy as np
import pandas as pd
import pytest

from prtree.table.inference import Block, learn_schema, merge
from prtree.table.reading import Source
from prtree.table.settings import ReadingSettings

N_ROWS = 900


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def in_blocks(X, size, kept=None, **settings):
    kept = np.ones(len(X), bool) if kept is None else kept
    blocks = [
        Block(Source(X[at : at + size]), kept[at : at + size], f"block {at // size}")
        for at in range(0, len(X), size)
    ]

    def over_blocks(summarise):
        first, *others = [pickled(pickled(summarise)(block)) for block in blocks]
        return merge([first, merge(others)]) if others else first

    return learn_schema(over_blocks, ReadingSettings(**settings))


@pytest.mark.filterwarnings("ignore::prtree.table.reading.InputWarning")
@pytest.mark.parametrize("size", [70, 450])
def test_typed_and_mixed_columns_in_blocks(size):
    rng, rows = np.random.default_rng(size), np.arange(N_ROWS)
    hours = pd.date_range("2024-02-20", periods=N_ROWS, freq="2h", tz="Europe/Berlin")
    X = pd.DataFrame(
        {
            "number": np.where(rows < 100, np.nan, rng.normal(size=N_ROWS)),
            "ids": np.where(rows < 500, rows % 5, 2**62 + rows % 7),
            "code": pd.Categorical(rows // 100),
            "grade": pd.Categorical.from_codes(rows // 300, ["low", "mid", "high"], ordered=True),
            "mixed": [row + 0.5 if row < 600 else f"{row}.25" for row in rows.tolist()],
            "late": [None if row < 600 else hours[row].date() for row in rows],
            "at": hours,
            "offsets": hours.astype(str),
            "impossible": [*hours[1:].strftime("%Y-%m-%d %H:%M"), "2024-12-32 10:00"],
        }
    )
    kept = (rows > 80) & (rows % 9 > 0)
    whole, parts = in_blocks(X, N_ROWS, kept), in_blocks(X, size, kept)
    kinds = "number text code text number datetime datetime datetime text"
    assert [column.kind for column in parts.columns] == kinds.split()
    assert parts.columns[3].ranks == (2, 0, 1)
    for one, other in zip(whole.columns, parts.columns, strict=True):
        for name in ("kind", "notation", "categories", "ranks", "gap_share"):
            assert getattr(one, name) == getattr(other, name)
        np.testing.assert_array_equal(one.frequencies, other.frequencies)
        spread = np.ptp(one.quantiles) if len(one.quantiles) else 0
        np.testing.assert_allclose(one.quantiles, other.quantiles, rtol=0, atol=0.03 * spread)


def test_summaries_of_numbers_and_dates_are_small():
    moments = pd.date_range("2020-01-01", periods=20_000, freq="37min")
    amounts = [f"${value:,.2f}" for value in np.linspace(1, 90_000, len(moments))]
    block = Block(Source({"at": moments.strftime("%d/%m/%Y %H:%M").tolist(), "fee": amounts}))

    def over_blocks(summarise):
        summary = summarise(block)
        assert len(pickle.dumps(summary)) < 20_000
        return summary

    schema = learn_schema(over_blocks, ReadingSettings())
    assert [column.notation.style for column in schema.columns] == ["dmy", "."]


def test_a_fault_is_placed_in_its_block():
    X = pd.DataFrame({"x": [1, 2, 3, np.inf, 5, np.inf]})
    with pytest.raises(ValueError, match="infinity in block 1, in row 1, the first of 2"):
        in_blocks(X, 2)
