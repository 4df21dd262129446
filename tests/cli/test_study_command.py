import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from softforest_cli.study_command import study


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=30)
    pd.DataFrame({"x": x, "kind": ["a", "b", None] * 10, "y": x**2}).to_csv(
        "small.csv", index=False
    )
    common = ["--target", "y", "--output", "out", "--folds", "2", "--jobs", "1", "--no-figures"]
    return lambda *arguments: CliRunner().invoke(study, [*arguments, *common])


def test_the_study_of_a_file_against_each_kind_of_baseline(run, tmp_path):
    result = run("small.csv")
    assert result.exit_code == 0, result.output
    assert "| small" in result.stdout
    assert "routes missing values unlike rpart" in result.stdout
    assert "164/164" in result.stderr
    first = pd.read_csv("out/results.csv")
    assert len(first) == 2 * 81
    for content in ({"small": [8, 9]}, {"tables": {"small": {"rpart": [8, 9]}}}):
        (tmp_path / "errors.json").write_text(json.dumps(content))
        assert run("small.csv", "--baseline", "errors.json").exit_code == 0
        again = pd.read_csv("out/results.csv")
        assert again.baseline_rmse.unique().tolist() == [8, 9]
        assert again.seconds.equals(first.seconds)


def test_mistakes_are_named(run):
    assert "Two tables are called 'small'" in str(run("small.csv", "small.csv").exception)
    assert "is not a baseline" in str(run("small.csv", "--baseline", "small.csv").exception)
