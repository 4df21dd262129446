import inspect
import itertools
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.inspection import PartialDependenceDisplay, partial_dependence, permutation_importance
from sklearn.linear_model import Ridge
from sklearn.metrics import confusion_matrix, precision_recall_curve, roc_curve

from softforest import PRTreeRegressor, SoftBoostRegressor, SoftForestClassifier, plots
from softforest.plots.canvas import number, percent, shorten
from tests.ensembles.awkward_table import HIDDEN, LABELS, MATH, SCRIPT, awkward_table, labels_of

X, y = awkward_table()
labels = labels_of(y, 3)
needs_custom_values = pytest.mark.skipif(
    "custom_values" not in inspect.signature(partial_dependence).parameters,
    reason="custom_values came with scikit-learn 1.7",
)


@pytest.fixture(scope="module")
def tree():
    return PRTreeRegressor(smoothing=[0.5, 0, 0.25], cp=0, random_state=0).fit(X, y)


@pytest.fixture(scope="module")
def booster():
    return SoftBoostRegressor(n_estimators=15, cv=3, n_jobs=1, random_state=0).fit(X, y)


@pytest.fixture(scope="module")
def forest():
    return SoftForestClassifier(n_estimators=8, n_jobs=1, random_state=0).fit(X, labels)


@pytest.fixture
def ax():
    """Drawing it fails if any of the awkward names was read as math."""
    figure = Figure(dpi=40)
    yield figure.subplots()
    FigureCanvasAgg(figure).draw()
    plt.close("all")


pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


def words(texts):
    return [text.get_text() for text in texts]


def test_importances(booster, ax):
    assert plots.plot_importances(booster, ax, max_columns=3) is ax
    order = np.argsort(-booster.feature_importances_)[:3]
    assert_allclose([bar.get_width() for bar in ax.patches], booster.feature_importances_[order])
    assert set(words(ax.get_yticklabels())) == {MATH, HIDDEN, SCRIPT}
    assert "3 more columns" in ax.get_xlabel()


@pytest.mark.parametrize("name", ["booster", "forest"])
def test_learning_curve(name, request, ax):
    curves = request.getfixturevalue(name).learning_curves_
    plots.plot_learning_curve(request.getfixturevalue(name), ax)
    *drawn, end = [line for line in ax.lines if line.get_marker() != "o"]
    n_rounds = len(curves.get("train", curves.get("out of bag")))
    assert end.get_xdata()[0] == n_rounds
    assert words(ax.get_legend().get_texts())[len(curves)].endswith(f" {n_rounds}")
    for line, curve in zip(drawn, curves.values(), strict=True):
        assert_array_equal(line.get_ydata(), curve)


def test_sigma_search_rings_the_winner(tree, ax):
    tried, chosen = plots.plot_sigma_search(tree, ax).lines
    assert_array_equal(tried.get_xdata(), [0, 0.25, 0.5])
    assert chosen.get_ydata() == tree.sigma_search_["rmse"].min()


@needs_custom_values
def test_effect_is_the_partial_dependence(booster, ax):
    curve, missing = plots.plot_effect(booster, MATH, X, ax).lines
    grid = plots.training_grid(booster, X)
    expected = partial_dependence(booster, X, [MATH], custom_values=grid)
    assert_allclose(curve.get_ydata(), expected["average"][0])
    assert_allclose(missing.get_ydata(), booster.predict(X.assign(**{MATH: np.nan})).mean())


def test_effect_of_text_on_classes_needs_no_table(forest, ax):
    plots.plot_effect(forest, HIDDEN, ax=ax)
    assert set(words(ax.get_xticklabels())) == {r"$\a$", "<i>c</i>", "_b"}
    assert words(ax.get_legend().get_texts()) == [*forest.classes_, "when missing"]
    assert_allclose(sum(line.get_ydata() for line in ax.lines[::2]), 1)


def test_categories_are_sorted_by_their_effect(booster, ax):
    effects = plots.plot_effect(booster, HIDDEN, X, ax).lines[0].get_ydata()
    named = [X.assign(**{HIDDEN: word}) for word in words(ax.get_xticklabels())]
    assert_allclose(effects, [booster.predict(rows).mean() for rows in named])
    assert list(effects) == sorted(effects)


