"""What adopting does to a default LightGBM or XGBoost model's loss, and to its time to predict.

python -m benchmarks.adoption [--tables mine.csv ...]
"""

import argparse
import time
import warnings

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.ensemble import RandomForestRegressor
from threadpoolctl import threadpool_limits
from xgboost import XGBClassifier, XGBRegressor

from benchmarks import protocol
from benchmarks.pages import markdown_table, write_section
from softforest import InputWarning, from_model

LIBRARIES = {
    "LightGBM": (LGBMRegressor, LGBMClassifier, {"verbose": -1, "n_jobs": 1}),
    "XGBoost": (XGBRegressor, XGBClassifier, {"enable_categorical": True, "n_jobs": 1}),
}


def read(name):
    X, y = protocol.read_table(name)
    return X.astype(dict.fromkeys(X.select_dtypes(exclude=["number", "bool"]), "category")), y


def loss_ratios(name, library):
    """Return the adopted model's loss over the original's, on clean rows and on blanked ones."""
    regressor, classifier, options = LIBRARIES[library]
    X, y = read(name)
    classify = protocol.is_classification(name)
    y = y.astype("category").cat.codes if classify else y
    X_train, y_train, clean, blanked, y_test = next(protocol.folds(X, y))
    original = (classifier if classify else regressor)(**options).fit(X_train, y_train)
    ours, theirs = (
        np.array(
            [
                protocol.pooled(name, [protocol.row_losses(model, rows, y_test)])
                for rows in (clean, blanked)
            ]
        )
        for model in (from_model(original, X_train), original)
    )
    return ours / theirs


def seconds(call, rows):
    call(rows)
    times = []
    for _ in range(3):
        start = time.process_time()
        call(rows)
        times.append(time.process_time() - start)
    return min(times)


def time_rows():
    X_train, y_train, clean, blanked, _ = next(protocol.folds(*read("california")))
    numbers = X_train.select_dtypes("number").columns
    X_train, clean, blanked = X_train[numbers], clean[numbers].dropna(), blanked[numbers]
    models = {name: kind(**options) for name, (kind, _, options) in LIBRARIES.items()}
    for name, original in (models | {"Random forest": RandomForestRegressor(30)}).items():
        original.fit(X_train, y_train)
        adopted = from_model(original, X_train).set_params(n_jobs=1)
        ratios = (
            seconds(adopted.predict, rows) / seconds(original.predict, rows)
            for rows in (clean, blanked, clean.head(1))
        )
        yield [name, f"{adopted.n_splits_:,}", *(f"{r:.2f}" for r in ratios)]


def loss_rows(tables):
    for library in LIBRARIES:
        ratios = {name: loss_ratios(name, library) for name in tables}
        for name, (clean, blanked) in ratios.items():
            print(f"{library:9} {name:17} clean {clean:.4f}  blanked {blanked:.3f}", flush=True)
        cells = []
        for of_tables in np.transpose(list(ratios.values())):
            cells += [f"{protocol.geometric_mean(of_tables):.3f}", f"{of_tables.max():.3f}"]
        yield [library, *cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", metavar="CSV")
    tables = parser.parse_args().tables
    warnings.simplefilter("ignore", InputWarning)
    header = ["Loss ÷ the original's", "Clean", "Worst table", "Blanked", "Worst table"]
    with threadpool_limits(1):
        losses = markdown_table(header, loss_rows(tables or protocol.SMALL + protocol.LARGER))
        if tables:
            print(losses)
            return
        write_section("adoption", losses)
        header = ["Time ÷ the original's", "Splits", "Complete rows", "Blanked rows", "One row"]
        write_section("adoption-time", markdown_table(header, time_rows()))


if __name__ == "__main__":
    main()
