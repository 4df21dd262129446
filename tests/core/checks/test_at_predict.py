import pickle
import re
import warnings
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from sklearn.inspection import partial_dependence, permutation_importance

import softforest
from prtree.checks import monitor
from prtree.checks.baseline import Baseline
from prtree.checks.batch import Batch
from prtree.checks.diagnosis import diagnose
from prtree.checks.screen import find_suspects, limits_of
from softforest import InputWarning
from softforest_export import load
from tests.prerequisites import shared_table
from tests.saved_models import FOLDER, mixed_table

pytestmark = pytest.mark.filterwarnings("error::softforest.InputWarning")


def customers(n_rows, seed):
    rng = np.random.default_rng(seed)
    income = rng.lognormal(10, 0.5, n_rows)
    return pd.DataFrame(
        {
            "plan": rng.choice(["gold", "silver", "basic"], n_rows),
            "town": rng.choice(["Ås", "Bo", "Cy", "Do"], n_rows),
            "age": rng.integers(18, 80, n_rows),
            "income": income,
            "spend": income / 100 * rng.lognormal(0, 0.3, n_rows),
            "celsius": np.where(rng.random(n_rows) < 0.1, np.nan, rng.normal(15, 6, n_rows)),
            "month": rng.integers(1, 13, n_rows),
            "joined": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 999, n_rows), "D"),
        }
    )


X, NEW = customers(600, 0), customers(2000, 1)
y = X.age + 20 * (X.plan == "gold") + X.income / 1000


@pytest.fixture(scope="module")
def fitted():
    return softforest.SoftBoostRegressor(n_estimators=3, n_jobs=1, random_state=0).fit(X, y)


@pytest.fixture
def model(fitted):
    return pickle.loads(pickle.dumps(fitted))  # with no memory of other tests' calls


def said(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(each.message) for each in caught]


FAULTS = {
    "renamed": ({"plan": NEW.plan + "_v2"}, "such as '.*_v2'.*renamed"),
    "codes": ({"plan": NEW.plan.factorize()[0]}, "codes in place of labels"),
    "empty": ({"income": None}, "empty in 100% of the rows, against 0%"),
    "zero": ({"income": 0}, "stuck at 0"),
    "frozen": ({"age": 71, "spend": 333.3}, "stuck at 71"),
    "code": ({"spend": NEW.spend.where(NEW.index % 4 == 0, -999)}, "-999.*missing-value code"),
    "epoch": ({"joined": pd.Timestamp("1970")}, "stuck at 1970-01-01"),
    "cents": ({"income": 100 * NEW.income}, "100 times larger"),
    "thousands": ({"income": NEW.income / 1000}, "1,000 times smaller"),
    "fahrenheit": ({"celsius": 1.8 * NEW.celsius + 32}, "Fahrenheit for Celsius"),
    "numbers swapped": ({"age": NEW.spend, "spend": NEW.age}, "swapped"),
    "words swapped": ({"plan": NEW.town, "town": NEW.plan}, "swapped"),
    "standardised": ({"age": (NEW.age - 48) / 18, "month": (NEW.month - 6) / 3}, "standardised"),
    "unit range": ({"age": (NEW.age - 18) / 62}, "between 0 and 1"),
    "mostly zero": ({"celsius": NEW.celsius.where(NEW.index % 4 == 0, 0)}, "holds 0 in"),
    "several": ({"plan": "x", "age": np.nan, "spend": 1e3 * NEW.spend}, "unknown.*empty.*unit"),
}


@pytest.mark.parametrize("n_rows", [150, 2000])
@pytest.mark.parametrize("fault", FAULTS)
def test_just_the_broken_columns_are_named_with_the_cause(model, fault, n_rows):
    change, cause = FAULTS[fault]
    rows = NEW.assign(**change)[:n_rows]
    (message,) = said(lambda: model.predict(rows))
    assert set(re.findall(r"Column '(\w+)'", message)) == set(change)
    assert re.search(cause, message)
    assert {row["column"] for row in model.check_input(rows) if row["problem"]} == set(change)


INNOCENT = {
    "one odd row": NEW[:1].assign(plan="x", age=np.nan, income=1e9),
    "one odd row among many": pd.concat([NEW[:30], NEW[:1].assign(plan="x", income=1e9)]),
    "one odd row over and over": NEW.iloc[[0] * 300].assign(plan="x", income=np.nan),
    "a few rows over and over": NEW.iloc[[0, 1, 2] * 100],
    "another case": NEW.assign(plan=NEW.plan.str.upper()),
    "a fifth blanked": NEW.mask(np.random.default_rng(0).random(NEW.shape) < 0.2),
    "sorted": NEW.sort_values("income"),
    "the poorest": NEW.nsmallest(100, "income"),
    "the richest": NEW[NEW.income > NEW.income.quantile(0.9)],
    "one segment": NEW[(NEW.plan == "gold") & (NEW.town == "Bo")],
    "one month": NEW.assign(month=6),
    "one later day": NEW.assign(joined=pd.Timestamp("2031-05-05")),
    "inflation": NEW.assign(income=1.3 * NEW.income),
    "a sweep": NEW.iloc[[0] * 200].assign(age=np.arange(200)),
    "a grid": NEW[:1]
    .drop(columns=["age", "spend", "plan"])
    .merge(NEW[["age"]][:6].sort_values("age"), "cross")
    .merge(NEW[["spend"]][:6], "cross")
    .merge(NEW[["plan"]].drop_duplicates(), "cross"),
}


