"""A filled cell is a value of its column's kind, in a table of the kind that was given."""

import datetime as dt
import enum
from decimal import Decimal

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from softforest import InputWarning, SoftBoostImputer

N = 150
RNG = np.random.default_rng(0)
Z = RNG.normal(size=N)
LEVEL = np.digitize(Z, [-0.5, 0.5])
DAYS = pd.Timestamp("2024-03-20") + pd.to_timedelta((20 * Z).round(), "D")
IS_MISSING = np.arange(N) % 6 == 0
Colour = enum.Enum("Colour", "RED GREEN BLUE")

COLUMNS = {
    "float32": pd.Series(Z, dtype="f4"),
    "whole floats": pd.Series((10 * Z).round()),
    "Int64": pd.Series((10 * Z).round(), dtype="Int64"),
    "long IDs": pd.Series(2**60 + LEVEL, dtype="Int64"),
    "UInt8": pd.Series(LEVEL, dtype="UInt8"),
    "arrow integers": pd.Series(LEVEL, dtype="int32[pyarrow]"),
    "boolean": pd.Series(Z > 0, dtype="boolean"),
    "object booleans": pd.Series(Z > 0, dtype=object),
    "object integers": pd.Series(LEVEL.tolist(), dtype=object),
    "decimals": pd.Series([Decimal(f"{z:.2f}") for z in Z]),
    "text": pd.Series(np.array(["a", "b", "c"])[LEVEL]),
    "object text": pd.Series(np.array(["a", "b", "c"])[LEVEL], dtype=object),
    "ordered": pd.Series(pd.Categorical.from_codes(LEVEL, ["low", "mid", "high"], ordered=True)),
    "codes": pd.Series(pd.Categorical(np.array([7, 30, 12])[LEVEL])),
    "intervals": pd.Series(pd.cut(Z, [-9, -0.5, 0.5, 9])),
    "enums": pd.Series([list(Colour)[at] for at in LEVEL]),
    "days": pd.Series(DAYS),
    "days in a zone": pd.Series(DAYS.tz_localize("Europe/Berlin")),
    "dates": pd.Series(DAYS.date),
    "months": pd.Series(DAYS.to_period("M")),
    "durations": pd.Series(pd.to_timedelta((100 + 20 * Z).round(), "min")),
    "clock": pd.Series([dt.time(12 + round(2 * z), 30) for z in Z]),
}
WRITTEN = {
    r"\d{4}-\d\d-\d\d": DAYS.strftime("%Y-%m-%d"),
    r"\d\d/\d\d/2024": DAYS.strftime("%d/%m/%Y"),
    r"2024-\d\d-\d\dT00:00:00\+0\d:00": [t.isoformat() for t in DAYS.tz_localize("CET")],
    r"\$\d+\.\d\d": [f"${50 + 9 * z:.2f}" for z in Z],
    r"\d+,\d kg": [f"{50 + 9 * z:.1f} kg".replace(".", ",") for z in Z],
    r"\d+%": [f"{50 + 9 * z:.0f}%" for z in Z],
    r"\$\d,\d{3}": [f"${5000 + 900 * z:,.0f}" for z in Z],
    r"\d\.\d{3},\d0 €": [f"{5000 + 900 * z:,.1f}0 €".translate({44: ".", 46: ","}) for z in Z],
    r"\$\d\.\d\d|\(\$\d\.\d\d\)": [f"${z:.2f}" if z > 0 else f"(${-z:.2f})" for z in Z],
    r"\d\d:\d\d [AP]M": [f"{dt.time(12 + round(2 * z), 30):%I:%M %p}" for z in Z],
    "TRUE|FALSE": np.where(Z > 0, "TRUE", "FALSE"),
}


def imputer(**parameters):
    return SoftBoostImputer(random_state=0, n_jobs=1, **parameters)


def blanked(column):
    return pd.DataFrame({"z": Z, "c": pd.Series(column).mask(IS_MISSING)})


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_keeps_its_dtype_and_its_present_cells(name):
    truth, X = COLUMNS[name], blanked(COLUMNS[name]).set_axis(np.arange(N)[::-1] // 2)
    before = X.copy()
    for filled in (imputer().fit_transform(X), *imputer().sample(X, 1)):
        pd.testing.assert_frame_equal(filled[~IS_MISSING], X[~IS_MISSING])
        assert filled["c"].notna().all()
        assert set(map(type, filled["c"])) == set(map(type, truth))
        if truth.nunique() < 10:
            assert (filled["c"].to_numpy() == truth.to_numpy())[IS_MISSING].mean() > 0.6
    pd.testing.assert_frame_equal(X, before)


# A model stores no class, so an Enum's member is known only from a batch that has it.
@pytest.mark.parametrize("name", [name for name in COLUMNS if name != "enums"])
def test_a_row_alone_is_filled_as_in_its_batch(name):
    X = blanked(COLUMNS[name])
    fitted = imputer().fit(X)
    together = fitted.transform(X)["c"]
    alone = [fitted.transform(X[at : at + 1])["c"].iloc[0] for at in (0, 6)]
    assert alone == [together[0], together[6]]


def test_whole_numbers_and_days_stay_whole():
    names = ["whole floats", "days", "days in a zone"]
    X = pd.DataFrame({name: COLUMNS[name].mask(RNG.random(N) < 0.2) for name in names})
    filled = imputer().fit_transform(X)
    assert (filled["whole floats"] % 1 == 0).all()
    for name in names[1:]:
        assert filled[name].equals(filled[name].dt.normalize())


@pytest.mark.parametrize("pattern", WRITTEN)
def test_text_is_filled_as_the_column_writes_it(pattern):
    X = blanked(list(WRITTEN[pattern]))
    fitted = imputer().fit(X)
    filled = fitted.transform(X)
    assert filled["c"].str.fullmatch(pattern).all()
    cells = fitted.model_.schema.cells(filled)
    assert np.corrcoef(cells[IS_MISSING].T)[0, 1] > 0.7
    assert fitted.transform({"z": Z[0], "c": None})["c"] == filled["c"][0]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, nw.from_native])
