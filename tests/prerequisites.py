"""Things that a test needs from outside the project: skip without them, but fail in CI."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parent.parent


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def require_program(name):
    path = shutil.which(name)
    require(path, f"{name} is not installed")
    return path


def shared_path(relative):
    path = ROOT.parent / "shared" / relative
    require(path.exists(), f"../shared/{relative} is absent")
    return path


def shared_table(name):
    table = pd.read_csv(shared_path(f"data/{name}.csv"), keep_default_na=False, na_values=[""])
    return table.drop(columns="target"), table["target"]
