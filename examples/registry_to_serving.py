"""From two experiments to a served model, and on to the next version's ONNX graph.

It keeps its store in a temporary folder, and stops the server that it starts on loopback.
"""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import mlflow
import numpy as np
import pandas as pd
import requests
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

import softforest_export.mlflow
from softforest import SoftBoostClassifier, SoftForestClassifier
from softforest_export.onnx_table import OnnxModel

NAME = "titanic"
CHAMPION = f"models:/{NAME}@champion"


@contextmanager
def mlflow_server(*arguments, python=sys.executable, **environment):
    """Run one of MLflow's servers on a free loopback port, and yield its address."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    command = [python, "-m", "mlflow", *arguments, "--host", "127.0.0.1", "--port", port]
    # MLflow looks for uvicorn on the PATH.
    path = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, **environment}
    with tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(
            [*command, "--workers", "1"], env=environment, stdout=log, stderr=log, process_group=0
        )
        try:
            address, deadline = f"http://127.0.0.1:{port}", time.monotonic() + 300
            while not answers(address):
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"The server did not start:\n{log.read()}")
                time.sleep(0.2)
            yield address
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGTERM)
            server.wait()


def answers(address):
    try:
        return requests.get(f"{address}/health", timeout=5).ok
    except requests.RequestException:
        return False


def train_and_register(model, X_train, X_test, y_train, y_test):
    """Return the held-out loss and the registered version."""
    with mlflow.start_run(run_name=type(model).__name__):
        model.fit(X_train, y_train)
        loss = log_loss(y_test, model.predict_proba(X_test))
        mlflow.log_metric("held_out_log_loss", loss)
        logged = softforest_export.mlflow.log_model(model, name="model", registered_model_name=NAME)
    print(f"Version {logged.registered_model_version}: {type(model).__name__}, loss {loss:.3f}")
    return loss, logged.registered_model_version


def main(folder):
    logging.getLogger("mlflow").setLevel(logging.WARNING)
    store = f"sqlite:///{folder}/mlflow.db"
    mlflow.set_tracking_uri(store)
    mlflow.set_experiment(experiment_id=mlflow.create_experiment(NAME, f"{folder}/artifacts"))
    softforest_export.mlflow.autolog(log_models=False)

    X = pd.read_csv(Path(__file__).parent / "data" / "titanic.csv")
    y = X.pop("target")
    split = train_test_split(X, y, random_state=0)
    models = (
        SoftForestClassifier(n_estimators=20, random_state=0),
        SoftBoostClassifier(n_estimators=60, random_state=0),
    )
    results = [(*train_and_register(model, *split), model) for model in models]
    (_, better_version, better), (_, other_version, other) = sorted(results)
    registry = mlflow.MlflowClient()
    registry.set_registered_model_alias(NAME, "champion", better_version)

    passengers = [
        {"sex": "female", "age": 29, "passengerClass": "1st"},
        {"sex": "male", "age": None, "passengerClass": "3rd"},
        {"sex": None, "age": 4, "passengerClass": None},
    ]
    rows = pd.DataFrame(passengers)
    request = {"dataframe_records": passengers, "params": {"predict_method": "predict_proba"}}
    with mlflow_server(
        "models", "serve", "-m", CHAMPION, "--env-manager", "local", MLFLOW_TRACKING_URI=store
    ) as address:
        reply = requests.post(f"{address}/invocations", json=request, timeout=300)
    reply.raise_for_status()
    print(f"\nPOST {json.dumps(request)}\n{reply.text}")
    np.testing.assert_allclose(reply.json()["predictions"], better.predict_proba(rows), atol=1e-12)
    print(f"The champion, version {better_version}, served predict_proba's numbers.")

    registry.set_registered_model_alias(NAME, "champion", other_version)
    graph = OnnxModel(mlflow.onnx.load_model(CHAMPION).SerializeToString())
    np.testing.assert_allclose(graph.predict_proba(rows), other.predict_proba(rows), atol=1e-4)
    print(f"The alias has moved: {CHAMPION} now gives the ONNX graph of version {other_version}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(temporary)
