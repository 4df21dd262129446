import re
import subprocess
import sys

import pytest

from tests.prerequisites import ROOT


def output_of(script, folder):
    command = [sys.executable, ROOT / "examples" / script]
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert "Warning" not in finished.stderr
    return finished.stdout


@pytest.mark.slow
def test_the_demo_runs_twice(tmp_path):
    for version in (1, 2):
        output = output_of("demo.py", tmp_path)
        assert f"models:/ozone/{version}" in output
    errors = dict(re.findall(r"^  (\S.*?) +(\d\.\d+)$", output, re.MULTILINE))
    assert len(errors) == 4
    assert max(map(float, errors.values())) < 4.5
    assert float(re.search(r"ONNX and predict: (\S+)", output)[1]) < 1e-4
    assert "ui --backend-store-uri sqlite:///demo-output/mlflow.db" in output
    assert [path.name for path in tmp_path.iterdir()] == ["demo-output"]


@pytest.mark.slow
def test_from_the_registry_to_serving(tmp_path):
    output = output_of("registry_to_serving.py", tmp_path)
    served = re.search(r"version (\d), served predict_proba's numbers", output)[1]
    fetched = re.search(r"ONNX graph of version (\d)", output)[1]
    assert {served, fetched} == {"1", "2"}
