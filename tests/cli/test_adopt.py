import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostClassifier
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from xgboost import XGBRegressor

from softforest_export import load


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "floor area": rng.normal(size=200).round(3),
            "zone": pd.Categorical(rng.choice([10, 20, 30], 200)),
            "region": pd.Categorical(rng.choice(["NA", "EU", "Köln"], 200)),
            "garden": rng.random(200) < 0.5,
        }
    )
    y = X["floor area"] + (X["zone"] == 20) + (X["region"] == "NA") + X["garden"]
    X.assign(price=y).iloc[:, ::-1].to_csv("houses.csv", sep=";", decimal=",")
    return X, y


def lightgbm_file(X, y):
    model = LGBMRegressor(n_estimators=5, verbose=-1, n_jobs=1, min_data_per_group=5).fit(X, y)
    model.booster_.save_model("model.txt")
    return model, "model.txt"


def xgboost_file(X, y):
    options = {"enable_categorical": True, "early_stopping_rounds": 2, "learning_rate": 1.0}
    model = XGBRegressor(n_estimators=9, n_jobs=1, **options)
    model.fit(X, y, eval_set=[(X, y[::-1])], verbose=False).save_model("model.json")
    return model, "model.json"


@pytest.mark.parametrize("write", [lightgbm_file, xgboost_file])
def test_a_file_is_adopted_and_then_predicts(write, table, run):
    model, path = write(*table)
    assert "on 4 columns" in run(f"adopt {path} houses.csv --onnx model.onnx").stdout
    assert_allclose(load("model.softforest").predict(table[0]), model.predict(table[0]), atol=1e-5)
    for adopted in ("model.softforest", "model.onnx"):
        found = pd.read_csv(io.StringIO(run(f"predict {adopted} houses.csv").stdout))
        assert_allclose(found.iloc[:, -1], model.predict(table[0]), atol=1e-4)


def test_a_model_without_names_takes_the_columns_that_are_left(table, run):
    X, y = table[0][["garden", "floor area"]].to_numpy(float), np.where(table[1] > 1, "high", "low")
    model = CatBoostClassifier(iterations=4, verbose=0, allow_writing_files=False).fit(X, y)
    model.save_model("model.json", format="json")
    assert "has 5 columns" in run("adopt model.json houses.csv", status=1).stderr
    run("adopt model.json houses.csv -t price --drop zone --drop region -o safe.softforest")
    assert_allclose(load("safe.softforest").predict_proba(X), model.predict_proba(X), atol=1e-9)
    assert load("safe.softforest").classes_.tolist() == ["high", "low"]


def test_what_is_no_model_file_is_refused(table, run):
    model, _ = lightgbm_file(*table)
    text = Path("model.txt").read_bytes()
    for content, message in [
        (pickle.dumps(model), "is a pickle"),
        (text[: len(text) // 3], "truncated"),
        (text.replace(b"num_leaves=", b"leaves="), "LightGBM cannot read"),
        (b'{"learner": {', "XGBoost cannot read"),
        (b"a,b\n1,2\n", "not a model that can be adopted"),
    ]:
        Path("bad").write_bytes(content)
        assert message in run("adopt bad houses.csv", status=1).stderr
    assert not Path("bad.softforest").exists()


def test_catboosts_threshold_and_categories_come_from_its_file(table, run):
    X, y = table[0].drop(columns="garden"), table[1] > 1
    X["region"] = X["region"].cat.rename_categories({"EU": "?", "NA": ""})
    X.loc[::9, "floor area"] = np.inf
    X.to_csv("houses.csv", index=False)
    options = {"cat_features": ["zone", "region"], "one_hot_max_size": 3, "border_count": 3}
    model = CatBoostClassifier(iterations=6, verbose=0, allow_writing_files=False, **options)
    model.fit(X.replace(np.inf, 9), y).set_probability_threshold(0.4)
    model.save_model("model.json", format="json")
    assert "blank cell counts as that" in run("adopt model.json houses.csv").stderr
    found = pd.read_csv(io.StringIO(run("predict model.softforest houses.csv").stdout))
    assert found["prediction"].tolist() == model.predict(X).tolist()


def test_the_advice_is_for_a_file(table, run):
    X, y = table
    lightgbm_file(X.assign(zone=X["zone"].cat.as_ordered()), y)
    advice = run("adopt model.txt houses.csv", status=1).stderr
    assert "--text" in advice
    assert "dtype" not in advice
    run("adopt model.txt houses.csv --text zone --number 'floor area'")


def test_a_column_that_the_file_lacks_cannot_be_left_blank(table, run):
    lightgbm_file(pd.get_dummies(table[0], columns=["region"]), table[1])
    advice = run("adopt model.txt houses.csv", status=1).stderr
    assert "region_EU" in advice
    assert "after any encoding" in advice
