"""The pickles of every release keep working."""

import json
import pickle

import numpy as np
import pytest

from tests.saved_models import FOLDER
from tests.saved_objects import observe

pytestmark = pytest.mark.parametrize("release", sorted(FOLDER.iterdir()), ids=lambda p: p.name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_its_pickles_load_and_say_what_they_did(release):
    seen = observe(pickle.loads((release / "objects.pickle").read_bytes()))
    for name, expected in json.loads((release / "objects.json").read_text()).items():
        if seen[name].dtype.kind == "f":
            np.testing.assert_allclose(seen[name], expected, atol=1e-8, err_msg=name)
        else:
            assert seen[name].tolist() == expected, name
