import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from softforest.plots import plot_missingness


def texts(labels):
    return [label.get_text() for label in labels]


@pytest.fixture
def table():
    row = np.arange(100)
    X = pd.DataFrame({"whole": row % 7, "$lab$": row / 3, "town": "Bo", "code": row % 9})
    X.loc[:29, "$lab$"], X.loc[10:29, "town"], X.loc[95:, "code"] = np.nan, None, -999
    return X


def test_each_pattern_is_drawn_with_its_share(table):
    ax = plot_missingness(table, missing_values=-999)
    assert texts(ax.get_yticklabels()) == ["$lab$ (30%)", "town (20%)", "code (5%)"]
    assert texts(ax.get_xticklabels()) == ["65%", "20%", "10%", "5%"]
    assert_array_equal(ax.collections[0].get_array(), [[0, 1, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    assert not any(label.get_parse_math() for label in ax.get_yticklabels())


def test_what_is_left_out_is_said(table):
    ax = plot_missingness(table, missing_values=-999, max_columns=2, max_patterns=2)
    assert ax.get_title().endswith("(2 of 3)")
    assert ax.get_xlabel().endswith("10% have other patterns")


def test_a_complete_table_and_an_empty_one(table):
    assert "no missing values" in plot_missingness(table.dropna()).get_title()
    with pytest.raises(ValueError, match="no cells"):
        plot_missingness(table[:0])
