"""Train on incomplete rows, register the better model in MLflow, and run it in ONNX Runtime.

Everything is written under ./demo-output. Running it again registers a new version.
"""

import logging
import os
import shlex
import sys
from pathlib import Path

os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import mlflow
import numpy as np
import onnxruntime
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split

import softforest_export.mlflow
from softforest import SoftBoostRegressor, SoftForestRegressor

OUTPUT = Path("demo-output")
STORE = f"sqlite:///{OUTPUT}/mlflow.db"
NAME = "ozone"
TOLERANCE = 1e-4  # of the target's sd


def open_store():
    OUTPUT.mkdir(exist_ok=True)
    logging.getLogger("mlflow").setLevel(logging.WARNING)
    mlflow.set_tracking_uri(STORE)
    mlflow.set_registry_uri(STORE)
    if mlflow.get_experiment_by_name(NAME) is None:
        tags = {"mlflow.experimentKind": "custom_model_development"}  # The UI's view of training.
        mlflow.create_experiment(NAME, (OUTPUT / "artifacts").resolve().as_uri(), tags)
    mlflow.set_experiment(NAME)


def train_and_log(name, model, X_train, X_test, y_train, y_test):
    """Return the held-out error, and the URI of the logged model."""
    with mlflow.start_run(run_name=name):
        model.fit(X_train, y_train)
        error = root_mean_squared_error(y_test, model.predict(X_test))
        mlflow.log_metric("held_out_rmse", error)
        return error, softforest_export.mlflow.log_model(model, name="model").model_uri


def main():
    X = pd.read_csv(Path(__file__).parent / "data" / "ozone.csv")
    y = X.pop("target")
    split = X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    print(f"Ozone: {len(X)} rows, {X.isna().any(axis=1).mean():.0%} of them with missing values.")
    print("Training. The first run also compiles the kernels, which takes a while.", flush=True)

    open_store()
    softforest_export.mlflow.autolog(log_models=False)
    models = {
        "soft forest": SoftForestRegressor(random_state=0),
        "soft booster": SoftBoostRegressor(random_state=0),
    }
    errors, uris = {}, {}
    for name, model in models.items():
        errors[name], uris[name] = train_and_log(name, model, *split)
    best = min(errors, key=errors.get)
    version = mlflow.register_model(uris[best], NAME).version

    graph = mlflow.onnx.load_model(f"models:/{NAME}/{version}")
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    scored = session.run(["variable"], {"X": X_test.to_numpy(np.float32)})[0][:, 0]
    errors[f"{best} in ONNX Runtime"] = root_mean_squared_error(y_test, scored)
    peer = RandomForestRegressor(random_state=0).fit(X_train, y_train)
    errors["scikit-learn's random forest"] = root_mean_squared_error(y_test, peer.predict(X_test))
    difference = np.abs(scored - models[best].predict(X_test)).max() / y.std()

    print(f"\nRMSE on {len(X_test)} held-out rows, {X_test.isna().any(axis=1).sum()} incomplete:")
    for name, error in errors.items():
        print(f"  {name:<30}{error:.3f}")
    print(f"\nRegistered the {best} as models:/{NAME}/{version}, and fetched its ONNX graph.")
    print(f"Largest difference between ONNX and predict: {difference:.1e} of the target's sd.")
    if not difference < TOLERANCE:
        sys.exit(f"That is over the tolerance, {TOLERANCE}.")
    program = shlex.quote(str(Path(sys.executable).with_name("mlflow")))
    print("\nTo see the runs, start MLflow's UI and open http://127.0.0.1:5000:")
    print(f"  {program} ui --backend-store-uri {STORE}")


if __name__ == "__main__":
    main()
