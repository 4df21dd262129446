"""Python, the command, OnnxModel and MLflow's server give one answer for one table."""

import io
import json
from dataclasses import replace
from functools import cache

import mlflow
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations
from numpy.testing import assert_allclose

from softforest import SoftBoostRegressor, SoftForestRegressor
from softforest_cli import main
from softforest_export import load, save, to_onnx
from softforest_export.mlflow import save_model
from softforest_export.onnx_table import OnnxModel

rng = np.random.default_rng(0)
N = 60
PLAIN = pd.DataFrame(
    {
        "fee": rng.integers(500, 9000, N).astype(float),
        "rate": rng.integers(1, 99, N).astype(float),
        "mass": rng.integers(10_000, 90_000, N) / 10,
        "sold": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 360, N), "D"),
        "gas": np.where(np.arange(N) % 5, rng.integers(1, 50, N), np.nan),
        "plan": rng.choice(["gold", "iron"], N),
        "zip": rng.choice(["02100", "10115"], N),
    }
)
WRITTEN = PLAIN.assign(
    fee=PLAIN.fee.map("${:,.0f}".format),
    rate=PLAIN.rate.map("{:.0f}%".format),
    mass=PLAIN.mass.map("{:.1f}".format).str.replace(".", ","),
    sold=PLAIN.sold.dt.strftime("%d/%m/%Y"),
    gas=PLAIN.gas.fillna(-200),
)
RANKS = PLAIN.rank(pct=True).fillna(2).sum(axis=1)
RESPELLED = WRITTEN.assign(plan=" " + PLAIN.plan.str.upper(), zip=PLAIN.zip.astype(int))


def forest(**params):
    return SoftForestRegressor(n_estimators=4, n_jobs=1, random_state=0, **params)


def command(*words, stdin=None):
    result = CliRunner().invoke(main, list(map(str, words)), stdin, catch_exceptions=False)
    if result.exit_code:
        raise ValueError(result.stderr)
    return result.stdout


def post(served, body):
    kind = "text/csv" if isinstance(body, str) else "application/json"
    text = body if isinstance(body, str) else json.dumps(body)
    reply = invocations(text, kind, served, served.metadata.get_input_schema())
    return json.loads(reply.response)["predictions"]


def records(frame):
    return json.loads(frame.to_json(orient="records", date_format="iso"))


def serve(model, folder, lean=False):
    save_model(model, folder, lean=lean)
    return mlflow.pyfunc.load_model(str(folder))


@pytest.fixture(scope="module")
def deployed(tmp_path_factory):
    """Return, for a model, a function for each way to predict a frame with it."""

    @cache
    def deployed(model):
        folder = tmp_path_factory.mktemp("deployed")
        save(model, folder / "model")
        full, lean = serve(model, folder / "full"), serve(model, folder / "lean", lean=True)

        def from_the_command(X):
            text = command("predict", folder / "model", "-", stdin=X.to_csv(index=False))
            return pd.read_csv(io.StringIO(text))["prediction"]

        return {
            "file": load(folder / "model").predict,
            "command": from_the_command,
            "graph": OnnxModel(to_onnx(model, dtype="float64").SerializeToString()).predict,
            "pyfunc": full.predict,
            "json": lambda X: post(full, {"dataframe_records": records(X)}),
            "lean json": lambda X: post(lean, {"inputs": records(X)}),
            "lean csv": lambda X: post(lean, X.to_csv(index=False)),
        }

    return deployed


@pytest.fixture(scope="module", params=["python", "command"])
def model(request, tmp_path_factory):
    if request.param == "python":
        return forest(missing_values=-200).fit(WRITTEN, RANKS)
    path = tmp_path_factory.mktemp("fitted") / "model"
    flags = ["-t", "y", "--gap", "-200", "--model", "forest", "--set", "n_estimators=4", "-o"]
    command("fit", "-", *flags, path, stdin=WRITTEN.assign(y=RANKS).to_csv(index=False))
    return load(path)


SECONDS = PLAIN.sold.astype("M8[s]").astype(np.int64)
TABLES = {
    "as written": WRITTEN,
    "respelled": RESPELLED,
    "one row": WRITTEN[WRITTEN.sold.str[:2] <= "12"].head(1),
    "bare numbers": WRITTEN.assign(fee=PLAIN.fee, rate=PLAIN.rate, sold=SECONDS),
}


@pytest.mark.parametrize("name", TABLES)
def test_every_reader_gives_the_answer_for_the_plain_table(deployed, model, name):
    expected = forest().fit(PLAIN, RANKS).predict(PLAIN.loc[TABLES[name].index])
    for reader, predict in deployed(model).items():
        assert_allclose(predict(TABLES[name]), expected, atol=1e-8, err_msg=reader)


def test_every_reader_names_every_bad_column(deployed, model):
    for predict in deployed(model).values():
        with pytest.raises((ValueError, MlflowException), match=r"(?s)'fee'.*lots.*'rate'.*high"):
            predict(WRITTEN.head(2).assign(fee=["$5", "lots"], rate=["high", "5%"]))
        with pytest.raises((ValueError, MlflowException), match=r"'sold'.*(ISO|seconds)"):
            predict(WRITTEN.head(2).assign(sold=1000 * SECONDS))


