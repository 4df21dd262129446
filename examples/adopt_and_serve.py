"""Adopt a LightGBM model, lose a column, and serve the result from MLflow's registry."""

import logging
import os
import tempfile
from pathlib import Path

os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import mlflow
import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split

import softforest
import softforest_export.mlflow

LOST = "temp_sandburg"

table = pd.read_csv(Path(__file__).parent / "data" / "ozone.csv")
X, X_new, y, y_new = train_test_split(table.drop(columns="target"), table["target"], random_state=0)
original = LGBMRegressor(verbose=-1).fit(X, y)
standby = softforest.from_model(original, X).without_columns([LOST])

with tempfile.TemporaryDirectory() as folder:
    logging.getLogger("mlflow").setLevel(logging.WARNING)
    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    experiment = mlflow.create_experiment("ozone", f"{folder}/artifacts")
    with mlflow.start_run(experiment_id=experiment):
        softforest_export.mlflow.log_model(standby, name="model", registered_model_name="ozone")
    served = mlflow.pyfunc.load_model("models:/ozone/1")
    predictions = {
        "LightGBM, all columns": original.predict(X_new),
        f"LightGBM, {LOST} empty": original.predict(X_new.assign(**{LOST: np.nan})),
        f"served, {LOST} absent": served.predict(X_new.drop(columns=LOST)),
    }
for situation, predicted in predictions.items():
    print(f"{situation:32} RMSE {root_mean_squared_error(y_new, predicted):.2f}")