def test_an_effect_of_whole_numbers_has_whole_ticks(ax):
    doors = np.arange(60)[:, None] % 3 + 2
    model = PRTreeRegressor(smoothing=0.5).fit(doors, pd.Series(doors[:, 0] ** 2, name="price"))
    plots.plot_effect(model, 0, ax=ax)
    assert not (ax.get_xticks() % 1).any()
    assert ax.get_ylabel().endswith("of price")


def test_roc_and_precision_recall(forest, ax):
    happened = labels == LABELS[0]
    probability = forest.predict_proba(X)[:, list(forest.classes_).index(LABELS[0])]
    roc = plots.plot_roc(forest, X, labels, ax, output=LABELS[0]).lines[0]
    assert_allclose(roc.get_data(), roc_curve(happened, probability)[:2])
    curve, imputation = plots.plot_precision_recall(forest, X, labels, output=LABELS[0]).lines
    assert_allclose(curve.get_data(), precision_recall_curve(happened, probability)[1::-1])
    assert imputation.get_ydata()[0] == pytest.approx(happened.mean())
    assert len(plots.plot_roc(forest, X, labels).lines) == len(LABELS) + 1
    with pytest.raises(ValueError, match="rows of another"):
        plots.plot_roc(forest, X[happened], labels[happened])


def test_shapley_summary(booster, ax):
    values = booster.explain(X[:50]).values
    top = np.abs(values).mean(axis=0).argmax()
    present, missing = plots.plot_shapley(booster, X[:50], ax, max_columns=1).collections
    drawn = np.r_[present.get_offsets()[:, 0], missing.get_offsets()[:, 0]]
    assert_allclose(np.sort(drawn), np.sort(values[:, top]))
    assert len(missing.get_offsets()) == X.iloc[:50, top].isna().sum()
    assert words(ax.get_yticklabels()) == [shorten(X.columns[top], 24)]


def test_a_tree_of_15_leaves_is_legible_on_a_page():
    rows = np.random.default_rng(0).normal(size=(400, 3))
    model = SoftBoostRegressor(n_estimators=1, max_depth=4, n_jobs=1, random_state=0)
    ax = plots.plot_tree(model.fit(rows, np.sin(2 * rows).sum(axis=1)), max_leaves=15)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 29
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert min(text.get_fontsize() for text in ax.texts) >= 9
    assert ax.figure.get_figwidth() < 9


def test_predictions_and_residuals(booster, ax):
    predicted, gappy = booster.predict(X), X.drop(columns="empty").isna().any(axis=1)
    complete, with_gaps = plots.plot_predictions(booster, X, y, ax).collections
    assert_allclose(complete.get_offsets(), np.c_[predicted, y][~gappy])
    assert_allclose(with_gaps.get_offsets(), np.c_[predicted, y][gappy])
    complete, _ = plots.plot_residuals(booster, X, y).collections
    assert_allclose(complete.get_offsets(), np.c_[predicted, y - predicted][~gappy])


def test_calibration(forest, ax):
    curve = plots.plot_predictions(forest, X[:40], labels[:40], ax, output=LABELS[0]).lines[0]
    probability = forest.predict_proba(X[:40])[:, list(forest.classes_).index(LABELS[0])]
    halves = np.argsort(probability).reshape(2, 20)
    assert_allclose(curve.get_xdata(), probability[halves].mean(axis=1))
    assert_allclose(curve.get_ydata(), (labels[halves] == LABELS[0]).mean(axis=1))


def test_confusion(forest, ax):
    drawn = np.zeros((3, 3), int)
    for text in plots.plot_confusion(forest, X, labels[::-1], ax).texts:
        drawn[text.get_position()[::-1]] = int(text.get_text())
    assert_array_equal(drawn, confusion_matrix(labels[::-1], forest.predict(X)))


def test_tree_shows_each_leafs_weight_and_share_of_the_row(tree, ax):
    texts = [text.replace(" · ", "\n") for text in words(plots.plot_tree(tree, X[:1], ax).texts)]
    leaves = zip(tree.gamma_, tree.membership(X[:1])[0], strict=True)
    assert len(texts) == 2 * len(tree.gamma_) - 1
    assert {f"{number(weight)}\n{percent(share)}" for weight, share in leaves} <= set(texts)
    assert all(text.endswith("row: missing") for text in texts if text.startswith(MATH))


