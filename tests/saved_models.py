"""One small model of each kind. `python -m tests.saved_models` stores them for this release.

Every later release must load what is stored, so never rerun this for a published release.
"""

import datetime as dt
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import softforest
from softforest_export import save

FOLDER = Path(__file__).parent / "export" / "saved"
KINDS = ("tree", "forest", "forest_classifier", "booster", "booster_classifier")


def mixed_table(n_rows=120):
    """Every kind of column, and a target that depends on each."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "size": np.where(rng.random(n_rows) < 0.2, np.nan, rng.normal(size=n_rows)),
            "rooms": rng.integers(1, 9, n_rows),
            "town": rng.choice(np.array(["Ås", "Bo", "Cy", None]), n_rows),
            "zone": pd.Categorical(rng.choice([10, 20, 30], n_rows)),
            "garden": rng.random(n_rows) < 0.5,
            "sold": dt.datetime(2020, 1, 1) + pd.to_timedelta(rng.integers(999, size=n_rows), "D"),
        }
    )
    y = X["size"].fillna(1) + X.rooms / 2 + 2 * (X.town == "Bo") + 2 * (X.zone == 20)
    return X, y + 2 * X.garden + (X.sold.dt.year - 2020) + rng.normal(0, 0.3, n_rows)


def fit_kind(kind):
    X, y = mixed_table()
    if kind == "tree":
        return softforest.PRTreeRegressor(8, kernel="t", fill_type=1, random_state=0).fit(X, y)
    small = {"random_state": 0, "n_jobs": 1, "max_depth": 3}
    if kind == "forest":
        return softforest.SoftForestRegressor(n_estimators=8, **small).fit(X, y)
    if kind == "booster":
        return softforest.SoftBoostRegressor(n_estimators=12, cv=3, **small).fit(X, y)
    if kind == "forest_classifier":
        return softforest.SoftForestClassifier(n_estimators=8, **small).fit(X, y > y.median())
    labels = pd.qcut(y, 3, labels=["low", "middle", "high"]).astype(str)
    return softforest.SoftBoostClassifier(n_estimators=8, **small).fit(X, labels)


def written_table(n_rows=400):
    """Columns for the parts of a model that ``mixed_table`` leaves empty."""
    rng = np.random.default_rng(0)
    area, shop, grade = rng.normal(size=n_rows), rng.integers(30, size=n_rows), ["low", "high"]
    X = pd.DataFrame(
        {
            "area": area,
            "twin": np.where(rng.random(n_rows) < 0.2, -200, area + rng.normal(0, 0.1, n_rows)),
            "price": [f"${value:,}" for value in rng.integers(500, 5000, n_rows)],
            "day": [f"{day}/02/2024" for day in rng.integers(1, 29, n_rows)],
            "grade": pd.Categorical(rng.choice(grade, n_rows), grade, ordered=True),
            "shop": [f"shop {number}" for number in shop],
            "age": rng.random(n_rows),
        }
    )
    raw = area + (X.grade == "high") + np.sin(shop) + X.age + rng.normal(0, 0.3, n_rows)
    return X, np.exp(raw / 2).rename("cost")


def dated_table(n_rows=1200):
    """Columns that give derived features, and a panel with informative missingness."""
    rng = np.random.default_rng(0)
    at = pd.date_range("2023-01-01", periods=n_rows, freq="11h", tz="Europe/Berlin")
    price, shop = rng.lognormal(3, 1, n_rows), rng.integers(20, size=n_rows)
    margin, is_tested = rng.normal(size=n_rows), rng.random(n_rows) < 0.6
    X = pd.DataFrame({"at": at, "shop": shop, "price": price, "cost": price * np.exp(margin / 10)})
    for name in ("salt", "acid"):
        X[name] = np.where(is_tested, rng.normal(size=n_rows), np.nan)
    X["due"] = at + pd.to_timedelta(rng.integers(30, size=n_rows), "D")
    y = margin + rng.normal(size=20)[shop] + (at.hour > 12) + 2 * is_tested + np.log(price)
    return X, y + rng.normal(0, 0.3, n_rows)


def models_to_store():
    """Yield each model's name, the model, and rows to ask it about."""
    for kind in KINDS:
        yield kind, fit_kind(kind), mixed_table()[0].head(6)
    X, y = written_table()
    patchy = X.head(6).mask(np.eye(6, len(X.columns), dtype=bool))
    small = {"n_estimators": 20, "max_depth": 3, "missing_values": -200, "random_state": 0}
    amounts = softforest.SoftBoostRegressor(loss="gamma", cv=3, monotonic_cst={"age": 1}, **small)
    yield "standby", amounts.fit(X, y).without_columns(["day"]), patchy
    tempered = softforest.SoftBoostClassifier(on_unreadable="gap", missing_as_signal=False, **small)
    yield "tempered", tempered.fit(X, y > y.median()), patchy
    numbers = X[["area", "twin", "age"]]
    original = HistGradientBoostingRegressor(max_iter=5, max_leaf_nodes=8).fit(
        numbers[:200], y[:200]
    )
    adopted = softforest.from_model(original, numbers[:200], X_val=numbers[200:], y_val=y[200:])
    yield "adopted", adopted, patchy[numbers.columns]
    X, y = dated_table()
    patchy = X[200:208].mask(np.eye(8, len(X.columns), dtype=bool))
    small = {"n_estimators": 30, "max_depth": 3, "random_state": 0}
    dated = softforest.SoftBoostRegressor(loss="huber", cv=3, time_column="at", **small).fit(X, y)
    yield "dated", dated.recalibrated(X[-300:], y[-300:] + 1), patchy
    is_high = y > np.median(y)
    decider = softforest.SoftBoostClassifier(**small).fit(X, is_high).with_threshold(0.2)
    yield "decider", decider.without_columns(["salt"]), patchy
    forest = softforest.SoftForestClassifier(**small).fit(X, is_high)
    yield "recalibrated", forest.recalibrated(X[-300:], y[-300:] > np.median(y) + 1), patchy
    yield from models_of_format_4()


