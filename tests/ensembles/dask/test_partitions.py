"""However a frame was made, each row keeps its target, its weight, its types and its prediction."""

import datetime as dt
from decimal import Decimal
from functools import cached_property

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import softforest.dask
from softforest import SoftBoostClassifier, SoftBoostRegressor
from softforest.dask.partitions import read_partitions

N_ROWS = 400
FEATURES = ["a", "word"]


def get_without_a_lock(cached, instance, owner=None):
    if instance is None:
        return cached
    if cached.attrname not in vars(instance):
        vars(instance)[cached.attrname] = cached.func(instance)
    return vars(instance)[cached.attrname]


@pytest.fixture(params=["threads", pytest.param("client", marks=pytest.mark.slow)])
def scheduler(request, monkeypatch):
    if request.param == "threads":
        with dask.config.set(scheduler="threads"):
            yield
    else:
        # Python 3.11 has one lock for a cached property of all objects. Dask holds it while it
        # computes divisions, and deadlocks if a scheduler in this process needs it too.
        monkeypatch.setattr(cached_property, "__get__", get_without_a_lock)
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
        with Client(processes=False, protocol="tcp://", n_workers=2, **options):
            yield


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    a = rng.normal(size=N_ROWS)
    columns = {"a": a, "word": rng.choice(["u", "v"], N_ROWS), "key": rng.permutation(N_ROWS)}
    return pd.DataFrame(columns).assign(y=3 * a, w=np.exp(a / 4))


def small(kind=SoftBoostRegressor):
    return kind(n_estimators=8, learning_rate=0.5, n_jobs=1, random_state=0)


def merged(frame, column="y"):
    return frame.drop(columns=column).merge(frame[["key", column]], on="key")


def from_parquet(frame, folder):
    frame.to_parquet(folder)
    return dd.read_parquet(folder)


def from_csv(frame, folder):
    frame.to_csv(folder / "*.csv", index=False)
    return dd.read_csv(folder / "*.csv")