@pytest.mark.parametrize("rows", INNOCENT.values(), ids=INNOCENT)
def test_an_innocent_batch_is_no_alarm(model, rows):
    assert said(lambda: model.predict(rows)) == []
    assert "broken" not in [row["status"] for row in model.check_input(rows)]


BREAKAGES = (
    lambda column, rng: 0 * column,
    lambda column, rng: 0 * column - 999,
    lambda column, rng: column.mask(rng.random(len(column)) < 2 / 3, -999),
    lambda column, rng: np.nan * column,
    lambda column, rng: (column - column.mean()) / column.std(),
    lambda column, rng: 1000 * column,
)


@pytest.mark.parametrize("name", ["california", "garment", "pima"])
@pytest.mark.parametrize("seed", range(2 * len(BREAKAGES)))
def test_breaking_more_of_a_table_never_clears_its_verdict(name, seed):
    model, rows = fitted_on_shared(name)
    rng, was_problem, was_warned = np.random.default_rng(seed), False, False
    for column in rng.permutation(rows.select_dtypes("number").columns):
        # The first seeds break every column in one way, and the others mix the ways.
        breakage = BREAKAGES[seed if seed < len(BREAKAGES) else rng.integers(len(BREAKAGES))]
        rows = rows.assign(**{column: breakage(rows[column], rng)})
        is_problem = any(row["problem"] for row in model.check_input(rows))
        is_warned = bool(said(partial(model.predict, rows)))
        assert is_problem >= was_problem
        assert is_warned >= was_warned
        was_problem, was_warned = is_problem, is_warned
    assert was_problem
    assert was_warned


def test_the_mean_of_whole_numbers_is_no_group_that_excuses_other_columns():
    model, rows = fitted_on_shared("pima")
    for column in rows.columns[:-1]:  # With the last, it would be one row sent over and over.
        rows = rows.assign(**{column: rows[column].mean()})
        assert said(partial(model.predict, rows))


@cache
def fitted_on_shared(name):
    table, _ = shared_table(name)
    table = table.sample(700, random_state=0)
    noise = np.random.default_rng(0).random(500)
    model = softforest.SoftBoostRegressor(n_estimators=1, infer_missing=False, n_jobs=1)
    return model.fit(table[:500], noise), table[500:]


def test_a_frozen_feed_is_a_problem_although_one_row_may_be_sent_again(model):
    frozen = NEW[:200].assign(**NEW.drop(columns=["plan", "joined", "month"]).iloc[0])
    assert "'income' is stuck" in said(lambda: model.predict(frozen))[0]
    assert any(row["problem"] for row in model.check_input(NEW.iloc[[0] * 200]))


@pytest.mark.parametrize("name", ["ames_full", "crime", "garment_full", "soybean"])
def test_a_real_test_fold_is_no_alarm(name):
    table, _ = shared_table(name)
    test = np.random.RandomState(0).permutation(len(table)) % 5 == 0
    noise = np.random.default_rng(0).random((~test).sum())
    model = softforest.SoftBoostRegressor(n_estimators=1, n_jobs=1).fit(table[~test], noise)
    assert said(lambda: model.predict(table[test])) == []


METHODS = (
    *("predict", "predict_proba", "predict_raw", "predict_interval", "decision_function"),
    *("staged_predict", "staged_predict_proba"),
)


