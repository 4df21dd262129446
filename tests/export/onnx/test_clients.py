"""Other ONNX clients give the numbers that the model does."""

import json
import pickle
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator
from onnx.reference.ops.op_scan import Scan

from softforest_export.onnx_table import OnnxModel
from tests.onnx_graphs import FLOATS, RELATIVE, assert_within_tolerance, client_cases
from tests.prerequisites import ROOT, require, require_program

pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names")
#: A batch, a complete row, a row of gaps, complete rows, and no rows.
PARTS = slice(None), slice(1), slice(1, 2), [0, 0], slice(0)


def assert_right(model, rows, outputs, dtype):
    expected = model.predict(rows)
    name = "variable" if model.task.kind == "regression" else "probabilities"
    assert_within_tolerance(model, np.asarray(outputs[name], dtype), expected, dtype)
    if model.task.kind == "classification":
        assert list(outputs["label"]) == list(model.task.classes[expected.argmax(axis=1)])
    if "membership" in outputs:
        tolerance = RELATIVE[np.dtype(dtype)]
        np.testing.assert_allclose(outputs["membership"], model.membership(rows), 0, tolerance)


@pytest.mark.skipif(
    "need_context" not in vars(Scan),
    reason="this old onnx.reference hides outer values from a Scan",
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Steep steps overflow on purpose.
@pytest.mark.parametrize("dtype", FLOATS)
def test_the_reference_evaluator(dtype):
    for model, proto, rows in client_cases(dtype):
        evaluator, runner = ReferenceEvaluator(proto), OnnxModel(proto.SerializeToString(), 1)
        for part in PARTS:
            results = evaluator.run(None, runner.feeds(rows[part]))
            outputs = dict(zip(evaluator.output_names, results, strict=True))
            assert_right(model, rows[part], outputs, dtype)


@pytest.fixture(scope="module")
def node_client(tmp_path_factory):
    node, npm = require_program("node"), require_program("npm")
    folder = tmp_path_factory.mktemp("onnx-web")
    for name in ("package.json", "predict.mjs"):
        shutil.copy(ROOT / "examples" / "onnx-web" / name, folder)
    install = [npm, "install", "--prefer-offline", "--no-audit", "--no-fund", "--ignore-scripts"]
    result = subprocess.run(install, cwd=folder, capture_output=True, text=True)
    require(result.returncode == 0, f"npm could not install onnxruntime-web: {result.stderr}")

    def run(proto, rows):
        onnx.save(proto, folder / "model.onnx")
        cells = [[None if cell != cell else cell for cell in row] for row in rows.tolist()]
        (folder / "rows.json").write_text(json.dumps(cells))
        # Without --liftoff-only, Node spends seconds optimising code that has already finished.
        command = [node, "--liftoff-only", "predict.mjs", "model.onnx", "rows.json"]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True)

    return run


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.slow
def test_onnxruntime_web_under_node(node_client, dtype):
    for at, (model, proto, rows) in enumerate(client_cases(dtype)):
        for part in PARTS[: 1 if at else 3]:
            result = node_client(proto, rows[part])
            assert result.returncode == 0, result.stderr
            assert_right(model, rows[part], json.loads(result.stdout), dtype)


@pytest.mark.slow
def test_the_node_client_refuses_short_rows(node_client):
    _, proto, rows = next(client_cases(np.float32))
    result = node_client(proto, rows[:, :3])
    assert (result.returncode, result.stdout) == (1, "")
    assert "array of 4 cells" in result.stderr


OLD_CLIENT = """
import pickle, onnx
from onnx_table import OnnxModel
results = []
for graph, tables in pickle.load(open("cases.pickle", "rb")):
    onnx.checker.check_model(graph, full_check=True)
    results.append([OnnxModel(graph).run(table) for table in tables])
pickle.dump(results, open("results.pickle", "wb"))
"""


@pytest.mark.slow
def test_the_oldest_onnx_runtime_that_is_declared(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extra = project["optional-dependencies"]["onnx-core"]
    oldest = [item.replace(">=", "==") for item in extra if item.startswith("onnx")]
    assert len(oldest) == 2
    python = tmp_path / "venv" / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    install = [python, "-m", "pip", "install", "-q", "--only-binary=:all:", "numpy>=2", *oldest]
    subprocess.run(install, check=True)

    cases = [(dtype, *case) for dtype in FLOATS for case in client_cases(dtype)]
    sent = [(proto.SerializeToString(), [rows[p] for p in PARTS]) for _, _, proto, rows in cases]
    (tmp_path / "cases.pickle").write_bytes(pickle.dumps(sent))
    shutil.copytree(ROOT / "export" / "softforest_export" / "onnx_table", tmp_path / "onnx_table")
    shutil.copytree(ROOT / "src/prtree/table/reading", tmp_path / "prtree/table/reading")
    shutil.copy(ROOT / "src/prtree/answers.py", tmp_path / "prtree")
    subprocess.run([python, "-c", OLD_CLIENT], cwd=tmp_path, check=True)
    results = pickle.loads((tmp_path / "results.pickle").read_bytes())
    for (dtype, model, _, rows), outputs in zip(cases, results, strict=True):
        for part, found in zip(PARTS, outputs, strict=True):
            assert_right(model, rows[part], found, dtype)
