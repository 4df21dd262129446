import base64
import os
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from softforest import (
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftForestClassifier,
    SoftForestRegressor,
)
from softforest.plots.canvas import number
from softforest.plots.rows import rows_of, scored_rows_of
from softforest.report import render_report
from softforest.report.held_out import held_out_section
from softforest.report.outages import outage_section
from tests.ensembles.awkward_table import HIDDEN, MATH, SCRIPT, awkward_table, labels_of
from tests.prerequisites import require_program

X, y = awkward_table()
SMALL = {"n_estimators": 8, "n_jobs": 1, "random_state": 0}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.rows, self.pictures, self.cell = set(), "", [], {}, False
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.cell = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        if tag == "img":
            data = dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,")
            svg = ElementTree.fromstring(base64.b64decode(data))
            self.pictures[dict(attrs)["alt"]] = [text.strip() for text in svg.itertext()]

    def handle_data(self, data):
        self.text += data
        if self.cell:
            self.rows[-1].append(data)
        self.cell = False

    def row(self, name):
        return next(row[1:] for row in self.rows if row[0] == name)

    def last_row(self, name):
        return next(row[1:] for row in reversed(self.rows) if row[0] == name)

    def first_row_under(self, header):
        return self.rows[[row[0] for row in self.rows].index(header) + 1]


@pytest.fixture(scope="module")
def forest():
    return SoftForestRegressor(**SMALL).fit(X, y)


@pytest.fixture(scope="module")
def html(forest):
    return render_report(forest, X, y, title=f"</title>{SCRIPT}")


def test_users_words_stay_text_and_nothing_is_loaded(html):
    page = Page(html)
    assert not page.tags & {"script", "link", "a", "b", "i"}
    assert "://" not in html
    assert f"</title>{SCRIPT}" in page.text
    assert page.row(SCRIPT)[0] == "true or false"
    assert {MATH, HIDDEN, SCRIPT} <= set(page.pictures["Importances"])
    assert "<i>c</i>" in page.pictures[f"Effect of {HIDDEN}"]
    assert any(MATH in text for text in page.pictures["Columns that are missing together"])


def test_the_figures_are_the_models(forest, html):
    page, predicted = Page(html), forest.predict(X)
    assert page.row("RMSE")[0] == number(metrics.root_mean_squared_error(y, predicted), zeros=True)
    assert page.last_row("R²")[::2] == [f"{forest.score(X, y):.3f}", "0.000"]
    held_out = [number(loss, zeros=True) for loss in (forest.validation_loss_, np.std(y))]
    assert page.rows[1][1:] == held_out
    assert {"Observed against predicted", "Residuals", "Shapley values"} <= set(page.pictures)
    change = forest.gap_effects(X).expected_change
    row, column = np.unravel_index(change.argmax(), change.shape)
    now = number(predicted[row], zeros=True)
    assert page.first_row_under("Row")[:3] == [str(row + 1), X.columns[column], now]


@pytest.mark.slow
def test_a_browser_shows_every_picture_and_runs_nothing(html, tmp_path):
    (tmp_path / "report.html").write_text(html, encoding="utf-8")
    command = [
        require_program("chromium"), "--headless", "--disable-gpu", "--disable-quic",
        "--no-first-run", "--disable-background-networking", "--disable-component-update",
        "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}", "--window-size=1100,5000",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
        f"--screenshot={tmp_path / 'page.png'}", "--dump-dom", (tmp_path / "report.html").as_uri(),
    ]  # fmt: skip
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120, encoding="utf-8")
    assert "script" not in Page(shown.stdout).tags
    pixels = plt.imread(tmp_path / "page.png")[..., :3]
    in_our_blue = np.abs(pixels - matplotlib.colors.to_rgb("#0072B2")).max(axis=2) < 0.02
    assert in_our_blue.sum() > 10_000


def test_the_training_table_is_called_so_and_comes_last(forest, html):
    text = Page(html).text
    assert text.index("held-out RMSE") < text.index("Effects") < text.index("This is the training")
    assert "This is the training" not in render_report(forest, X[:20], y[:20])


@pytest.mark.filterwarnings("error::softforest.InputWarning")
def test_a_broken_column_is_on_the_page_and_not_in_a_warning(forest):
    page = Page(render_report(forest, X.assign(**{HIDDEN: "new"})))
    assert page.first_row_under("Checked")[:2] == [HIDDEN, "broken"]


