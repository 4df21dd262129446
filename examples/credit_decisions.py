"""From a table of generated loans to a served model that gives a decision and its reasons."""

import logging
import os
import tempfile

os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")

import mlflow
import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import make_scorer
from sklearn.model_selection import TunedThresholdClassifierCV, train_test_split

import softforest_export.mlflow
from softforest import SoftBoostClassifier

#: A default costs as much as this many good loans earn.
COST_OF_DEFAULT = 4


def loans(n_rows=3000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "income": rng.lognormal(10.6, 0.4, n_rows).round(-2),
            "debt_share": rng.beta(2, 5, n_rows).round(2),
            "late_payments": rng.poisson(0.6, n_rows),
            "purpose": rng.choice(["car", "home", "business"], n_rows),
        }
    )
    logit = -3.5 - 1.5 * np.log(X["income"] / 40_000) + 4 * X["debt_share"]
    logit += 0.7 * X["late_payments"] + 0.6 * (X["purpose"] == "business")
    defaulted = rng.random(n_rows) < 1 / (1 + np.exp(-logit))
    X.loc[rng.random(n_rows) < 0.1, "income"] = np.nan
    return X, defaulted


def profit(defaulted, declined):
    return np.where(declined, 0, np.where(defaulted, -COST_OF_DEFAULT, 1)).mean()


def main(folder):
    X, X_later, y, y_later = train_test_split(*loans(), random_state=0)
    model = SoftBoostClassifier(
        monotonic_cst={"income": -1, "debt_share": 1, "late_payments": 1},
        interaction_cst="no_interactions",
        random_state=0,
    ).fit(X, y)
    decider = TunedThresholdClassifierCV(
        FrozenEstimator(model), scoring=make_scorer(profit), cv="prefit", refit=False
    ).fit(X_later, y_later)
    print(f"Decline from a probability of default of {decider.best_threshold_:.2f}.\n")

    logging.getLogger("mlflow").setLevel(logging.WARNING)
    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    mlflow.set_experiment(experiment_id=mlflow.create_experiment("loans", f"{folder}/artifacts"))
    with mlflow.start_run():
        softforest_export.mlflow.log_model(decider, name="model", registered_model_name="loans")
    served = mlflow.pyfunc.load_model("models:/loans/1")

    applicants = pd.DataFrame(
        [
            {"income": 65_000, "debt_share": 0.15, "late_payments": 0, "purpose": "home"},
            {"income": 28_000, "debt_share": 0.55, "late_payments": 2, "purpose": "car"},
            {"income": None, "debt_share": 0.6, "late_payments": 1, "purpose": "business"},
        ]
    )
    declined = served.predict(applicants)
    np.testing.assert_array_equal(declined, decider.predict(applicants))
    effects = served.predict(applicants, params={"predict_method": "explain"})
    for at, is_declined in enumerate(declined):
        # The reasons for a decision are the columns that push the risk its way.
        strongest = effects.loc[at].nlargest(2) if is_declined else effects.loc[at].nsmallest(2)
        reasons = (
            f"{name} is {applicants.loc[at, name]} ({x:+.2f})" for name, x in strongest.items()
        )
        print("Declined:" if is_declined else "Approved:", ", ".join(reasons))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(temporary)
