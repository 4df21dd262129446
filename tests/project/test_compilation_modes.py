"""The compiled tests again: as plain Python, with bounds checks, and for the plainest CPU."""

import os
import subprocess
import sys

import pytest

from tests.prerequisites import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode",
    [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_BOUNDSCHECK": "1"}, {"NUMBA_CPU_NAME": "generic"}],
    ids=lambda mode: next(iter(mode)),
)
def test_the_compiled_functions_pass_their_tests(mode):
    command = [sys.executable, "-m", "pytest", "-q", "-m", "compiled", "tests/core"]
    run = subprocess.run(command, cwd=ROOT, env=os.environ | mode, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:]
