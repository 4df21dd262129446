"""A local fit and Dask, on any partitioning, give the same schema for the same cells."""

import warnings
from dataclasses import fields

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import softforest.dask
from prtree.table.column import QUANTILE_LEVELS
from softforest import SoftBoostRegressor

N_ROWS = 240
OF_THE_TREES = ("has_calendar", "gap_effect", "outage_shift", "panel_shift")


def random_columns(rng):
    """Columns of which one partition may show too little to tell how they are written."""
    days = pd.Timestamp(f"{rng.integers(1930, 2030)}") + pd.to_timedelta(
        np.sort(rng.integers(9000, size=N_ROWS)), "D"
    )
    hours = pd.date_range("2024-02-01", periods=N_ROWS, freq="19h", tz="Europe/Berlin")
    numbers, codes = rng.normal(size=N_ROWS), np.sort(rng.integers(30, size=N_ROWS))
    return {
        "number": numbers,
        "whole": pd.array(codes, "Int64"),
        "flag": pd.array(numbers > 0, "boolean"),
        "long": np.where(codes < 15, 0, 2**60) + codes % 3,
        "word": [f"w{code}" for code in codes],
        "rare": [f"r{code}" for code in rng.integers(120, size=N_ROWS)],
        "version": rng.choice(["3.1", "3.9", "3.10", "3.11"], N_ROWS),
        "comma": [f"{1 + code % 7},{code:03}" for code in codes[:-1]] + ["2,5"],
        "price": [f"${code}.50" for code in codes],
        "stray": [f"{code}.5" for code in codes[:-1]] + ["unknown"],
        "declared": pd.Categorical(codes % 4),
        "ordered": pd.Categorical.from_codes(codes // 10, ["low", "mid", "high"], ordered=True),
        "date": days,
        "day first": days.strftime("%d/%m/%Y"),
        "short year": days.strftime("%m/%d/%y"),
        "zoned": hours,
        "offsets": [moment.isoformat() for moment in hours],
        "time of day": hours.strftime("%H:%M"),
        "duration": pd.to_timedelta(codes, "h"),
    }


def fitted(fit):
    model = SoftBoostRegressor(1, infer_missing=False, time_column=None, n_jobs=1, random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(model)
    said = {str(each.message) for each in caught}
    return model.model_.schema, {each for each in said if "is read as" in each}


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 10))]
)
def test_any_partitioning_gives_the_local_schema(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(random_columns(rng))
    for name in X.columns.drop("long")[rng.random(X.shape[1] - 1) < 0.4]:
        X.loc[: rng.integers(N_ROWS // 2), name] = None
    y, weight = rng.normal(size=N_ROWS), rng.choice([0.0, 1.0, 2.0], N_ROWS, p=[0.1, 0.6, 0.3])
    table = X.assign(y=y, weight=weight)
    cuts = [0, *np.sort(rng.integers(N_ROWS, size=rng.integers(1, 7))), N_ROWS]
    with dask.config.set(scheduler="synchronous"):
        frame = dd.from_map(table.iloc.__getitem__, list(map(slice, cuts, cuts[1:])), meta=table)
        ours, said = fitted(lambda m: softforest.dask.fit(m, frame, "y", "weight", n_parts=2))
    local, said_locally = fitted(lambda model: model.fit(X, y, weight))

    assert said == said_locally
    cells = local.cells(X[weight > 0])
    assert_array_equal(ours.cells(X[weight > 0]), cells)
    for column, expected, values in zip(ours.columns, local.columns, cells.T, strict=True):
        for name in {field.name for field in fields(column)} - {"quantiles", *OF_THE_TREES}:
            if name in ("frequencies", "gap_share", "rare_share"):
                assert_allclose(getattr(column, name), getattr(expected, name), atol=1e-12)
            else:
                assert getattr(column, name) == getattr(expected, name), (column.name, name)
        if len(expected.quantiles):  # Only these are approximate.
            low, high = np.nanquantile(values, [QUANTILE_LEVELS - 0.02, QUANTILE_LEVELS + 0.02])
            assert ((low <= column.quantiles) & (column.quantiles <= high)).all()
