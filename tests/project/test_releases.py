"""Programs and pickles of every release keep working."""

import importlib.util
import json
import pickle
import pkgutil

import numpy as np
import pytest

from tests.saved_models import FOLDER
from tests.saved_objects import arguments_of, flags, observe

pytestmark = pytest.mark.parametrize("release", sorted(FOLDER.iterdir()), ids=lambda p: p.name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_its_pickles_load_and_say_what_they_did(release):
    seen = observe(pickle.loads((release / "objects.pickle").read_bytes()))
    for name, expected in json.loads((release / "objects.json").read_text()).items():
        if seen[name].dtype.kind == "f":
            np.testing.assert_allclose(seen[name], expected, atol=1e-8, err_msg=name)
        else:
            assert seen[name].tolist() == expected, name


def test_every_name_in_its_docs_imports_and_takes_the_same_arguments(release):
    for name, then in json.loads((release / "names.json").read_text())["names"].items():
        if "skl2onnx" in name and not importlib.util.find_spec("skl2onnx"):
            continue
        now = arguments_of(pkgutil.resolve_name(name))
        by_position = [argument for argument in then if argument[0] != "*"]
        assert now[: len(by_position)] == by_position, name
        assert {each.lstrip("*") for each in then} <= {each.lstrip("*") for each in now}, name


def test_every_flag_of_its_command_is_there(release):
    for command, then in json.loads((release / "names.json").read_text())["flags"].items():
        assert set(then) <= set(flags()[command])
