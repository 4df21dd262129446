"""``mlflow.pyfunc.spark_udf`` on real Spark, in one session."""

import os
import sys
from importlib.util import find_spec

import mlflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from softforest import SoftBoostClassifier, SoftBoostRegressor
from softforest_export.mlflow import save_model
from tests.prerequisites import require, require_program

pytestmark = pytest.mark.slow

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "size": np.where(rng.random(120) < 0.2, np.nan, rng.normal(size=120)),
        "rooms": rng.integers(1, 6, 120),
        "town": rng.choice(np.array(["Ayr", "Ely", None]), 120),
    }
)
y = X["size"].fillna(2) + X["rooms"] + (X["town"] == "Ayr") + rng.normal(size=120)
SMALL = {"n_estimators": 5, "n_jobs": 1, "random_state": 0}
#: Spark forks a new worker after each failure, which would import MLflow all over again.
DAEMON = "import mlflow.pyfunc.scoring_server.client, pyspark.daemon; pyspark.daemon.manager()"


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    require(find_spec("pyspark"), "pyspark is not installed; `make spark` adds it")
    require_program("java")
    from pyspark.sql import SparkSession

    folder = tmp_path_factory.mktemp("spark")
    (folder / "warm_daemon.py").write_text(DAEMON)
    settings = {
        "spark.python.daemon.module": "warm_daemon",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",  # It starts sooner.
        "spark.sql.warehouse.dir": str(folder),
        "spark.ui.enabled": "false",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        session = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
        yield session
        session.stop()


@pytest.fixture(scope="module")
def rows(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "rows.parquet"
    X.to_parquet(path)
    return spark.read.parquet(str(path))


@pytest.fixture(scope="module")
def regressor(tmp_path_factory):
    model, folder = SoftBoostRegressor(cv=2, **SMALL).fit(X, y), tmp_path_factory.mktemp("model")
    save_model(model, folder, lean=True)
    return model, str(folder)


def test_results_are_the_models(spark, rows, regressor, tmp_path):
    from pyspark.sql.functions import struct

    model, uri = regressor
    classifier = SoftBoostClassifier(**SMALL).fit(X, np.where(y > 3, "dear", "cheap"))
    example = X[:2], {"predict_method": "predict_proba"}
    save_model(classifier, tmp_path / "classifier", input_example=example)

    def udf(uri, **options):
        return mlflow.pyfunc.spark_udf(spark, str(uri), **options)

    by_name, plain = struct("town", "rooms", "size"), udf(uri)
    intervals = udf(uri, result_type="array<double>", params={"predict_method": "predict_interval"})
    cases = [
        (plain(by_name), model.predict(X)),
        (plain(*X.columns), model.predict(X)),
        (intervals(by_name), model.predict_interval(X)),
        (udf(tmp_path / "classifier")(by_name), classifier.predict_proba(X)),
    ]
    for column, expected in cases:  # One at a time, so that they share a worker.
        assert_allclose([row[0] for row in rows.select(column).collect()], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("columns", "method", "message"),
    [
        (["rooms", "town"], "predict", r"got 2 columns.*struct"),
        (["rooms", "size", "rooms", "town"], "predict", r"got 4 columns.*struct"),
        (["size", "rooms", "town"], "predict_interval", "result_type='array<double>'"),
    ],
)
def test_shifted_columns_and_dropped_results_are_refused(
    spark, rows, regressor, columns, method, message
):
    from pyspark.errors import PythonException

    udf = mlflow.pyfunc.spark_udf(spark, regressor[1], params={"predict_method": method})
    with pytest.raises(PythonException, match=message):
        rows.select(udf(*columns)).collect()