def test_a_number_that_mlflow_has_made_text_is_not_misread(deployed, model):
    row = WRITTEN.head(1).assign(mass=1.234)
    assert_allclose(deployed(model)["json"](row), model.predict(row))
    with pytest.raises(MlflowException, match=r"'1\.234' has two readings"):
        deployed(model)["lean json"](row)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ignored_columns_and_unreadable_cells_are_gaps_to_every_reader(deployed):
    X = PLAIN[["fee", "plan", "rate"]]
    model = forest(on_unreadable="gap").fit(X, RANKS)
    expected = model.predict(X.assign(fee=np.nan, plan=None))
    unreadable = model.predict(X.assign(fee=np.nan, plan=None, rate=np.nan))
    schema = model.model_.schema
    columns = tuple(replace(column, ignored=column.name != "rate") for column in schema.columns)
    model.model_ = replace(model.model_, schema=replace(schema, columns=columns))
    readers = deployed(model)
    for reader, predict in readers.items():
        for table in (X[["rate"]], X.assign(fee="lots", plan=7)):
            assert_allclose(predict(table), expected, atol=1e-8, err_msg=reader)
        assert_allclose(predict(X.assign(rate="high")), unreadable, atol=1e-8, err_msg=reader)
    for reader in ("file", "graph", "pyfunc"):
        for table in (X, X[["rate"]]):
            assert_allclose(readers[reader](table.to_numpy()), expected, atol=1e-8, err_msg=reader)


@pytest.mark.parametrize("names", [[2019, 2020], [400.5, 401.0], [0, 1]], ids=str)
def test_json_keys_are_matched_where_the_names_are_numbers(tmp_path, names):
    X = PLAIN[["fee", "rate"]].set_axis(names, axis=1)
    model = forest().fit(X, PLAIN.fee)
    served, expected = serve(model, tmp_path, lean=True), model.predict(X)
    for key in ("dataframe_records", "instances", "inputs"):
        assert_allclose(post(served, {key: records(X.iloc[:, ::-1])}), expected)
    if names != [0, 1]:
        assert_allclose(served.predict(X.iloc[:, ::-1]), expected)
        with pytest.warns(UserWarning, match="matched by position"):
            assert_allclose(served.predict(X.set_axis([7, 8], axis=1)), expected)


def test_a_served_duration_is_text(tmp_path):
    X = pd.DataFrame({"wait": pd.to_timedelta(PLAIN.fee, "s")})
    model = forest().fit(X, PLAIN.fee)
    served = serve(model, tmp_path, lean=True)
    assert_allclose(post(served, {"dataframe_records": records(X)}), model.predict(X))
    with pytest.raises(MlflowException, match="expects a duration"):
        post(served, {"dataframe_records": [{"wait": 90_000}]})


def test_a_graph_is_given_a_new_category_as_such_and_not_as_a_gap():
    X = pd.DataFrame({"plan": PLAIN.plan, "code": pd.Categorical(np.arange(N) % 2)})
    graph = OnnxModel(to_onnx(forest().fit(X, RANKS)).SerializeToString())
    feeds = graph.feeds({"plan": ["GOLD", None, "tin"], "code": [1, None, 9]})
    assert feeds["plan"].ravel().tolist() == ["gold", "", "iron?"]
    assert_allclose(feeds["code"].ravel(), [1, np.nan, 2])


def office(start, zone):
    at = pd.date_range(start, periods=300, freq="h", tz=zone)
    return pd.DataFrame({"at": at, "floor": 1}), 10.0 * ((at.hour >= 8) & (at.hour < 18))


@pytest.mark.parametrize(
    ("trained", "sent", "advice"),
    [
        ("America/New_York", None, "tz_localize"),
        ("-05:00", "America/New_York", "tz_convert"),
        (None, "America/New_York", "tz_localize"),
    ],
)
def test_every_reader_keeps_a_zone_and_refuses_an_ambiguous_hour(deployed, trained, sent, advice):
    X, y = office("2024-01-01", trained)
    model, (later, hours) = forest().fit(X, y), office("2024-07-01", trained)
    ambiguous = office("2024-07-01", sent)[0].astype(str)
    for reader, predict in deployed(model).items():
        assert_allclose(predict(X), y, atol=4, err_msg=reader)
        assert_allclose(predict(later.astype(str)), hours, atol=4, err_msg=reader)
        with pytest.raises((ValueError, MlflowException), match=advice):
            predict(ambiguous)


def test_a_zone_is_checked_only_where_the_trees_read_the_calendar():
    X, y = office("2024-01-01", "America/New_York")
    naive = X.assign(at=X["at"].dt.tz_convert(None))
    model = SoftBoostRegressor(n_estimators=3, max_depth=1, max_features=1.0, random_state=0)
    with pytest.raises(ValueError, match=r"In X_val.*tz_localize"):
        model.fit(X, y, X_val=naive, y_val=y)
    x = np.random.default_rng(0).normal(size=len(X))
    model.fit(X.assign(x=x), np.round(x))
    assert model.model_.features.derived
    assert_allclose(model.predict(naive.assign(x=x)), model.predict(X.assign(x=x)))
