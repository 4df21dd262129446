"""The plots take weights and offsets, and know that an offset column is no feature."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from softforest import SoftBoostClassifier, SoftBoostRegressor, plots

rng = np.random.default_rng(0)
X = pd.DataFrame({"x": rng.normal(size=280), "day": pd.date_range("2024-01-01", periods=280)})
OFFSET, WEIGHT = rng.normal(size=280), rng.integers(0, 4, 280)
y = X["x"] + OFFSET + 3 * (X["day"].dt.day_of_week == 2) + rng.normal(size=280) / 3
SMALL = {"n_estimators": 20, "max_features": 1.0, "n_jobs": 1, "random_state": 0}
OF_CLASSES = (
    plots.plot_predictions,
    plots.plot_confusion,
    plots.plot_roc,
    plots.plot_precision_recall,
)


@pytest.fixture(scope="module")
def models():
    return {
        "regressor": SoftBoostRegressor(**SMALL).fit(X, y, offset=OFFSET),
        "classifier": SoftBoostClassifier(**SMALL).fit(X, y > 0, offset=OFFSET),
        "column": SoftBoostRegressor(offset_column="base", **SMALL).fit(X.assign(base=OFFSET), y),
    }


def axes():
    return Figure().subplots()


def drawn(ax):
    points = [line.get_xydata() for line in ax.lines] + [
        each.get_offsets() for each in ax.collections
    ]
    return np.concatenate(points), [text.get_text() for text in ax.texts]


@pytest.mark.parametrize(
    ("kind", "plot"),
    [("regressor", plots.plot_residuals), *(("classifier", plot) for plot in OF_CLASSES)],
)
def test_a_weight_is_a_repeated_row_and_the_offset_is_required(models, kind, plot):
    model, target = models[kind], (y > 0 if kind == "classifier" else y).to_numpy()
    rows = np.arange(len(X)).repeat(WEIGHT)
    weighted = drawn(plot(model, X, target, axes(), sample_weight=WEIGHT, offset=OFFSET))
    repeated = drawn(plot(model, X.iloc[rows], target[rows], axes(), offset=OFFSET[rows]))
    assert_allclose(weighted[0], repeated[0], atol=1e-6)
    assert weighted[1] == repeated[1]
    with pytest.raises(ValueError, match="Pass offset="):
        plot(model, X, target, axes())


def test_an_effect_is_the_weighted_mean_at_each_rows_offset(models):
    model, rows = models["classifier"], slice(150)
    given = {"sample_weight": WEIGHT[rows] / 7, "offset": OFFSET[rows]}
    grid, curve = plots.plot_effect(model, "x", X[rows], axes(), **given).lines[0].get_data()
    probability = model.predict_proba(X[rows].assign(x=grid[50]), offset=OFFSET[rows])[:, 1]
    assert curve[50] == pytest.approx(np.average(probability, weights=WEIGHT[rows]))


def test_the_effect_of_a_cycle_keeps_the_offset_column(models):
    low, high = (
        plots.plot_effect(models["column"], "day", X.assign(base=base), axes(), cycle="weekday")
        for base in (0, 10)
    )
    assert_allclose(high.lines[0].get_ydata() - low.lines[0].get_ydata(), 10)


def test_an_offset_column_is_no_feature(models):
    model = models["column"]
    shapley = plots.plot_shapley(model, X.assign(base=OFFSET), axes())
    for ax in shapley, plots.plot_importances(model, axes()):
        assert {label.get_text() for label in ax.get_yticklabels()} == {"x", "day"}
    with pytest.raises(ValueError, match="'base' is the offset_column"):
        plots.plot_effect(model, "base")