@pytest.mark.parametrize(
    ("values", "words_of_gate"),
    [
        (["a", "b"], "is a"),
        (["a", "a", "b", "c"], "is not c"),
        ([False, True], "is false"),
        ([100_000.25, 100_000.75], "≤ 100,000.500"),
        (np.array(["2020-01-01", "2020-03-01"], "datetime64[s]").tolist(), "≤ 2020-01-31"),
    ],
)
def test_a_gate_says_what_goes_left(values, words_of_gate, ax):
    table, target = [[value] for value in values] * 10, [v == values[-1] for v in values] * 10
    stump = PRTreeRegressor(max_leaf_nodes=2, smoothing=0).fit(table, target)
    gate, left, right = words(plots.plot_tree(stump, ax=ax).texts)
    assert gate == f"x0\n{words_of_gate}\nhard, NaN 50%"
    assert [round(float(leaf.split()[0].replace("−", "-"))) for leaf in (left, right)] == [0, 1]


def test_a_large_tree_is_folded_and_no_boxes_overlap(forest, ax):
    drawn = plots.plot_tree(forest, X[:1], tree=3, max_leaves=12)
    drawn.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in drawn.texts]
    assert len(boxes) == 23
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    folded = list(map(int, re.findall(r"(\d+) leaves", " ".join(words(drawn.texts)))))
    assert sum(folded) + 12 - len(folded) == forest.model_.trees.take([3]).n_leaves


def test_mistakes_are_named(tree, booster, forest):
    for call, message in [
        (lambda: plots.plot_effect(booster, "hidden"), "Did you mean '_hidden'"),
        (lambda: plots.plot_effect(booster, "empty"), "empty in training"),
        (lambda: plots.plot_effect(forest, 0, output="x"), "one of the classes"),
        (lambda: plots.plot_tree(booster, X[:2]), "one row"),
        (lambda: plots.plot_tree(booster, tree=15), "from 0 to 14"),
        (lambda: plots.plot_learning_curve(tree), "no learning curve"),
        (lambda: plots.plot_sigma_search(booster), "did not search"),
        (lambda: plots.plot_residuals(forest, X, labels), "plot_confusion"),
        (lambda: plots.plot_confusion(booster, X, y), "plot_residuals"),
        (lambda: plots.plot_predictions(booster, X, np.c_[y, y]), "2 target"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotFittedError):
        plots.plot_importances(SoftBoostRegressor())
    with pytest.raises(TypeError, match="got a Ridge"):
        plots.plot_importances(Ridge())
    assert not plt.get_fignums()


def test_numbers_and_names_are_short_and_true():
    assert [number(v) for v in (-0.0, -1.5, 99.99, 12345.6)] == ["0", "−1.5", "100", "12,346"]
    assert [percent(v) for v in (0, 0.001, 0.5, 0.999, 1)] == ["0%", "<1%", "50%", ">99%", "100%"]
    assert shorten("first\nmiddle last", 11) == "first… last"


@needs_custom_values
def test_scikit_learns_inspection_takes_gaps_and_text(titanic, ax):
    table, survived = titanic
    table.loc[::9, "sex"] = None
    model = SoftForestClassifier(n_estimators=3, max_leaf_nodes=16, n_jobs=1, random_state=0)
    model.fit(table, survived)
    reordered = table.iloc[:200, ::-1].astype({"sex": object})
    display = PartialDependenceDisplay.from_estimator(
        model, reordered, ["age", "sex"], categorical_features=["sex"],
        custom_values=plots.training_grid(model, reordered), ax=ax,
    )  # fmt: skip
    age, sex = (result["average"][0] for result in display.pd_results)
    assert len(age) == 100
    assert np.ptp(age) > 0
    assert sex[0] > sex[1] + 0.2
    drops = permutation_importance(model, table, survived, scoring="neg_log_loss", random_state=0)
    assert drops.importances_mean.argmax() == model.feature_importances_.argmax() == 0


def test_a_date_shows_its_trend_or_one_cycle(ax):
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=210)})
    target = 5.0 * (days["day"].dt.day_of_week == 2)
    model = SoftBoostRegressor(30, smoothing=0, learning_rate=0.3, max_features=1.0).fit(
        days, target
    )
    plots.plot_effect(model, "day", days, ax, cycle="weekday")
    assert_allclose(ax.lines[0].get_ydata(), 5 * np.eye(7)[2], atol=0.1)
    assert words(ax.get_xticklabels())[2] == "Wed"
    assert np.ptp(plots.plot_effect(model, "day", days).lines[0].get_ydata()) < 0.1
    with pytest.raises(ValueError, match=r"reads no 'season'.*\['weekday'"):
        plots.plot_effect(model, "day", cycle="season")
