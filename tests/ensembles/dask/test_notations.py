"""Every partition is read as ``fit`` would read the whole frame."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import softforest.dask
from softforest import InputWarning, SoftBoostRegressor

ROW = np.arange(120)
# Only the last partition shows the order of the dates, the decimal mark and the stray word.
FRAME = pd.DataFrame(
    {
        "day": [f"{1 + row // 5:02}/{1 + row % 9:02}/2024" for row in ROW * 6 // 11],
        "mass": [f"{1 + row % 7},{row:03}" for row in ROW[:-1]] + ["2,5"],
        "stray": [f"{row % 30}.5" for row in ROW[:-1]] + ["unknown"],
        "gas": np.where(ROW % 5, ROW % 11, -200),
        "shop": np.where(ROW < 60, 0, 2**60) + ROW % 3,
        "y": ROW % 7,
    }
)


def test_one_partition_settles_the_notation_of_all():
    X, options = FRAME.drop(columns="y"), {"missing_values": -200, "categorical_features": ["shop"]}
    ours, local = (SoftBoostRegressor(n_estimators=2, n_jobs=1, **options) for _ in range(2))
    with pytest.warns(InputWarning, match="'stray'.*'unknown'"):
        local.fit(X, FRAME.y)
    with dask.config.set(scheduler="synchronous"):
        with pytest.warns(InputWarning, match="'stray'.*'unknown'"):
            softforest.dask.fit(ours, dd.from_pandas(FRAME, npartitions=3), "y", n_parts=2)
        lazy = softforest.dask.predict(ours, dd.from_pandas(X, npartitions=4)).compute()
    kinds = [column.kind for column in ours.model_.schema.columns]
    assert kinds == ["datetime", "number", "text", "number", "text"]
    assert_array_equal(ours.model_.schema.cells(X), local.model_.schema.cells(X))
    assert_allclose(lazy, ours.predict(X))
