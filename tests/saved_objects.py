"""Pickles of what a release offers beside its estimators, such as explanations and pairs.

`python -m tests.saved_objects` stores them. Never rerun it for a published release.
"""

import json
import pickle

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import softforest
from tests.saved_models import FOLDER, fit_kind, mixed_table


def tables():
    X, y = mixed_table()
    numbers = X[["size", "rooms"]].assign(noise=np.sin(np.arange(len(X))))
    return X, numbers, y


def make_objects():
    X, numbers, y = tables()
    labels = pd.qcut(y, 3, labels=["low", "middle", "high"]).astype(str)
    small = {"n_estimators": 3, "n_jobs": 1, "random_state": 0}
    peer = small | {"verbose": -1, "num_leaves": 4}
    folds = softforest.MissingnessKFold(3, random_state=0)
    tree = softforest.PRTreeRegressor(4, cv=folds, random_state=0)
    frozen = FrozenEstimator(LGBMRegressor(**peer).fit(numbers, y))
    regressor, classifier = softforest.SoftBoostRegressor, softforest.SoftBoostClassifier
    booster = fit_kind("booster")
    return {
        "model": booster.model_,
        "classifier's model": fit_kind("forest_classifier").model_,
        "folds": folds,
        "explanation": booster.explain(X.head(4)),
        "gap effects": booster.gap_effects(X.head(8)),
        "regions": fit_kind("tree").regions(),
        "pair": softforest.OffsetRegressor(frozen, regressor(**small)).fit(numbers, y),
        "pair of classifiers": softforest.OffsetClassifier(
            classifier(**small), LGBMClassifier(**peer)
        ).fit(numbers, labels),
        "forest of paper trees": softforest.SoftForestRegressor(estimator=tree, **small).fit(X, y),
        "search": GridSearchCV(make_pipeline(regressor(**small)), {}, cv=folds).fit(X, y),
    }


def observe(objects):
    """What a user sees of each object, as numbers or text."""
    X, numbers, _ = tables()
    X, numbers = X.head(12), numbers.head(12).assign(rooms=[np.nan, 3, 8] * 4)
    explanation = objects["explanation"]
    return {
        "model": objects["model"].predict(X),
        "classifier's model": objects["classifier's model"].predict(X),
        "folds": np.concatenate([held for _, held in objects["folds"].split(X)]),
        "explanation": explanation.values + explanation.base_values[:, None],
        "explanation's cells": explanation.display_data.astype(str),
        "gap effects": objects["gap effects"].expected_change,
        "regions": np.array([repr(region) for region in objects["regions"]]),
        "pair": objects["pair"].predict(numbers),
        "pair of classifiers": objects["pair of classifiers"].predict_proba(numbers),
        "forest of paper trees": objects["forest of paper trees"].predict(X),
        "search": objects["search"].predict(X),
    }


def main():
    folder, objects = FOLDER / softforest.__version__, make_objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=4))
    expected = {name: values.tolist() for name, values in observe(objects).items()}
    (folder / "objects.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main()