MAKERS = {
    "parquet": from_parquet,
    "csv": from_csv,
    "merged": lambda frame, folder: merged(frame),
    "shuffled": lambda frame, folder: frame.shuffle("key", ignore_index=True),
    "sorted": lambda frame, folder: frame.sort_values("key"),
    "indexed": lambda frame, folder: frame.assign(at=frame["key"] // 9).set_index("at"),
    "emptied": lambda frame, folder: frame[frame.index.to_series() >= N_ROWS // 2],
}


def assert_paired(X, y, weight):
    partitions = dask.compute(*read_partitions(X, y=y, sample_weight=weight))
    assert sum(len(partition.X) for partition in partitions) >= N_ROWS // 2
    for rows, targets, weights, _ in partitions:
        assert_allclose(targets, 3 * rows["a"])
        assert_allclose(weights, np.exp(rows["a"] / 4))


@pytest.mark.parametrize("maker", MAKERS)
def test_rows_keep_their_targets_and_predictions(maker, scheduler, table, tmp_path):
    frame = MAKERS[maker](dd.from_pandas(table, 4), tmp_path)
    assert_paired(frame, "y", "w")
    assert_paired(frame[FEATURES], frame["y"], frame["w"])
    assert_paired(frame.assign(b=frame["a"] + 1), 2 * frame["a"] + frame["a"], frame["w"])
    persisted = frame.persist()
    assert_paired(persisted[FEATURES], persisted["y"], persisted["w"])
    model = softforest.dask.fit(small(), frame[[*FEATURES, "y", "w"]], "y", "w", n_parts=2)
    assert model.score(table[FEATURES], table["y"]) > 0.95

    expected = pd.Series(model.predict(table[FEATURES]), table["key"])
    kept = softforest.dask.predict(model, frame[["key", *FEATURES]], keep="key")
    assigned = frame.assign(prediction=softforest.dask.predict(model, frame[FEATURES]))
    for lazy in (kept, assigned[["key", "prediction"]]):
        found = lazy.compute()
        assert_allclose(found["prediction"], expected[found["key"]])


def test_a_series_of_another_origin_is_matched_or_refused(scheduler, table, tmp_path):
    frame = dd.from_pandas(table, 4)
    X, y, w = (dd.from_pandas(table[names], 4) for names in (FEATURES, "y", "w"))
    assert_paired(X, y, w)
    assert_paired(X.persist(), y.persist(), w)
    assert_paired(X[X["a"] > X["a"].min()], y, w)
    assert_paired(
        from_csv(X, tmp_path / "X"),
        from_csv(frame, tmp_path / "y")["y"],
        dd.read_csv(tmp_path / "y" / "*.csv")["w"],
    )
    split = dd.from_pandas(table, 1).repartition(npartitions=4).clear_divisions()
    assert_paired(split[FEATURES], split["y"], split["w"])
    for rows, targets, message in [
        (merged(split)[FEATURES], merged(split, "w")["y"], "another order"),
        (merged(frame)[FEATURES], merged(frame, "w")["y"], "another order"),
        (merged(frame)[FEATURES].persist(), merged(frame)["y"].persist(), "another order"),
        (merged(frame)[FEATURES].persist(), from_csv(frame, tmp_path / "z")["y"], "another order"),
        (X.shuffle("a", ignore_index=True), y, "another order"),
        (frame.set_index("word")[["a"]], frame[["word", "y"]].set_index("word")["y"], "repeated"),
        (X, y[y > 0], "has the row"),
        (X, table["y"], "partitioned like X"),
    ]:
        with pytest.raises(ValueError, match=message):
            softforest.dask.fit(small(), rows, targets)


def test_neither_the_partitions_nor_the_order_within_them_change_the_trees(table):
    frame = dd.from_pandas(table[[*FEATURES, "y"]], 4)
    one, *others = (
        softforest.dask.fit(small(), each, "y", n_parts=2).predict(table[FEATURES])
        for each in (
            frame,
            frame.map_partitions(lambda rows: rows[::-1]),
            frame.repartition(npartitions=3),
        )
    )
    assert_array_equal([one, one], others)


def test_kept_columns_stand_beside_the_probabilities(table):
    model = small(SoftBoostClassifier).fit(table[FEATURES], np.where(table["a"] > 0, "up", "down"))
    frame = dd.from_pandas(table.set_index(table["key"] // 9)[["key", *FEATURES]], 3)
    found = softforest.dask.predict_proba(model, frame, keep=["key", *FEATURES]).compute()
    assert list(found) == ["key", *FEATURES, "down", "up"]
    assert_allclose(found[["down", "up"]], model.predict_proba(found[FEATURES]))
    with pytest.raises(ValueError, match=r"keep names \['id'\]"):
        softforest.dask.predict(model, frame, keep="id")


@pytest.mark.parametrize("origin", ["pandas", "renamed", "parquet", "persisted"])
def test_objects_are_read_as_a_local_fit_reads_them(origin, table, tmp_path):
    days = table["key"].tolist()
    X = pd.DataFrame(
        {
            "day": [dt.date(2020, 1, 1) + dt.timedelta(day) for day in days],
            "price": [Decimal(day) / 4 for day in days],
            "flag": [day % 2 == 0 for day in days],
            "time": [dt.time(day % 24, day % 60) for day in days],
            "wait": [dt.timedelta(hours=day - 50, seconds=0.5) for day in days],
            "stay": [pd.Timedelta(minutes=7 * day) for day in days],
            "zip": [f"{day % 3 * 9000:05}" for day in days],
            "code": [str(day % 3) for day in days],
        }
    ).astype(object)
    X.iloc[: N_ROWS // 4, :6] = None
    frame = dd.from_pandas(X.assign(y=days), 4)
    if origin == "renamed":
        X, frame = (each.rename(columns={"day": "date"}) for each in (X, frame))
    elif origin == "parquet":
        X.assign(y=days).to_parquet(tmp_path / "table.parquet", row_group_size=N_ROWS // 4)
        frame = dd.read_parquet(tmp_path / "table.parquet", split_row_groups=True)
    elif origin == "persisted":
        frame = frame.persist()

    local, model = small().fit(X, days), softforest.dask.fit(small(), frame, "y", n_parts=2)
    assert_array_equal(model.model_.schema.cells(X), local.model_.schema.cells(X))
    for fitted in (local, model):
        found = softforest.dask.predict(fitted, frame.drop(columns="y")).compute()
        assert_allclose(found, fitted.predict(X))


@pytest.mark.parametrize(
    "labels", [[False, True], [dt.date(2020, 1, 1), dt.date(2021, 1, 1)], ["1", "2"]], ids=str
)
def test_labels_that_dask_leaves_as_objects_keep_their_type_under_any_column_name(labels, table):
    y = pd.Series(np.array(labels, object)[(table["a"] > 0).astype(int)], dtype=object)
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(pd.DataFrame({0: table["a"], 1: y}), 2)
        for X, target, n_parts in [(frame, 1, 1), (frame[[0]], dd.from_pandas(y, 2), 2)]:
            model = softforest.dask.fit(small(SoftBoostClassifier), X, target, n_parts=n_parts)
            assert model.classes_.tolist() == labels


@pytest.mark.parametrize("labels", [["1", "2"], ["1.5", "2.5"], ["False", "True"]], ids=str)
def test_text_labels_stay_text_after_persist(labels, table):
    frame = dd.from_pandas(table[["a"]].assign(y=np.where(table["a"] > 0, *labels)), 2).persist()
    assert softforest.dask.fit(small(SoftBoostClassifier), frame, "y").classes_.tolist() == labels


@pytest.mark.parametrize("labels", [["no", "yes"], [1, 2], [dt.date.min, dt.date.max]], ids=str)
def test_predictions_can_be_written_to_parquet(labels, table, tmp_path):
    model = small(SoftBoostClassifier).fit(table[["a"]], np.where(table["a"] > 0, *labels))
    frame = dd.from_pandas(table[["key", "a"]], 2)
    softforest.dask.predict(model, frame, keep="key").to_parquet(tmp_path / "labels")
    softforest.dask.predict_proba(model, frame, keep="key").to_parquet(tmp_path / "shares")
    found = pd.read_parquet(tmp_path / "labels")["prediction"]
    assert found.tolist() == model.predict(table[["a"]]).tolist()
    shares = pd.read_parquet(tmp_path / "shares")[list(map(str, labels))]
    assert_allclose(shares, model.predict_proba(table[["a"]]))


def test_predictions_keep_a_multiindex(table, tmp_path):
    means = dd.from_pandas(table, 2).groupby(["word", "key"])[["a"]].mean()
    model = small().fit(table[["a"]], table["y"])
    predicted = softforest.dask.predict(model, means)
    assert list(predicted.reset_index().columns) == ["word", "key", "prediction"]
    predicted.to_frame().to_parquet(tmp_path)
    # Dask writes the levels in any order.
    found, rows = pd.read_parquet(tmp_path).reorder_levels(["word", "key"]), means.compute()
    assert found.index.tolist() == rows.index.tolist()
    assert_allclose(found["prediction"], model.predict(rows))


def test_a_fit_has_the_scores_and_the_warnings_of_a_local_one(scheduler):
    rng = np.random.default_rng(0)
    y = rng.normal(size=600)
    table = pd.DataFrame({"a": y + rng.normal(size=600), "leak": 2 * y, "y": y})
    table["ref"] = [f"row {at}" for at in range(600)]
    table["fee"] = ["soon", *(f"${at}.50" for at in rng.integers(99, size=599))]
    table["shop"] = [f"shop {at}" for at in rng.integers(250, size=600)]
    options = {"cv": 2, "on_unreadable": "gap", "random_state": 0}
    local, parted = SoftBoostRegressor(30, **options), SoftBoostRegressor(30, **options)
    for fit in (
        lambda: local.fit(table.drop(columns="y"), table["y"]),
        lambda: softforest.dask.fit(parted, dd.from_pandas(table, 3), "y", n_parts=2),
    ):
        with pytest.warns(softforest.InputWarning) as caught:
            fit()
        said = " ".join(str(each.message) for each in caught)
        for words in ("'ref' is different", "'leak' alone gives", "'fee' holds 'soon'"):
            assert said.count(words) == 1
        assert "'shop'" not in said
    assert parted.validation_scores_["r2"] == pytest.approx(
        local.validation_scores_["r2"], abs=0.05
    )
    assert parted.model_.task.target_names == ("y",)
    assert parted.model_.intervals is not None