def slanted_table(n_rows=1000):
    """A target that needs a line, a sum and a product, beside rare text and two-digit years."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, 5)), columns=list("abcde"))
    y = 3 * np.sign(X.a + X.b) + 2 * X.c * X.d + 3 * X.e + rng.normal(0, 0.3, n_rows)
    X["note"] = np.where(X.e > 1, [f"note {row}" for row in range(n_rows)], "none given")
    X["born"] = [f"{13 + row % 15}/03/{50 + row % 40}" for row in range(n_rows)]
    return X.assign(years=rng.uniform(0.1, 2, n_rows)), y


def models_of_format_4():
    small = {"n_estimators": 20, "max_depth": 3, "random_state": 0}
    rng, (X, y) = np.random.default_rng(0), slanted_table()
    patchy = X.head(8).mask(np.eye(8, len(X.columns), dtype=bool)).assign(years=X["years"][:8])
    patchy.loc[0, "note"] = "never seen"
    slanted = softforest.SoftBoostRegressor(max_splits=1500, random_state=0).fit(X, y)
    yield "slanted", slanted, patchy
    claims = rng.poisson(X["years"] * np.exp(y / 8) * rng.gamma(4, 0.5, len(y)))
    counts = softforest.SoftBoostRegressor(loss="poisson", exposure_column="years", cv=3, **small)
    yield "counts", counts.fit(X, claims), patchy
    X, y = mixed_table()
    waits = rng.exponential(np.column_stack([8 + 0 * y, 40 / y.clip(1), y.clip(1)]))
    ends = pd.DataFrame({"event": waits.argmin(axis=1), "time": waits.min(axis=1)})
    ends["entry"] = ends["time"] * (rng.random(len(y)) < 0.2) / 2
    yield "survival", softforest.SoftBoostSurvival(**small).fit(X, ends), X.head(6)
    X = written_table(150)[0]
    patchy = X.head(7).mask(np.eye(7, dtype=bool))
    yield "imputer", softforest.SoftBoostImputer(missing_values=-200, random_state=0).fit(X), patchy


def answers(model, X):
    """What a model says about some rows, by method."""
    if hasattr(model, "transform"):
        return {name: np.array(cells.tolist()) for name, cells in model.transform(X).items()}
    methods = ("predict", "predict_proba", "predict_interval")
    results = {name: getattr(model, name)(X) for name in methods if hasattr(model, name)}
    if hasattr(model, "predict_cumulative_incidence"):
        results["predict_cumulative_incidence"] = model.predict_cumulative_incidence(X, [1, 3])
    return results | {"explain": model.explain(X).values}


def as_records(X):
    return json.loads(X.to_json(orient="records", date_format="iso", double_precision=15))


def main():
    folder = FOLDER / softforest.__version__
    folder.mkdir(parents=True, exist_ok=True)
    for kind, model, table in models_to_store():
        rows = as_records(table)
        save(model, folder / f"{kind}.softforest")
        (folder / f"{kind}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        expected = {k: v.tolist() for k, v in answers(model, pd.DataFrame(rows)).items()}
        (folder / f"{kind}.json").write_text(json.dumps({"rows": rows, "expected": expected}))


if __name__ == "__main__":
    main()
