"""What a review board reads: scores with intervals, thresholds, groups and a champion."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

from softforest import SoftBoostClassifier, SoftBoostRegressor
from softforest.plots.rows import scored_rows_of
from softforest.report import measures, render_report
from softforest.report.labelled import groups_by, read_champion
from softforest.report.scores import groups_section
from softforest_cli import main
from softforest_export import save
from tests.ensembles.report.test_report import Page

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": rng.normal(size=1000), "kind": rng.choice(["<i>a", "b"], 1000)})
LABELS = rng.random(1000) < special.expit(2 * TABLE["x"] - 1)
X, y = TABLE[500:], LABELS[500:]
SITE = np.where(np.arange(500) < 100, "north", "south")
CHAMPION = special.expit(X["x"].to_numpy())
MODEL = SoftBoostClassifier(15, cv=2, random_state=0).fit(TABLE[:500], LABELS[:500])
MODEL = MODEL.with_threshold(0.25)
PROBABILITY = MODEL.predict_proba(X)[:, 1]


@pytest.fixture(scope="module")
def page():
    return Page(render_report(MODEL, X.assign(site=SITE), y, by="site", compare=CHAMPION))


def test_the_tables_scores_lead_and_are_scikit_learns(page):
    assert page.text.index("On these 500 rows, the log loss") < page.text.index("held-out log loss")
    slope = LogisticRegression(C=1e9).fit(special.logit(PROBABILITY)[:, None], y).coef_[0, 0]
    assert float(page.row("Calibration slope")[0]) == pytest.approx(slope, abs=0.01)
    scores = {
        "Log loss": metrics.log_loss,
        "ROC AUC": metrics.roc_auc_score,
        "Brier score": metrics.brier_score_loss,
    }
    for name, score in scores.items():
        ours, _, theirs, difference, *_ = page.row(name)
        expected = score(y, PROBABILITY), score(y, CHAMPION)
        assert [float(ours), float(theirs)] == pytest.approx(expected, abs=6e-4)
        assert float(difference) == pytest.approx(expected[0] - expected[1], abs=6e-4)


def test_an_interval_is_two_standard_errors_wide_on_each_side(page, monkeypatch):
    squares = (y - PROBABILITY) ** 2
    for cell, values in ((1, squares), (4, squares - (y - CHAMPION) ** 2)):
        low, high = map(float, page.row("Brier score")[cell].split(" to "))
        assert high - low == pytest.approx(4 * values.std() / np.sqrt(500), rel=0.25)
    monkeypatch.setattr(measures, "_MAX_RESAMPLED_ROWS", 200)
    draws = measures.resampled(scored_rows_of(MODEL, X, y))
    assert draws[0, :, 3].std() == pytest.approx(squares.std() / np.sqrt(500), rel=0.25)


def test_thresholds_and_groups(page):
    for row, picked in (("0.25 (the model's)", MODEL.predict(X)), ("0.5", PROBABILITY >= 0.5)):
        expected = (
            picked.mean(),
            metrics.precision_score(y, picked),
            metrics.recall_score(y, picked),
        )
        assert page.row(row)[:3] == [f"{share:.1%}" for share in expected]
    loss = metrics.log_loss(y[:100], PROBABILITY[:100])
    means = (f"{each[:100].mean():.1%}" for each in (y, PROBABILITY))
    assert page.row("north")[:4] == ["100", *means, f"{loss:.3f}"]


@pytest.mark.parametrize("name", ["Rows", "Accuracy"])
def test_groups_keep_their_labels_under_a_name_that_is_a_heading_too(name):
    rows, groups = scored_rows_of(MODEL, X, y), groups_by(SITE, MODEL.model_, X)
    page = Page(groups_section(rows, groups._replace(name=name)))
    assert page.row("north")[0] == "100"
    assert page.rows[0].count(name) == 2


@pytest.mark.parametrize(
    ("by", "n_groups"),
    [
        ("x", 5),
        ("kind", 3),
        (1, 3),
        (SITE, 2),
        (X["x"] > 0, 2),
        ((X.index // 5).astype(str), 41),
        ([None] * 500, 1),
        (["(missing)", "(others)", "a", "b"] * 125, 4),
        (10**12 + np.arange(500) % 3, 3),
    ],
)
def test_groups_cover_every_row_once(by, n_groups):
    table = X.assign(kind=X["kind"].mask(X["x"] > 1, "new"))
    _, groups = groups_by(by, MODEL.model_, table)
    assert len(groups) == n_groups
    assert (np.sum(list(groups.values()), axis=0) == 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "knid"}, "Did you mean 'kind'"),
        ({"by": SITE[:5]}, "a label for each"),
        ({"by": X["kind"][::-1]}, "in another order"),
        ({"compare": pd.Series(CHAMPION, X.index)[::-1]}, "in another order"),
        ({"compare": CHAMPION[:5]}, "one for each of the 500"),
        ({"compare": CHAMPION > 0.5}, "These are labels"),
        ({"compare": 100 * CHAMPION}, "another scale"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        render_report(MODEL, X, y, **options)


def test_targets_whose_names_are_shortened_alike_keep_their_own_scores():
    targets = pd.DataFrame({f"{'a' * 30}{at}{'z' * 30}": at * X["x"] for at in (1, 2)})
    model = SoftBoostRegressor(3).fit(X, targets)
    assert len(measures.measure(scored_rows_of(model, X, targets), model.predict(X))) == 6


def test_a_champions_columns_are_matched_to_the_classes():
    given = pd.DataFrame({True: CHAMPION, False: 1 - CHAMPION})
    assert read_champion(MODEL.model_, given, (500, 2))[:, 1].tolist() == CHAMPION.tolist()


def test_the_command_takes_both_from_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(SoftBoostRegressor(3).fit(TABLE[["x"]], TABLE["x"]), "m")
    rows = X.assign(site=SITE, old=X["x"] + 2, target=X["x"].mask(X.index < 510))
    line = "report m - -o r.html --by site --compare old"
    assert CliRunner().invoke(main, line.split(), input=rows.to_csv(index=False)).exit_code == 0
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert page.row("RMSE")[2] == "2.00"
    assert page.row("north")[0] == "90"
