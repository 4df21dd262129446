import copy
import datetime as dt
import enum
import json
import pickle
import signal
import subprocess
import sys
import zipfile
from decimal import Decimal
from fractions import Fraction
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline

from prtree.model.state import model_to_state
from softforest import (
    OffsetRegressor,
    PRTreeRegressor,
    SoftBoostClassifier,
    SoftBoostRegressor,
    SoftForestRegressor,
)
from softforest_export import load, save, to_onnx
from softforest_export.atomic import write_atomically
from tests.saved_models import FOLDER, KINDS, answers, mixed_table

X, y = mixed_table()


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(model):
        save(model, tmp_path / "m.softforest")
        return load(tmp_path / "m.softforest")

    return through_a_file


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_is_the_original(kind, small_model, reloaded):
    model = small_model(kind)
    other = reloaded(model)
    assert type(other) is type(model)
    np.testing.assert_equal(other.__getstate__(), model.__getstate__())
    np.testing.assert_equal(answers(other, X), answers(model, X))
    assert to_onnx(other) == to_onnx(model)


@pytest.mark.parametrize("suffix", [".softforest", ".pickle"])
@pytest.mark.parametrize(
    "saved", sorted(FOLDER.glob("*/*.softforest")), ids=lambda p: f"{p.parent.name} {p.stem}"
)
def test_the_models_of_every_release_load(saved, suffix):
    path = saved.with_suffix(suffix)
    model = pickle.loads(path.read_bytes()) if suffix == ".pickle" else load(path)
    stored = json.loads(path.with_suffix(".json").read_text())
    results = answers(model, pd.DataFrame(stored["rows"]))
    for method, expected in stored["expected"].items():
        if results[method].dtype.kind == "f":
            np.testing.assert_allclose(results[method], expected, atol=1e-8)
        else:
            assert results[method].tolist() == expected


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/bare_*.zip")), ids=lambda p: p.parent.name)
def test_a_bare_model_of_every_release_is_the_one_in_its_file(path):
    archive = zipfile.ZipFile(path)
    for kind in archive.namelist():
        bare, saved = pickle.loads(archive.read(kind)), load(path.with_name(f"{kind}.softforest"))
        rows = pd.DataFrame(json.loads(path.with_name(f"{kind}.json").read_text())["rows"])
        np.testing.assert_array_equal(bare.predict(rows), saved.model_.predict(rows))
        found, expected = model_to_state(bare), model_to_state(saved.model_)
        del found["task"]["aim"], expected["task"]["aim"]  # Only the estimator named its loss.
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("release", sorted(FOLDER.iterdir()), ids=lambda p: p.name)
def test_every_release_stored_each_kind(release):
    assert set(KINDS) <= {path.stem for path in release.glob("*.softforest")}


@pytest.mark.parametrize("release", sorted(FOLDER.iterdir()), ids=lambda p: p.name)
@pytest.mark.parametrize("kind", ["forest", "booster"])
def test_a_warm_start_continues_a_model_of_every_release(release, kind):
    model = load(release / f"{kind}.softforest")
    assert model.time_column_ is None
    bounds, n_trees = model.target_bounds_, model.n_estimators_
    model.set_params(warm_start=True, n_estimators=n_trees + 4)
    model.set_params(**{"cv": None} if kind == "booster" else {}).fit(X, y)
    assert model.n_estimators_ > n_trees
    np.testing.assert_array_equal(model.target_bounds_, bounds)


@pytest.mark.parametrize(
    ("loss", "name", "statistic"), [("quantile", "pinball loss", 0.8), ("huber", "RMSE", "robust")]
)
def test_a_booster_of_release_0_2_that_0_3_saved_gets_its_statistic(loss, name, statistic):
    state = load(FOLDER / "0.3.0" / "booster.softforest").__getstate__() | {"format_version": 3}
    task = state["model"].pop("task")
    state["model"] |= {"link": task["link"], "classes": None, "threshold": None}
    state["model"]["schema"]["target_names"] = task["target_names"]
    state["model"]["intervals"] = None
    state["parameters"] |= {"loss": loss, "quantile": 0.8}
    state["attributes"]["loss_name_"] = name
    model = object.__new__(SoftBoostRegressor)
    model.__setstate__(state)
    assert model.statistic_ == statistic
    assert "statistic_" not in state["attributes"]


def test_the_same_model_gives_the_same_bytes(small_model, reloaded, tmp_path):
    save(reloaded(small_model("booster")), tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "m.softforest").read_bytes()


@pytest.mark.parametrize("make", [SoftBoostRegressor, SoftForestRegressor])
def test_a_warm_start_continues_from_a_file(make, reloaded):
    model = make(n_estimators=3, warm_start=True, random_state=0, n_jobs=1).fit(X, y)
    other = reloaded(model).set_params(n_estimators=6).fit(X, y)
    model.set_params(n_estimators=6).fit(X, y)
    np.testing.assert_array_equal(other.predict(X), model.predict(X))


def halved_squares(y_true, raw):
    return raw - y_true, np.ones_like(raw)


