"""The benchmark tables, their folds and their losses."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("SOFTFOREST_SHARED", ROOT.parent / "shared"))

NUMERIC_REGRESSION = (
    "abalone", "airfoil", "ames_numeric", "auto_mpg", "automobile", "boys", "california",
    "concrete", "crime", "diabetes", "garment", "nhanes_bp", "ozone", "wine_red",
)  # fmt: skip
REGRESSION = (*NUMERIC_REGRESSION, "ames_full", "automobile_price", "garment_full")
CLASSIFICATION = (
    "adult", "breast_cancer", "glass", "house_votes", "phoneme", "pima", "soybean", "titanic",
)  # fmt: skip
LARGER_REGRESSION = (
    "air_quality_co", "beijing_pm25", "bike_sharing", "car_claims", "gss_income", "hotel_rates",
    "lending_rate", "nyc_visibility", "protein_rmsd", "rand_doctor_visits", "used_cars",
)  # fmt: skip
LARGER_CLASSIFICATION = (
    "bank_marketing", "cardiotocography", "crash_injury", "hmeq", "online_shoppers",
    "polish_bankruptcy", "school_control", "steel_plates", "support2", "taiwan_default",
    "thyroid_sick", "yrbss_grade",
)  # fmt: skip
SMALL, LARGER = REGRESSION + CLASSIFICATION, LARGER_REGRESSION + LARGER_CLASSIFICATION
#: A user's target of so few values is taken for classes.
_MAX_NUMERIC_CLASSES = 2
BLANKED_SHARE = 0.2
#: A larger table runs only as many folds as hold this many test rows.
_MIN_TEST_ROWS = 2000


def read_table(name):
    """Read a benchmark table by its name, or a CSV file whose last column is the target."""
    path = Path(name)
    if name in SMALL + LARGER:
        path = SHARED / "data" / ("larger" if name in LARGER else "") / f"{name}.csv"
    if not path.exists():
        raise SystemExit(
            f"{path} is absent. Give your own CSV files with --tables, or set SOFTFOREST_SHARED "
            "to the folder that has data/."
        )
    table = pd.read_csv(path, keep_default_na=False, na_values=[""])
    return table.iloc[:, :-1], table.iloc[:, -1]


def blank(X, seed, share=BLANKED_SHARE):
    return X.mask(np.random.RandomState(seed).rand(*X.shape) < share)


def folds(X, y):
    """Yield each fold's training rows and targets, test rows, blanked test rows and targets."""
    fold_of_row = np.random.RandomState(0).permutation(len(X)) % 5
    for fold in range(5):
        test = fold_of_row == fold
        yield X[~test], y[~test], X[test], blank(X[test], 100 + fold), y[test]


def table_folds(name, X, y):
    """Yield those of ``folds`` that the protocol runs on this table."""
    n_tested = 0
    for fold in folds(X, y):
        yield fold
        n_tested += len(fold[-1])
        if name not in SMALL and n_tested >= _MIN_TEST_ROWS:
            return


@cache
def is_classification(name):
    if name in SMALL + LARGER:
        return name in CLASSIFICATION + LARGER_CLASSIFICATION
    _, y = read_table(name)
    return y.dtype.kind not in "fiu" or y.nunique() <= _MAX_NUMERIC_CLASSES


def row_losses(model, X, y):
    """Return each row's squared error, or its log loss with probabilities floored at 1e-6."""
    if not hasattr(model, "predict_proba"):
        return (model.predict(X) - y.to_numpy()) ** 2
    truth = y.to_numpy()[:, None] == np.asarray(model.classes_)
    return -np.log(np.maximum((model.predict_proba(X) * truth).sum(axis=1), 1e-6))


def overall_loss(losses, classify):
    """Return the log loss or the RMSE of some ``row_losses``."""
    return float(losses.mean() if classify else np.sqrt(losses.mean()))


def pooled(name, losses):
    return overall_loss(np.concatenate(losses), is_classification(name))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))
