"""Columns are ranked by what they are worth on the table, and its rare values stay private."""

import numpy as np
import pandas as pd
import pytest

from softforest import SoftBoostRegressor, SoftForestRegressor
from softforest.plots.rows import scored_rows_of
from softforest.report import render_report
from softforest.report.labelled import groups_by
from softforest.report.permutation import permutation_importances
from tests.ensembles.report.test_report import Page

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"noise": rng.normal(size=1200), "flag": rng.random(1200) < 0.5})
TABLE["town"] = rng.choice(["Ayr", "Ely"], 1200)
TARGET = 0.6 * TABLE["flag"] + rng.normal(size=1200)
X, y = TABLE[600:], TARGET[600:]


@pytest.fixture(scope="module")
def overfitted():
    model = SoftBoostRegressor(40, learning_rate=1.0, max_depth=6, smoothing=0, random_state=0)
    return model.fit(TABLE[:600], TARGET[:600])


def test_noise_that_leads_by_gain_does_not_by_permutation(overfitted):
    assert Page(render_report(overfitted)).first_row_under("Column")[0] == "noise"
    page = Page(render_report(overfitted, X, y))
    assert page.first_row_under("Column")[0] == "flag"
    assert next(title for title in page.pictures if "Effect" in title) == "Effect of flag"


def test_on_a_wide_table_the_rise_is_that_of_a_shuffled_column():
    table = np.random.default_rng(1).normal(size=(1000, 20))
    target = 3 * table[:, 17] + table[:, 4]
    model = SoftForestRegressor(5, n_jobs=1, random_state=0).fit(table[:500], target[:500])
    rises = permutation_importances(scored_rows_of(model, table[500:], target[500:]))
    shuffled = table[500:].copy()
    shuffled[:, 17] = shuffled[::-1, 17]
    before, after = (np.std(model.predict(each) - target[500:]) for each in (table[500:], shuffled))
    assert np.argsort(-rises)[:2].tolist() == [17, 4]
    assert rises[17] == pytest.approx(after - before, rel=0.1)


def test_no_rare_value_of_the_table_is_printed(overfitted):
    addresses = [f"person{row // 2}@example.org" for row in range(600)]
    table = X.assign(town=["AYRE"] * 50 + addresses[50:], noise=X["noise"].mask(X["flag"]))
    page = Page(render_report(overfitted, table.set_axis(addresses), y.to_numpy(), by="town"))
    assert "example.org" not in page.text + str(page.pictures)
    assert "such as 'AYRE', rare values" in page.text
    assert (page.row("AYRE")[0], page.row("(others)")[0]) == ("50", "550")


def test_a_weight_does_not_make_a_value_common_but_an_ordered_level_is_declared(overfitted):
    labels, weight = ["alone"] + ["crowd"] * 599, np.r_[50, np.ones(599)]
    assert [*groups_by(labels, overfitted.model_, X, weight).members] == ["crowd", "(others)"]
    levels = pd.Series(pd.Categorical(labels, ordered=True), X.index)
    assert [*groups_by(levels, overfitted.model_, X).members] == ["alone", "crowd"]