@pytest.mark.parametrize(
    ("name", "code", "shown"),
    [
        ("loss", halved_squares, "halved_squares"),
        ("cv", KFold(2), "KFold"),
        ("random_state", np.random.RandomState(0), "RandomState"),
    ],
)
def test_code_is_saved_by_name_and_asked_for_again(name, code, shown, reloaded):
    model = SoftBoostRegressor(n_estimators=3, n_jobs=1, **{name: code}).fit(X, y)
    other = reloaded(reloaded(model))
    for estimator in (other, clone(other), pickle.loads(pickle.dumps(other))):
        with pytest.raises(ValueError, match=rf"{shown}.*by name only.*set_params\({name}="):
            estimator.fit(X, y)
    np.testing.assert_array_equal(other.predict(X), model.predict(X))
    assert other.set_params(**{name: code}).fit(X, y).n_estimators_ == 3


def test_parameters_that_are_data_refit_the_same(reloaded):
    model = SoftBoostClassifier(
        n_estimators=np.int64(2),
        estimator=PRTreeRegressor(3, smoothing=(0.5,), kernel="t"),
        cv=list(KFold(2).split(X)),
        class_weight={0: 1, 1: 2.5},
        categorical_features=pd.Index(["rooms"]),
        random_state=0,
        n_jobs=1,
    )
    labels = (y > y.median()).astype(int)
    other = clone(reloaded(model.fit(X, labels))).fit(X, labels)
    np.testing.assert_array_equal(other.predict_proba(X), model.predict_proba(X))


def test_odd_attributes_survive(small_model, reloaded):
    model = copy.copy(small_model("tree"))
    model.notes_ = {
        "$": [float("inf"), (1, "\ud800"), {2}, np.datetime64("2020-01-01"), np.float32(0.1)],
        "paths": {"../a": np.eye(2, order="F"), "..?a": np.zeros((0, 3)), "__/a": np.ones(1)},
    }
    np.testing.assert_equal(reloaded(model).notes_, model.notes_)


def objects(*labels):
    return np.fromiter(labels, object)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([3, 200], np.uint8),
        np.array([-1.0, 1.0], np.float32),
        np.array(["né", "是"]),
        np.array([b"a", b"\xff"]),
        np.array(["2020-01", "2021-06"], "datetime64[M]"),
        objects("no", "yes"),
        objects(1, 10**30),
        objects((1, "a"), (2, "b")),
        objects(Decimal("0.1"), Decimal("2")),
        objects(Fraction(1, 3), Fraction(1, 2)),
        objects(UUID(int=1), UUID(int=2)),
        objects(dt.date(2020, 1, 1), dt.date(2021, 1, 1)),
        objects(dt.time(1), dt.time(2)),
        objects(dt.timedelta(1), dt.timedelta(2, 3, 4)),
        objects(*pd.date_range("2020", periods=2, tz="Europe/Oslo")),
        objects(*pd.period_range("2020-01", periods=2, freq="M")),
        objects(*pd.interval_range(0.5, 2.5)),
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_labels_keep_their_type(labels, reloaded):
    model = SoftBoostClassifier(n_estimators=1, n_jobs=1).fit(X, labels[np.arange(len(X)) % 2])
    other = reloaded(model)
    assert other.classes_.dtype == model.classes_.dtype
    assert list(map(type, other.classes_)) == list(map(type, model.classes_))
    assert other.predict(X).tolist() == model.predict(X).tolist()


def test_what_cannot_be_saved_is_refused_with_the_reason(small_model, tmp_path):
    class Mine(PRTreeRegressor):
        pass

    with_code = copy.copy(small_model("tree"))
    with_code.colour_ = enum.Enum("Colour", "RED").RED
    for model, error, message in [
        (PRTreeRegressor(), NotFittedError, "not fitted"),
        (Mine(), TypeError, "subclass"),
        (make_pipeline(small_model("tree")), TypeError, "Pipeline"),
        (OffsetRegressor(None, None), NotFittedError, "not fitted"),
        (with_code, TypeError, "Colour cannot be rebuilt"),
    ]:
        with pytest.raises(error, match=message):
            save(model, tmp_path / "m")
    assert not list(tmp_path.iterdir())


#: The file size limit stands for a full disk. Left at its default, its signal kills mid-write.
CUT_SHORT = """
import resource, signal, sys
from softforest_export import load, save
assert not {"onnx", "mlflow", "matplotlib"} & set(sys.modules)
model = load(sys.argv[1]).set_params(cp=0.5)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
try:
    save(model, sys.argv[1])
except OSError as error:
    print(error, flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
save(model, sys.argv[1])
"""


@pytest.mark.slow
def test_a_full_disk_or_a_kill_leaves_the_old_file_whole(small_model, tmp_path):
    path = tmp_path / "m.softforest"
    save(small_model("tree"), path)
    before = path.read_bytes()
    child = subprocess.run([sys.executable, "-c", CUT_SHORT, path], capture_output=True, text=True)
    assert f"too large: '{path}'" in child.stdout, child.stderr
    assert child.returncode == -signal.SIGXFSZ
    assert path.read_bytes() == before
    assert len(list(tmp_path.glob(".*.tmp"))) == 1  # Only the kill left its draft.


def test_a_write_follows_a_link_and_keeps_the_mode(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    write_atomically(link, iter([b"a", b"b"]))
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"ab", 0o600)
    with pytest.raises(FileNotFoundError, match=r"absent/file'"):
        write_atomically(tmp_path / "absent" / "file", b"")