@pytest.mark.parametrize(
    "estimator",
    [
        softforest.PRTreeRegressor(3, sigma=0.0),
        softforest.SoftForestRegressor(n_estimators=8, max_depth=2, n_jobs=1),
        softforest.SoftForestClassifier(n_estimators=3, max_depth=2, n_jobs=1),
        softforest.SoftBoostRegressor(n_estimators=2, cv=2, n_jobs=1),
        softforest.SoftBoostClassifier(n_estimators=2, n_jobs=1),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_every_way_to_predict_warns_at_the_users_line_and_answers(estimator):
    estimator.fit(X, y > y.median())
    for name in filter(lambda name: hasattr(estimator, name), METHODS):
        with pytest.warns(InputWarning, match="'age' is empty") as caught:
            answer = list(getattr(estimator, name)(NEW[:50].assign(age=np.nan)))
        assert answer
        assert [each.filename for each in caught] == [__file__]


def test_a_table_read_in_several_stretches_is_judged_whole(model, monkeypatch):
    monkeypatch.setattr("prtree.model.model._BATCH_VALUES", 1000)
    assert said(lambda: model.predict(NEW.sort_values("celsius", na_position="first"))) == []
    assert len(said(lambda: model.predict(NEW.assign(age=np.nan)))) == 1


def test_a_server_hears_of_each_fault_once_an_hour(model, monkeypatch):
    def serve():
        for first in range(0, 600, 20):
            model.predict(NEW[first : first + 20].assign(age=np.nan))
        model.predict(NEW.assign(plan="x"))
        monkeypatch.setattr(monitor, "_REMINDER_SECONDS", 0)
        model.predict(NEW.assign(plan="x"))

    assert [message.split("'")[1] for message in said(serve)] == ["age", "plan", "plan"]


def test_as_an_error_the_warning_stops_every_call(model):
    for _ in range(20):
        with pytest.raises(InputWarning):
            model.predict(NEW[:20].assign(age=np.nan))


def test_rows_sent_one_at_a_time_are_judged_together(model):
    def serve(rows):
        return said(lambda: [model.predict(row) for row in rows.to_dict("records")])

    assert serve(NEW[:200]) == []
    assert serve(NEW.iloc[[0] * 200].assign(plan="x")) == []
    (message,) = serve(NEW[:400].assign(plan="x"))
    assert "'plan' holds unknown" in message


def test_calls_on_altered_rows_never_warn(model):
    rows = NEW[:60]

    def inspect():
        partial_dependence(model, rows, ["income"], grid_resolution=3, categorical_features=[0, 1])
        permutation_importance(model, rows, rows.age, n_repeats=1)
        model.explain(rows)
        model.gap_effects(rows)

    assert said(inspect) == []


def test_an_ignored_column_is_never_broken(model):
    schema = model.model_.schema
    columns = tuple(replace(column, ignored=column.name == "age") for column in schema.columns)
    model.model_ = replace(model.model_, schema=replace(schema, columns=columns))
    rows = NEW.drop(columns="age").assign(income=0)
    (message,) = said(lambda: model.predict(rows))
    assert "'age'" not in message
    assert [row["column"] for row in model.check_input(rows) if row["problem"]] == ["income"]


def test_a_model_of_format_1_is_checked():
    model, (rows, _) = load(FOLDER / "0.1.0" / "booster.softforest"), mixed_table()
    assert said(lambda: model.predict(rows)) == []
    assert "'rooms'" in said(lambda: model.predict(rows.assign(rooms=1000 * rows.rooms)))[0]


def test_check_input_gives_the_shares_now_and_in_training(model):
    rows = NEW[:400].assign(plan=NEW.plan.mask(NEW.index < 100, "x"), age=NEW.age[120:])
    table = pd.DataFrame(model.check_input(rows)).set_index("column")
    assert list(table.index) == list(X.columns)
    assert table.loc["plan", ["unknown", "status"]].tolist() == [0.25, "degraded"]
    assert table.loc["age", "status"] == "degraded"
    np.testing.assert_allclose(table.gaps, rows.isna().mean())
    np.testing.assert_allclose(table.training_gaps, X.isna().mean())
    usual = X.income.quantile([0.025, 0.975], "higher")
    assert table.out_of_range["income"] == pytest.approx((~rows.income.between(*usual)).mean())
    assert said(lambda: model.predict(rows)) == []
    with pytest.raises(ValueError, match="no rows"):
        model.check_input(NEW[:0])


@pytest.mark.compiled
@pytest.mark.parametrize("n_rows", [20, 256])
def test_the_screen_passes_on_what_a_look_at_every_column_finds(fitted, n_rows):
    schema = fitted.model_.schema
    baselines = [Baseline(column) for column in schema.columns]
    for change, _ in FAULTS.values():
        table = schema.open(NEW.assign(**change)[:n_rows])
        batch = Batch(baselines, table.cells(0, n_rows), table)
        suspects = find_suspects(batch.cells, limits_of(baselines)).tolist()
        assert diagnose(batch, suspects) == diagnose(batch, range(len(baselines)))


def test_a_summer_in_fahrenheit_is_no_mere_season():
    rng = np.random.default_rng(0)

    def weather(warmth):
        return pd.DataFrame({"temp": warmth, "sun": warmth / 5 + rng.normal(size=len(warmth))})

    before, summer = weather(rng.uniform(-12, 27, 600)), weather(rng.uniform(21, 36, 300))
    model = softforest.SoftBoostRegressor(3, n_jobs=1).fit(before, rng.normal(size=600))
    model.predict(summer)
    with pytest.warns(InputWarning, match=r"'temp' .* Fahrenheit for Celsius"):
        model.predict(summer.assign(temp=1.8 * summer["temp"] + 32))
