import inspect
import warnings

import joblib
import mlflow
import numpy as np
import pytest
from sklearn.ensemble import BaggingRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from examples.registry_to_serving import mlflow_server
from softforest import PRTreeRegressor, SoftBoostRegressor, SoftForestRegressor
from softforest_export.mlflow import autolog, load_model
from tests.saved_models import fit_kind, mixed_table

X, y = mixed_table()
NUMBERS = X[["size", "rooms"]].astype(float)

pytestmark = [
    pytest.mark.usefixtures("experiment"),
    pytest.mark.filterwarnings("error:MLflow autologging"),
]


def runs():
    return mlflow.search_runs(output_format="list", order_by=["start_time"])


def models_of(run):
    outputs = mlflow.get_run(run.info.run_id).outputs.model_outputs
    return [f"models:/{output.model_id}" for output in outputs]


def history(run, key):
    points = mlflow.MlflowClient().get_metric_history(run.info.run_id, key)
    return sorted((point.step, point.value) for point in points)


def booster(**parameters):
    return SoftBoostRegressor(**{"n_estimators": 3, "n_jobs": 1} | parameters)


def test_what_a_booster_logs(recwarn):
    autolog(extra_tags={"team": "a"}, registered_model_name="autologged")
    model = fit_kind("booster")
    (run,) = runs()
    assert not [item for item in recwarn if item.category is UserWarning]
    assert (run.info.status, run.data.tags["team"]) == ("FINISHED", "a")
    assert run.data.params == {name: str(value) for name, value in model.get_params().items()}
    assert history(run, "curve/train_rmse") == list(enumerate(model.learning_curves_["train"], 1))
    assert run.data.metrics["validation_rmse"] == model.validation_loss_
    assert run.data.metrics["smoothing"] == model.smoothing_
    for name, share in X.isna().mean().items():
        assert run.data.metrics.get(f"gap_share/{name}") == (
            pytest.approx(share) if share else None
        )
    files = {item.path for item in mlflow.MlflowClient().list_artifacts(run.info.run_id)}
    assert files == {"columns.json", "importances.png", "learning_curve.png"}
    np.testing.assert_array_equal(load_model("models:/autologged/1").predict(X), model.predict(X))


def test_what_a_forest_and_a_tree_log():
    autolog(log_models=False)
    forest, tree = fit_kind("forest_classifier"), fit_kind("tree")
    first, second = runs()
    assert first.data.metrics["oob_score"] == forest.oob_score_
    assert len(history(first, "curve/out_of_bag_log_loss")) == forest.n_estimators_
    best = tree.sigma_search_["rmse"].argmin()
    assert second.data.metrics["smoothing"] == tree.sigma_search_["smoothing"][best]
    assert not models_of(first)


def test_any_column_name():
    autolog(log_models=False)
    names = ["a (%)", "a [%]", "../..", "$x^$", "größe", "x" * 300]
    booster().fit(X.set_axis(names, axis=1).shift(), y)
    (run,) = runs()
    assert sum(key.startswith("gap_share/") for key in run.data.metrics) == 6
    assert mlflow.load_table("columns.json", [run.info.run_id])["column"].tolist() == names


def test_one_run_for_a_fit_and_none_for_inner_fits():
    autolog()
    autolog(log_models=False)
    tree = PRTreeRegressor(3, smoothing=1)
    SoftForestRegressor(n_estimators=4, estimator=tree, n_jobs=2).fit(X, y)
    with joblib.parallel_config("threading"):
        BaggingRegressor(tree, n_estimators=2, n_jobs=2).fit(NUMBERS, y)
    cross_val_score(tree, X, y, cv=2)
    (run,) = runs()
    assert run.data.params["estimator__max_leaf_nodes"] == "3"


def test_a_second_fit_in_the_users_run_gets_a_child():
    autolog(log_models=False)
    with mlflow.start_run(description="Mine") as outer:
        booster().fit(X, y)
        booster(n_estimators=4).fit(X, y)
        assert mlflow.active_run() is outer
    parent, child = runs()
    assert (parent.data.params["n_estimators"], child.data.params["n_estimators"]) == ("3", "4")
    assert child.data.tags["mlflow.parentRunId"] == parent.info.run_id
    assert parent.data.tags["mlflow.note.content"] == "Mine"


@pytest.mark.parametrize("beside_sklearn", [False, True])
def test_a_grid_search_logs_its_winner_once(beside_sklearn):
    autolog()
    mlflow.sklearn.autolog(disable=not beside_sklearn, log_models=False, log_datasets=False)
    try:
        search = GridSearchCV(booster(), {"n_estimators": [1, 9]}, cv=2).fit(NUMBERS, y)
    finally:
        mlflow.sklearn.autolog(disable=True)
    run, *candidates = sorted(runs(), key=lambda run: "mlflow.parentRunId" in run.data.tags)
    assert len(candidates) == 2 * beside_sklearn
    assert run.data.params["softforest.n_estimators"] == "9"
    assert ("best_cv_score" in run.data.metrics) == beside_sklearn
    (uri,) = models_of(run)
    np.testing.assert_array_equal(load_model(uri).predict(NUMBERS), search.predict(NUMBERS))


def test_a_pipelines_last_step_is_not_logged_as_a_model():
    autolog()
    make_pipeline("passthrough", booster()).fit(X, y)
    (run,) = runs()
    assert "curve/train_rmse" in run.data.metrics
    assert not models_of(run)


def test_disable_exclusive_and_a_failed_fit():
    original = SoftBoostRegressor.fit
    autolog(exclusive=True)
    assert inspect.signature(SoftBoostRegressor.fit) == inspect.signature(original)
    with mlflow.start_run():
        booster().fit(X, y)
    with pytest.raises(ValueError, match="n_estimators"):
        booster(n_estimators=-1).fit(X, y)
    autolog(disable=True)
    assert SoftBoostRegressor.fit is original
    booster().fit(X, y)
    assert [run.data.params for run in runs()] == [{}]


def test_mlflows_own_switch_turns_ours_off():
    mlflow.autolog(disable=True)
    autolog(log_models=False)
    booster().fit(X, y)
    assert len(runs()) == 1
    mlflow.autolog(disable=True)
    booster().fit(X, y)
    assert len(runs()) == 1


@pytest.mark.slow
def test_a_real_server_and_then_the_same_one_down(sqlite_store, tmp_path, monkeypatch):
    autolog(registered_model_name="remote")
    options = "--backend-store-uri", sqlite_store, "--artifacts-destination", tmp_path / "served"
    with mlflow_server("server", *options, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false") as address:
        mlflow.set_tracking_uri(address)
        mlflow.set_experiment("remote")
        model = booster().fit(X, y)
        assert len(history(runs()[0], "curve/train_rmse")) == 3
        served = mlflow.pyfunc.load_model("models:/remote/1")
        np.testing.assert_array_equal(served.predict(X), model.predict(X))
        assert list((tmp_path / "served").rglob("model.softforest"))
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with pytest.warns(UserWarning, match="tracking server does not answer"):
        assert booster().fit(X, y).n_estimators_ == 3
    with warnings.catch_warnings(action="error"):
        assert booster().fit(X, y).n_estimators_ == 3
    autolog(silent=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        booster().fit(X, y)
    assert not caught
