"""Use every public feature once, in the working directory. The argument is the examples' data.

test_installation.py runs this from an installed wheel, and checks that it compiled nothing.
"""

import pickle
import sys
from pathlib import Path

import dask.dataframe as dd
import mlflow
import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.pipeline import make_pipeline

import softforest
import softforest.dask
import softforest_export
import softforest_export.mlflow as flavor
from prtree.precompilation import all_signatures
from softforest import plots
from softforest.report import render_report
from softforest.study import CONFIGURATIONS, run_study
from softforest_cli import main as command


def read(path):
    table = pd.read_csv(path)
    return table.drop(columns="target"), table["target"]


def use(model, X, y):
    for rows in (X, X.head(1), X.dropna()):
        for method in ("predict", "explain", "gradient", "gap_effects", "gap_range", "check_input"):
            getattr(model, method)(rows)
    model.membership(X.head(3))
    model.without_columns([X.columns[-1]]).predict(X)
    if is_classifier(model):
        model.predict_proba(X)
        plots.plot_roc(model, X, y)
    elif model.model_.intervals:
        model.predict_interval(X)
        model.predict_quantiles(X.head(1), [0.5])
    softforest_export.save(model, "model.softforest")
    softforest_export.load("model.softforest").predict(X)
    pickle.loads(pickle.dumps(model)).predict(X.head(1))
    softforest_export.to_onnx(model, check=X)


def use_the_estimators(X, y, passengers, survived):
    tree = softforest.PRTreeRegressor
    booster, forest = softforest.SoftBoostRegressor, softforest.SoftForestRegressor
    folds = softforest.MissingnessKFold(3)
    for model in (
        booster(),
        booster(20, loss="poisson", cv=folds, monotonic_cst={X.columns[0]: 1}),
        booster(3, estimator=tree(4, smoothing=1)),
        forest(),
        forest(3, estimator=tree(4, smoothing=1)),
        tree(),
        tree(kernel="t", fill_type=0, smoothing=1),
    ):
        use(model.fit(X, y), X, y)
    for model in (softforest.SoftBoostClassifier(), softforest.SoftForestClassifier()):
        use(model.fit(passengers, survived), passengers, survived)
    render_report(model, passengers, survived)
    weighed = X.iloc[:, 3] * X.iloc[:, 4]  # A product calls for slanted splits.
    use(softforest.SoftBoostRegressor().fit(X, np.sign(weighed.fillna(0) - weighed.median())), X, y)
    follow_up = pd.DataFrame({"event": np.arange(len(y)) % 3, "time": y})
    use(softforest.SoftBoostSurvival().fit(X, follow_up), X, follow_up)
    plots.plot_tree(tree().fit(X, y))
    list(booster(5).fit(X, y).staged_predict(X))


def use_other_libraries(X, y):
    rng = np.random.default_rng(0)
    many = pd.concat([X] * 5) + rng.normal(size=(5 * len(X), X.shape[1]))
    noisy = np.tile(y, 5) + rng.normal(size=len(many))
    # Trees as large as this forest's take a predictor of their own.
    for original in (HistGradientBoostingRegressor(max_iter=20), RandomForestRegressor(5)):
        use(softforest.from_model(original.fit(many, noisy), X, X_val=X, y_val=y), X, y)
    booster = softforest.SoftBoostRegressor(10)
    softforest.OffsetRegressor(softforest.SoftBoostRegressor(5), booster).fit(X, y).predict(X)
    parts = dd.from_pandas(X.assign(target=y), npartitions=2)
    fitted = softforest.dask.fit(booster, parts[list(X)], parts["target"], n_parts=2)
    softforest.dask.predict(fitted, parts[list(X)]).compute()
    few = {"n_folds": 3, "configurations": CONFIGURATIONS[::20], "n_jobs": 1}
    run_study({"ozone": (X, y)}, "study", **few)


def log_models(X, y):
    model = softforest.SoftBoostRegressor().fit(X, y)
    flavor.save_model(model, "logged")
    flavor.save_model(model, "lean", lean=True)
    mlflow.pyfunc.load_model("logged").predict(X)
    mlflow.sklearn.save_model(
        make_pipeline(model),
        "wrapped",
        skops_trusted_types=flavor.SKOPS_TRUSTED_TYPES,
        code_paths=flavor.get_code_paths(),
        pip_requirements=flavor.get_default_pip_requirements(),
    )
    Path("request.pickle").write_bytes(pickle.dumps((X, model.predict(X))))


def use_the_command(table):
    for line in (
        ["fit", table, "--target", "target", "--output", "command.softforest"],
        ["predict", "command.softforest", table, "--output", "predicted.csv"],
        ["check", "command.softforest", table],
        ["export", "command.softforest", "--onnx", "command.onnx"],
        ["report", "command.softforest", table, "--output", "report.html"],
    ):
        command(line)


if __name__ == "__main__":
    data = Path(sys.argv[1])
    ozone = read(data / "ozone.csv")
    use_the_estimators(*ozone, *read(data / "titanic.csv"))
    use_other_libraries(*ozone)
    log_models(*ozone)
    use_the_command(str(data / "ozone.csv"))
    # Otherwise this tour would have missed a feature, or the wheel would hold needless code.
    unused = [kernel.__name__ for kernel, each in all_signatures() if each not in kernel.overloads]
    assert not unused, unused
