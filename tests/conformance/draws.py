"""A seeded table, and a model fitted to it with a random combination of features."""

import inspect
from typing import NamedTuple

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.base import is_classifier

from softforest import AdoptedClassifier, AdoptedRegressor, from_model
from softforest.boosting.losses import LOSSES
from softforest.finishing.recalibration import recalibrate
from softforest_export.model_file.estimators import ESTIMATORS

N_TRAINING, N_RECENT, N_NEW = 300, 100, 40
N_ROWS = N_TRAINING + N_RECENT + N_NEW
ORIGINALS = {AdoptedRegressor: LGBMRegressor, AdoptedClassifier: LGBMClassifier}


class Case(NamedTuple):
    model: object
    X: pd.DataFrame  # new rows
    offset: np.ndarray | None  # theirs, if the model needs it
    recipe: str  # what was drawn, for the message of a failure


# Each kind of column is made from a standard normal z, and returns its cells and their effect.


def measurement(z, rng):
    return 10.0 ** rng.integers(-3, 7) * (z + rng.choice([0, 20])), np.sin(2 * z)


def count(z, rng):
    return np.round(3 * np.exp(z / 2)), z


def flag(z, rng):
    return z > 0, z > 0


def word(z, rng):
    level = np.digitize(z, [-1, 0, 0.7, 3.5])
    return np.array(["Köln", "a,b", 'say "hi"', "x y", "rare"], object)[level], level % 2


def many_words(z, rng):
    level = (z * 6).round().astype(int)
    return pd.Categorical([f"shop {each}" for each in level]), np.cos(level)


def free_text(z, rng):
    notes = [f"note {row}" if each > 0 else "none given" for row, each in enumerate(z)]
    return np.array(notes, object), z > 0


def grade(z, rng):
    level = np.digitize(z, [-0.5, 0.5])
    return pd.Categorical.from_codes(level, ["low", "mid", "high"], ordered=True), level


def code(z, rng):
    level = np.digitize(z, [-1, 0, 1])
    return pd.Categorical(np.array([7, 30, 12, 500])[level]), level % 2


def long_id(z, rng):
    level = np.digitize(z, np.linspace(-1.5, 1.5, 11))
    return 900_000_000 + 3 * level, 2 * (level % 2)


def day(z, rng):
    days = pd.Timestamp("2024-06-01") + pd.to_timedelta((z * 100).round(), "D")
    return days, 2.0 * (days.dayofweek >= 5)


def moment(z, rng):
    start = pd.Timestamp("2024-04-01", tz=rng.choice(["UTC", "Europe/Berlin", "America/New_York"]))
    times = start + pd.to_timedelta((z * 3e6).round(), "s")
    return times, 2.0 * (times.hour >= 12)


def duration(z, rng):
    return pd.to_timedelta((np.exp(z) * 3600).round(), "s"), z


KINDS = (
    measurement,
    count,
    flag,
    word,
    many_words,
    free_text,
    grade,
    code,
    long_id,
    day,
    moment,
    duration,
)


def draw_table(rng):
    """Return columns that are related and have missing values, and a signal (rows, 2) in them."""
    shared = rng.normal(size=N_ROWS)
    X, signal = pd.DataFrame({"x": shared}), np.outer(shared, [0.7, -0.5])
    is_new = np.arange(N_ROWS) >= N_ROWS - N_NEW
    for kind in rng.choice(KINDS, rng.integers(2, 6), replace=False):
        cells, effect = kind(0.6 * shared + 0.8 * rng.normal(size=N_ROWS), rng)
        is_missing = rng.random(N_ROWS) < np.where(is_new, 0.15, rng.choice([0, 0.15]))
        cells = pd.Series(cells)
        X[kind.__name__] = cells.astype(object if cells.dtype == bool else cells.dtype).mask(
            is_missing
        )
        effect = np.asarray(effect, float) + is_missing * rng.choice([0, 1.5])
        signal = signal + np.outer(effect - effect.mean(), rng.normal(0, 0.7, 2))
    return X, signal


