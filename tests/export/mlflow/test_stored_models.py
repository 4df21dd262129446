"""The models that each release logged. ``test_carried_code.py`` has those of the first."""

import json
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

import softforest
import softforest_export.mlflow as flavor
from tests.saved_logged import ARGUMENTS, served_answers
from tests.saved_models import FOLDER, mixed_table

X = mixed_table()[0].head(6)

LEAN = ("lean", "survival")
STORED = [
    pytest.param(stored, kind, id=f"{stored.parts[-3]} {kind}")
    for stored in sorted(FOLDER.glob("*/mlflow/expected.json"))
    for kind in json.loads(stored.read_text())
]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def unpack(stored, kind, folder):
    """Put a model together in a folder, and return what it answered when it was logged."""
    for name in [kind] if kind in LEAN else [kind, "full_code"]:
        zipfile.ZipFile(stored.with_name(f"{name}.zip")).extractall(folder)
    return json.loads(stored.read_text())[kind]


def assert_same(answers, expected):
    for method, values in expected.items():
        pd.testing.assert_frame_equal(
            pd.DataFrame(answers[method]), pd.DataFrame(values), rtol=0, atol=1e-7, obj=method
        )


@pytest.mark.parametrize(("stored", "kind"), STORED)
def test_its_estimator_loads_and_agrees(stored, kind, tmp_path):
    expected = unpack(stored, kind, tmp_path)
    model = flavor.load_model(tmp_path)
    answers = {name: getattr(model, name)(X, **ARGUMENTS.get(name, {})) for name in expected}
    assert_same({name: values.tolist() for name, values in answers.items()}, expected)


@pytest.mark.parametrize(("stored", "kind"), [each for each in STORED if each.values[1] in LEAN])
def test_a_lean_model_serves(stored, kind, tmp_path):
    expected = unpack(stored, kind, tmp_path)
    assert_same(served_answers(tmp_path, X, expected), expected)


SERVE = """
import json, sys
from tests.saved_logged import mixed_table, served_answers
answers = served_answers(sys.argv[1], mixed_table()[0].head(6), sys.argv[2:])
is_carried = any(name.startswith("softforest_full_") and ".prtree" in name for name in sys.modules)
print(json.dumps([answers, is_carried]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stored", "kind"), [each for each in STORED if each.values[1] not in LEAN]
)
def test_a_full_model_serves_with_the_code_that_it_carries(stored, kind, tmp_path):
    expected = unpack(stored, kind, tmp_path)
    finished = subprocess.run(
        [sys.executable, "-c", SERVE, tmp_path, *expected],
        cwd=FOLDER.parents[2],
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    answers, is_carried = json.loads(finished.stdout)
    assert_same(answers, expected)
    # This release's own model may carry the very code that is installed, which then serves.
    assert is_carried or stored.parts[-3] == softforest.__version__