def test_other_frames_keep_their_kind_and_types(convert):
    names = ["float32", "Int64", "boolean", "text", "ordered", "days in a zone", "dates"]
    names += ["durations", "decimals", "clock"]
    X = pd.DataFrame({name: COLUMNS[name].mask(RNG.random(N) < 0.2) for name in names})
    given = convert(X)
    filled = imputer().fit_transform(given)
    assert type(filled) is type(given)
    assert nw.from_native(filled).schema == nw.from_native(given).schema
    assert not nw.from_native(filled).null_count().to_numpy().any()


def test_a_polars_enum_and_a_column_of_nulls():
    kind = pl.Enum(["c", "b", "a"])
    X = pl.from_pandas(blanked(COLUMNS["text"])).with_columns(pl.col("c").cast(kind))
    fitted = imputer().fit(X)
    assert fitted.transform(X).schema == X.schema
    assert fitted.transform(pl.DataFrame({"z": [2.0], "c": [None]}))["c"].to_list() == ["c"]


def test_arrays_rows_and_dicts():
    X = blanked(COLUMNS["text"])
    fitted = imputer().fit(X)
    expected = fitted.transform(X)
    assert fitted.transform(X.to_dict("records")) == expected.to_dict("records")
    assert fitted.transform(X.to_dict("list")) == expected.to_dict("list")
    assert fitted.transform(X.iloc[0]).to_dict() == expected.iloc[0].to_dict()
    assert imputer().fit_transform(X.to_numpy()).tolist() == expected.to_numpy().tolist()
    numbers = blanked(Z**2).to_numpy("f4")
    dense = imputer().fit_transform(numbers)
    assert dense.dtype == np.float32
    assert np.isnan(numbers).any()
    assert np.array_equal(imputer().fit_transform(sparse.csr_array(numbers)).toarray(), dense)
    masked = imputer().fit_transform(np.ma.masked_invalid(numbers))
    np.testing.assert_allclose(masked, dense, rtol=1e-6)


def test_codes_for_a_missing_value_are_filled_and_unseen_categories_are_kept():
    X = pd.DataFrame({"n": np.where(IS_MISSING, -99, LEVEL), "c": COLUMNS["text"], "z": Z})
    fitted = imputer(missing_values=[-99, "unknown"]).fit(X)
    filled = fitted.transform(X.assign(c=["new", "unknown", *X["c"][2:]]))
    assert filled["n"].dtype == X["n"].dtype
    assert set(filled["n"]) == {0, 1, 2}
    assert filled["c"][:2].tolist() == ["new", X["c"][1]]


def test_a_fraction_is_not_cut_to_suit_a_batch_of_integers():
    fitted = imputer().fit(blanked(3 * Z))
    batch = pd.DataFrame({"z": [0.5, 1.0], "c": pd.array([None, 3], "Int64")})
    assert fitted.transform(batch)["c"][0] == fitted.transform(batch.astype(float))["c"][0]


def test_ids_free_text_and_empty_columns_are_left_and_not_stored():
    left = {
        "empty": np.nan,
        "row": np.arange(N),
        "email": [f"user{at}@example.org" for at in range(N)],
        "note": ["none given" if at % 3 == 0 else f"private {at}" for at in range(N)],
    }
    X = blanked(Z**2).join(pd.DataFrame(left).mask(np.c_[np.arange(N) % 7 == 0].repeat(4, 1)))
    with pytest.warns(InputWarning, match="neither reads nor fills") as caught:
        fitted = imputer().fit(X)
    assert all(repr(name) in str(caught[0].message) for name in left)
    filled = fitted.transform(X)
    pd.testing.assert_frame_equal(filled[list(left)], X[list(left)])
    assert filled["c"].notna().all()
    assert not any(word in repr(fitted.__getstate__()) for word in ("example.org", "private"))


def test_rare_text_is_no_best_guess_but_is_drawn_in_its_share():
    X = blanked(np.where(Z > 0.5, [f"name {at // 2}" for at in range(N)], "common"))
    assert set(imputer().fit_transform(X)["c"][IS_MISSING]) == {"common"}
    for filled in imputer().sample(X, 2):
        assert set(filled["c"]) == set(X["c"].dropna())
        assert ((filled["c"] != "common") == (Z > 0.5))[IS_MISSING].mean() > 0.8


def test_float32_keeps_its_decimals():
    X = blanked((3 * Z).round(1).astype("f4"))
    assert imputer().fit_transform(X)["c"].astype(str).str.fullmatch(r"-?\d+\.\d").all()


def test_a_shift_that_a_column_cannot_hold():
    (filled,) = imputer().sample(blanked(COLUMNS["UInt8"]), 1, {"c": -10})
    assert (filled["c"][IS_MISSING] < 0).all()
    with pytest.raises(ValueError, match="steps of 1 day"):
        imputer().sample(blanked(DAYS.strftime("%Y-%m-%d")), 1, {"c": pd.Timedelta("12h")})