def draw_parameters(kind, X, rng):
    """Return some of the parameters that this estimator has, and add the columns that they name."""
    known = kind().get_params()
    options = {
        "loss": str(rng.choice(list(LOSSES.get(kind.task_type, [""])))),
        "monotonic_cst": {"x": 1},
        "interaction_cst": "pairwise",
        "infer_missing": False,
        "missing_as_signal": False,
        "missing_values": {"x": -999},
        "on_unreadable": "gap",
        "smoothing": 0.0,
        "time_column": "period",
        "offset_column": "base",
        "exposure_column": "years",
    }
    chance = {"loss": 0.8, "exposure_column": 0.6}
    drawn = {
        name: value
        for name, value in options.items()
        if name in known and rng.random() < chance.get(name, 0.25)
    }
    if "missing_values" in drawn:
        X.loc[::11, "x"] = -999
    columns = {
        "time_column": np.arange(N_ROWS) // 5,
        "offset_column": rng.normal(0, 0.5, N_ROWS),
        "exposure_column": rng.uniform(0.1, 2, N_ROWS),
    }
    for name in columns.keys() & drawn.keys():
        X[drawn[name]] = columns[name]
    X.sort_index(axis=1, inplace=True)
    small = {"max_splits": 300, "n_jobs": 1, "random_state": 0}
    return drawn | {name: value for name, value in small.items() if name in known}


def fit_what_is_taken(kind, parameters, X, y, by_row):
    """Fit, leaving out each parameter or argument that the estimator refuses by name."""
    while True:
        try:
            return kind(**parameters).fit(X, y, **by_row)
        except ValueError as error:
            refused = [
                (each, name) for each in (parameters, by_row) for name in each if name in str(error)
            ]
            if not refused:
                raise
            holder, name = refused[0]
            del holder[name]


def adopt(kind, X, y):
    original = ORIGINALS[kind](n_estimators=10, min_child_samples=5, n_jobs=1, verbose=-1)
    original.fit(X[:N_TRAINING], y[:N_TRAINING])
    recent = {} if is_classifier(original) else {"X_val": X[N_TRAINING:], "y_val": y[N_TRAINING:]}
    return from_model(original, X[:N_TRAINING], **recent).set_params(n_jobs=1)


def draw_case(seed):
    """Each estimator that a file can hold takes its turn. One with more parameters takes more."""
    rng = np.random.default_rng(seed)
    kinds = [kind for _, kind in sorted(ESTIMATORS.items())]
    kinds += [kind for kind in kinds if "learning_rate" in kind().get_params()] * 2
    kind, (X, signal) = kinds[seed % len(kinds)], draw_table(rng)
    width = 1 if kind is AdoptedRegressor else rng.choice([1, 1, 2])
    y = kind.task_type.simulate(signal[:, :width], rng)
    training, recent, new = np.split(np.arange(N_ROWS), [N_TRAINING, N_ROWS - N_NEW])
    by_row, parameters = {}, {}
    if kind in ORIGINALS:
        X = X.select_dtypes(["number", "category"], exclude="timedelta")
        model = adopt(kind, X[:-N_NEW], y[:-N_NEW])
    else:
        parameters = draw_parameters(kind, X, rng)
        n_outputs = kind.task_type.learn(y, np.ones(N_ROWS, bool))[0].n_outputs
        options = {
            "sample_weight": rng.integers(0, 4, N_ROWS),
            "offset": rng.normal(0, 0.5, (N_ROWS, n_outputs)),
        }
        taken = inspect.signature(kind.fit).parameters
        given = {
            name: each[training]
            for name, each in options.items()
            if name in taken and rng.random() < 0.3
        }
        model = fit_what_is_taken(kind, parameters, X.iloc[training], y[training], given)
        by_row = {name: options[name] for name in given}

    recipe = [kind.__name__, f"{width} wide", *X.columns, str(parameters), *by_row]
    if hasattr(model, "recalibrated") and rng.random() < 0.3:
        shifted = kind.task_type.simulate(signal[:, :width] + 0.4, rng)[recent]
        of_recent = {name: each[recent] for name, each in by_row.items()}
        if type(model.model_.task) in recalibrate.registry:
            model = model.recalibrated(X.iloc[recent], shifted, **of_recent)
            recipe.append("recalibrated")
    if hasattr(model, "with_threshold") and len(model.classes_) == 2 and rng.random() < 0.5:
        model = model.with_threshold(rng.uniform(0.2, 0.8))
        recipe.append("threshold")
    X = X.iloc[new].reset_index(drop=True)
    features = [column.name for column in model.model_.schema.columns if column.role == "feature"]
    if len(features) > 1 and rng.random() < 0.3:
        lost = str(rng.choice(features))
        model, X = model.without_columns(lost), X.drop(columns=lost)
        recipe.append(f"without {lost}")
    return Case(
        model, X, by_row["offset"][new] if model.model_.needs_offset else None, ", ".join(recipe)
    )
