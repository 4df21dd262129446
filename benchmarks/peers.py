"""The other libraries, each given text columns in the way that it expects."""

import warnings

import lightgbm
import numpy as np
import pandas as pd
from catboost import CatBoostClassifier, CatBoostRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.model_selection import train_test_split

from benchmarks.protocol import blank

_N_SETTINGS, _MAX_TREES, _PATIENCE, _MORE_TREES = 12, 2500, 50, 1.2


class Peer:
    """A model behind the preparation of its table."""

    def __init__(self, model):
        self.model = model
        if hasattr(model, "predict_proba"):
            self.predict_proba = lambda X: self.model.predict_proba(self.prepare(X))

    def fit(self, X, y):
        """Learn the categories, then fit."""
        text = X.select_dtypes(exclude=["number", "bool"])
        self.categories = {name: pd.Index(text[name].dropna().unique()) for name in text}
        self.fit_prepared(self.prepare(X), y)
        self.classes_ = getattr(self.model, "classes_", None)
        return self

    def fit_prepared(self, X, y):
        """Fit on what ``prepare`` gave."""
        self.model.fit(X, y)

    def predict(self, X):
        """Predict from a plain table."""
        return self.model.predict(self.prepare(X))

    def prepare(self, X):
        """Return numbers as floats and text as pandas' categories."""
        columns = {
            name: pd.Categorical.from_codes(known.get_indexer(X[name]), known)
            if (known := self.categories.get(name)) is not None
            else X[name].to_numpy(float)
            for name in X
        }
        return pd.DataFrame(columns).set_axis([f"x{at}" for at in range(X.shape[1])], axis=1)


class RandomForest(Peer):
    """scikit-learn's, with categories as codes."""

    def __init__(self, classify):
        kind = RandomForestClassifier if classify else RandomForestRegressor
        super().__init__(kind(random_state=0))

    def prepare(self, X):
        """Return codes for the categories."""
        X = super().prepare(X)
        return X.assign(**{name: X[name].cat.codes for name in X.select_dtypes("category")})


class AdditiveEBM(Peer):
    """interpret's Explainable Boosting Machine, with no interactions."""

    def __init__(self, classify):
        from interpret import glassbox

        kind = (
            glassbox.ExplainableBoostingClassifier
            if classify
            else glassbox.ExplainableBoostingRegressor
        )
        super().__init__(kind(interactions=0, n_jobs=1, random_state=0))


class CatBoost(Peer):
    """At its defaults. A gap in text is a category of its own."""

    def __init__(self, classify):
        kind = CatBoostClassifier if classify else CatBoostRegressor
        super().__init__(kind(verbose=0, allow_writing_files=False, thread_count=1))

    def fit_prepared(self, X, y):
        """Name the categorical columns."""
        self.model.fit(X, y, cat_features=list(X.select_dtypes(exclude="number")))

    def prepare(self, X):
        """Return text as strings."""
        X = super().prepare(X)
        text = X.select_dtypes("category")
        return X.assign(**{name: text[name].astype(object).fillna("missing") for name in text})


class PreparedCatBoost(CatBoost):
    """CatBoost, trained on its rows and on three blanked copies of them."""

    def fit(self, X, y):
        """Add the copies."""
        self.model.set_params(max_ctr_complexity=1, one_hot_max_size=16)
        copies = [X, *(blank(X, seed) for seed in (300, 301, 302))]
        return super().fit(pd.concat(copies), pd.concat([y] * len(copies)))


class LightGBM(Peer):
    """At its defaults."""

    def __init__(self, classify):
        kind = lightgbm.LGBMClassifier if classify else lightgbm.LGBMRegressor
        super().__init__(kind(verbose=-1, n_jobs=1))


class TunedLightGBM(LightGBM):
    """The best of some random settings, each stopped early, then refitted on all the rows."""

    def fit_prepared(self, X, y):
        """Search, then refit."""
        rng, trials = np.random.default_rng(0), []
        strata = y if hasattr(self, "predict_proba") else None
        X_fit, X_val, y_fit, y_val = train_test_split(
            X, y, test_size=0.2, random_state=0, stratify=strata
        )
        for _ in range(_N_SETTINGS):
            settings = {
                "num_leaves": int(2 ** rng.integers(2, 8)),
                "min_child_samples": int(rng.choice([5, 10, 20, 50])),
                "reg_lambda": 10 ** rng.uniform(-2, 1.5),
                "subsample": rng.uniform(0.6, 1),
                "colsample_bytree": rng.uniform(0.4, 1),
            }
            self.model.set_params(
                **settings, n_estimators=_MAX_TREES, learning_rate=0.05, subsample_freq=1
            )
            stop = lightgbm.early_stopping(_PATIENCE, verbose=False)
            with warnings.catch_warnings(action="ignore"):
                self.model.fit(X_fit, y_fit, eval_set=[(X_val, y_val)], callbacks=[stop])
            (loss,) = self.model.best_score_["valid_0"].values()
            n_trees = round(_MORE_TREES * self.model.best_iteration_)
            trials.append((loss, settings | {"n_estimators": n_trees}))
        _, best = min(trials, key=lambda trial: trial[0])
        self.model.set_params(**best).fit(X, y)
