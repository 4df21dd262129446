"""Every name in the API reference has an example, which runs as a reader would paste it."""

import doctest
import os
import pydoc
import re
import subprocess
import sys

import pytest
from sklearn.base import BaseEstimator

from tests.prerequisites import ROOT

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
NAMES = re.findall(r"^   ((?:softforest|prtree)[\w.]+)$", PAGE, re.MULTILINE)


def test_each_has_an_example_and_an_estimator_has_references():
    for name in NAMES:
        public = pydoc.locate(name)
        assert re.search(r"Examples\s+-+\s+>>>", public.__doc__), name
        if isinstance(public, type) and issubclass(public, BaseEstimator):
            assert "References\n" in public.__doc__, name


def run_examples():
    """Return how many fail. An example starts with only its own name imported."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name in NAMES:
        public = pydoc.locate(name)
        known = {public.__name__: public}
        runner.run(doctest.DocTestParser().get_doctest(public.__doc__, known, name, None, 0))
    return runner.failures


@pytest.mark.slow
def test_the_examples_run(tmp_path):
    # In a process of its own, as some set MLflow's global state.
    code = "from tests.project.test_docstrings import *; sys.exit(run_examples())"
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr[-3000:]
