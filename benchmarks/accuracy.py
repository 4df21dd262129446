"""Loss on the benchmark tables, clean and blanked, as a ratio to the peers' at their defaults.

The peers' losses are read from ``reference/peers.json``, which followed the same protocol.
"""

import argparse
import json
import warnings

import numpy as np
import pandas as pd
from catboost import CatBoostClassifier, CatBoostRegressor
from joblib import Parallel, delayed
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from benchmarks.pages import markdown_table, write_section
from benchmarks.protocol import (
    CLASSIFICATION,
    NUMERIC_REGRESSION,
    REGRESSION,
    SHARED,
    folds,
    geometric_mean,
    pooled,
    read_table,
    row_losses,
)
from softforest import (
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestClassifier,
    SoftForestRegressor,
)


class ImputedCatBoost:
    """CatBoost behind IterativeImputer on the numeric columns; a text gap is its own category."""

    def __init__(self, kind):
        self._model = kind(verbose=0, allow_writing_files=False, thread_count=1)
        if kind is CatBoostClassifier:
            self.predict_proba = lambda X: self._model.predict_proba(self._filled(X))

    def fit(self, X, y):
        """Fit the imputer, then CatBoost on its output."""
        self._numeric = list(X.select_dtypes("number"))
        self._text = [name for name in X if name not in self._numeric]
        if self._numeric:
            with warnings.catch_warnings(action="ignore"):
                self._imputer = IterativeImputer(keep_empty_features=True, random_state=0).fit(
                    X[self._numeric]
                )
        self.classes_ = self._model.fit(self._filled(X), y, cat_features=self._text).classes_
        return self

    def predict(self, X):
        """Predict from imputed rows."""
        return self._model.predict(self._filled(X))

    def _filled(self, X):
        text = X[self._text].astype(object).fillna("missing")
        numbers = self._imputer.transform(X[self._numeric]) if self._numeric else None
        return text.join(pd.DataFrame(numbers, X.index, self._numeric))


def ours(regressor, classifier, **parameters):
    return lambda classify: (classifier if classify else regressor)(
        n_jobs=1, random_state=0, **parameters
    )


BOOSTERS = SoftBoostRegressor, SoftBoostClassifier
FORESTS = SoftForestRegressor, SoftForestClassifier
#: Each model, and the peer that it is divided by.
MODELS = {
    "booster": (ours(*BOOSTERS), "catboost"),
    "forest": (ours(*FORESTS), "random_forest"),
    "hard booster": (ours(*BOOSTERS, smoothing=0), "catboost"),
    "hard forest": (ours(*FORESTS, smoothing=0), "random_forest"),
    "imputed CatBoost": (
        lambda classify: ImputedCatBoost(CatBoostClassifier if classify else CatBoostRegressor),
        "catboost",
    ),
}
PEER_NAMES = {"catboost": "CatBoost", "random_forest": "random forest"}


def measure(model_name, table):
    make, peer = MODELS[model_name]
    losses, covered = {"clean": [], "blanked": []}, {"clean": [], "blanked": []}
    for X, y, clean, blanked, truth in folds(*read_table(table)):
        model = make(table in CLASSIFICATION).fit(X, y)
        for state, rows in (("clean", clean), ("blanked", blanked)):
            losses[state].append(row_losses(model, rows, truth))
            if hasattr(model, "predict_interval"):
                low, high = model.predict_interval(rows).T
                covered[state].extend((low <= truth) & (truth <= high))
    theirs = json.loads((SHARED / "reference" / "peers.json").read_text())[table][peer]
    result = {
        "model": model_name,
        "table": table,
        "clean": pooled(table, losses["clean"]) / theirs["loss"],
        "blanked": pooled(table, losses["blanked"]) / theirs["loss_blanked"],
    }
    result |= {f"{state} coverage": np.mean(hits) for state, hits in covered.items() if hits}
    print(result, flush=True)
    return result


def summary(results):
    groups = {
        "17 regression": REGRESSION,
        "14 all-numeric regression": NUMERIC_REGRESSION,
        "8 classification": CLASSIFICATION,
    }
    rows = []
    for model, (_, peer) in MODELS.items():
        for group, tables in groups.items():
            if model in results.index and (tables != NUMERIC_REGRESSION or " " not in model):
                part = results.loc[model].loc[list(tables)]
                means = (f"{geometric_mean(part[state]):.3f}" for state in ("clean", "blanked"))
                worst = f"{part['clean'].max():.3f} ({part['clean'].idxmax()})"
                rows.append([f"{model} ÷ {PEER_NAMES[peer]}", group, *means, worst])
    return markdown_table(["Loss ratio", "Tables", "Clean", "Blanked", "Worst table, clean"], rows)


def by_table(results):
    pairs = [(model, state) for model in ("booster", "forest") for state in ("clean", "blanked")]
    rows = [
        [table, *(f"{results.loc[(model, table), state]:.3f}" for model, state in pairs)]
        for table in REGRESSION + CLASSIFICATION
    ]
    return markdown_table(["Table", *(f"{model}, {state}" for model, state in pairs)], rows)


def coverage(results):
    rows = []
    for model in ("booster", "forest"):
        shares = [
            results.loc[model, f"{state} coverage"].dropna() for state in ("clean", "blanked")
        ]
        rows.append([model, *(f"{s.mean():.1%} ({s.min():.1%} to {s.max():.1%})" for s in shares)])
    return markdown_table(["90% interval", "Clean", "Blanked"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    jobs = [(model, table) for model in options.models for table in REGRESSION + CLASSIFICATION]
    results = Parallel(options.jobs)(delayed(measure)(*job) for job in jobs)
    report(results)


def report(results):
    """Write the page if every model was measured; otherwise only print."""
    results = pd.DataFrame(results).set_index(["model", "table"])
    if set(results.index.get_level_values("model")) != set(MODELS):
        print(summary(results))
        return
    for name, render in {"accuracy": summary, "tables": by_table, "coverage": coverage}.items():
        write_section(name, render(results))


if __name__ == "__main__":
    main()