def test_the_target_and_its_unit_are_on_the_axes():
    model = PRTreeRegressor(3, smoothing=0.5).fit(
        X[[MATH]], pd.Series(np.asarray(y), name="$rent$")
    )
    pictures = Page(render_report(model, X[[MATH]], y, unit="€")).pictures
    for title in "Observed against predicted", "Residuals", "Shapley values", f"Effect of {MATH}":
        assert "$rent$ (€)" in " ".join(pictures[title])
    assert model.model_.task.target_names == ("$rent$",)
    with pytest.raises(ValueError, match="one name for each"):
        render_report(model, target=["a", "b"])


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("kind", [SoftBoostClassifier, SoftForestClassifier])
def test_a_classifiers_baseline_is_the_class_shares(kind, n_classes):
    labels = np.digitize(y, np.quantile(y, [0.2, 0.9][: n_classes - 1]))
    model = kind(**SMALL, **({"cv": 2} if kind is SoftBoostClassifier else {})).fit(X, labels)
    shares = np.tile(np.bincount(labels) / len(labels), (len(labels), 1))
    baseline = Page(held_out_section(model)).row("Log loss")[1]
    assert float(baseline) == pytest.approx(metrics.log_loss(labels, shares), rel=0.01)


def test_a_binary_classifier():
    table, labels = X[[MATH, HIDDEN]], labels_of(y, 2)
    model = SoftBoostClassifier(**SMALL).fit(table, labels)
    page = Page(render_report(model, table, labels))
    probability = model.predict_proba(table)
    assert page.row("Log loss")[0] == f"{metrics.log_loss(labels, probability):.3f}"
    assert page.row("ROC AUC")[0] == f"{metrics.roc_auc_score(labels, probability[:, 1]):.3f}"
    assert {"Calibration", "Confusion matrix", "ROC curve", "Precision and recall"} <= set(
        page.pictures
    )


def test_several_classes_with_no_target_and_an_index_of_its_own():
    table = X[[MATH]].set_axis(np.arange(len(X)) + 500)
    model = SoftBoostClassifier(**SMALL).fit(table, labels_of(y, 3))
    page = Page(render_report(model, table))
    change = model.gap_effects(table).expected_change
    row, _, label = np.unravel_index(change.argmax(), change.shape)
    assert page.first_row_under("Row")[:3] == [str(row + 500), MATH, model.classes_[label]]
    assert "Predictions on the table" in page.pictures


def test_several_targets():
    table, targets = X[[MATH]], np.c_[y, 1000 * y]
    page = Page(render_report(PRTreeRegressor().fit(table, targets), table, targets))
    assert page.row("R², target 0") == page.row("R², target 1")
    assert {"Residuals, target 1", "The search for σ", "The tree"} <= set(page.pictures)


def test_no_table_gives_one_page_whatever_the_users_style():
    model = PRTreeRegressor(smoothing=0.5, max_leaf_nodes=3).fit(X[[MATH]], y)
    plain = render_report(model)
    assert Page(plain).first_row_under("Column")[0] == MATH
    assert [MATH, "20%"] in Page(plain).rows
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert render_report(model) == plain
        assert matplotlib.rcParams["text.usetex"]
    assert not plt.get_fignums()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("target", [None, [3.0]])
def test_one_row_and_no_split(target):
    model = PRTreeRegressor(smoothing=0.5).fit([[1.0], [2.0]], [3.0, 3.0])
    assert "1 tree and 0 splits" in Page(render_report(model, [[np.nan]], target)).text


def test_mistakes_are_named(forest):
    with pytest.raises(ValueError, match="without X"):
        render_report(forest, y=y)
    with pytest.raises(ValueError, match="no rows"):
        render_report(forest, X[:0])


def test_it_says_what_losing_a_column_would_cost(ozone):
    X, y = ozone
    model = SoftForestRegressor(**SMALL).fit(X, y)
    top = X.columns[model.feature_importances_.argmax()]
    lost = model.without_columns(top).predict(X)
    figures = np.abs(lost - model.predict(X)).mean(), metrics.root_mean_squared_error(y, lost)
    expected = [top, *(number(figure, zeros=True) for figure in figures)]
    shares = model.feature_importances_
    assert expected in Page(outage_section(scored_rows_of(model, X, y), shares)).rows
    assert expected[:2] in Page(outage_section(rows_of(model, X), shares)).rows
