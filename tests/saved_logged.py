"""MLflow models and bare ``model_`` pickles, made from the files of ``tests.saved_models``.

`python -m tests.saved_logged` stores them. Never rerun it for a published release.
"""

import json
import pickle
import tempfile
import zipfile
from pathlib import Path

import mlflow
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import softforest
import softforest_export.mlflow as flavor
from softforest_export import load
from tests.saved_models import FOLDER, mixed_table

#: These have the parts of a model that the two in ``objects.pickle`` lack.
BARE = ("tree", "tempered", "dated", "decider", "recalibrated", "slanted", "counts", "survival")
ARGUMENTS = {"predict_survival_function": {"times": [1.0, 3.0]}}


def models_to_log(folder):
    """Yield each model's name, the model, whether it is lean, and the methods to ask it for."""
    regressor = load(folder / "booster.softforest")
    classifier = load(folder / "booster_classifier.softforest")
    scaler = make_column_transformer(
        (StandardScaler(), ["size"]), remainder="passthrough", verbose_feature_names_out=False
    )
    scaler.set_output(transform="pandas").fit(mixed_table()[0])
    of_numbers, of_classes = ("predict", "predict_interval"), ("predict", "predict_proba")
    yield "full", regressor, False, of_numbers
    yield "lean", regressor, True, of_numbers
    yield "pipeline", make_pipeline(scaler, classifier), False, of_classes
    yield (
        "survival",
        load(folder / "survival.softforest"),
        True,
        ("predict", "predict_survival_function"),
    )


def served_answers(path, rows, methods):
    served = mlflow.pyfunc.load_model(str(path))
    results = {
        name: served.predict(rows, params={"predict_method": name} | ARGUMENTS.get(name, {}))
        for name in methods
    }
    return {name: pd.DataFrame(each).to_numpy().tolist() for name, each in results.items()}


def write_zip(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name in sorted(contents):
            archive.writestr(zipfile.ZipInfo(name), contents[name], zipfile.ZIP_DEFLATED, 9)


def store_logged(folder):
    """Leave out model.onnx, and store the code that the full models share only once."""
    target, expected = folder / "mlflow", {}
    target.mkdir()
    example = mixed_table()[0].head(6)
    for name, model, lean, methods in models_to_log(folder):
        with tempfile.TemporaryDirectory() as scratch:
            options = {
                "pipeline": {"input_example": example},
                "survival": {"onnx_options": ARGUMENTS["predict_survival_function"]},
            }
            flavor.save_model(model, scratch, lean=lean, **options.get(name, {}))
            files = {
                path.relative_to(scratch).as_posix(): path.read_bytes()
                for path in Path(scratch).rglob("*")
                if path.is_file() and path.name != "model.onnx" and path.suffix != ".pyc"
            }
            expected[name] = served_answers(scratch, example, methods)
        if not lean:
            code = {path: files.pop(path) for path in list(files) if path.startswith("code/")}
            write_zip(target / "full_code.zip", code)
        write_zip(target / f"{name}.zip", files)
    (target / "expected.json").write_text(json.dumps(expected))


def store_bare(folder):
    paths = [path for path in folder.glob("*.softforest") if path.stem in BARE]
    pickles = {path.stem: pickle.dumps(load(path).model_, protocol=4) for path in paths}
    write_zip(folder / "bare_models.zip", pickles)


if __name__ == "__main__":
    store_bare(FOLDER / softforest.__version__)
    store_logged(FOLDER / softforest.__version__)
