"""Running exported graphs, and the tolerance that they must meet, written out afresh."""

import numpy as np
import onnxruntime

from prtree.features import Features
from prtree.model.links import Link
from prtree.table.column import Column
from prtree.table.schema import Schema
from prtree.trees.routing import Routing
from softforest_export import to_onnx
from softforest_export.onnx_table import OnnxModel
from tests.obvious_imputation import guessing_model
from tests.random_models import random_matrix, random_model

FLOATS = np.float32, np.float64
RELATIVE = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-8}
MIXED = Schema(
    (
        Column("size"),
        Column("colour", "text", categories=("blue", "red", "é")),
        Column("zone", "code", categories=(-2.0, 0.0, 7.0)),
    ),
    named=True,
)
MIXED_FEATURES = Features((None, np.eye(3), [[0.3], [-0.8], [1.1]]))


def session_of(proto):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(proto.SerializeToString(), options)


def runner_of(model, dtype=np.float32, **options):
    return OnnxModel(to_onnx(model, dtype, **options).SerializeToString(), n_threads=1)


def assert_within_tolerance(model, found, expected, dtype):
    scale = 1.0
    if model.task.kind == "regression":
        gamma = model.trees.gamma
        scale = np.maximum(model.target_scale, np.abs(gamma - gamma.mean(axis=0)).max(axis=0))
    allowed = RELATIVE[np.dtype(dtype)] * scale + 2 * np.spacing(np.abs(expected).astype(dtype))
    assert found.shape == expected.shape
    assert found.dtype == dtype
    assert (np.abs(found - expected) / allowed).max(initial=0) <= 1


def assert_same_answer(model, X, dtype, single_rows=12):
    """Compare a batch, and its first rows one at a time, which take another way in the graph."""
    model = getattr(model, "model_", model)
    runner = OnnxModel(to_onnx(model, dtype).SerializeToString(), n_threads=1)
    name = "variable" if model.task.kind == "regression" else "probabilities"
    expected = model.in_float64().predict(X)
    assert_within_tolerance(model, runner.run(X)[name], expected, dtype)
    for row in range(min(single_rows, len(X))):
        found = runner.run(X[row : row + 1])[name]
        assert_within_tolerance(model, found, expected[row : row + 1], dtype)


def mixed_rows(rng, n_rows):
    rows = np.empty((n_rows, 3), object)
    rows[:, 0] = random_matrix(rng, n_rows, 1)[:, 0].astype(np.float32).tolist()
    rows[:, 1] = rng.choice(["blue", "red", "é", "", "never seen"], n_rows).tolist()
    rows[:, 2] = rng.choice([-2, 0, 7, 3, np.nan], n_rows).tolist()
    return rows


def client_cases(dtype):
    """Yield a model, its graph and some rows, for every kind of node that the builder writes."""
    rng = np.random.default_rng(0)
    numbers = random_matrix(rng, 9, 4).astype(np.float32).astype(float)
    numbers[0], numbers[1] = 0.25, np.nan
    mixed = {"n_features": 5, "schema": MIXED, "features": MIXED_FEATURES}
    extras = {"missing_mask": True, "membership": True}
    words, flags = np.array(["no", "yes"]), np.array([False, True])
    for settings, options in (
        ({"max_splits": 7}, {}),
        ({"max_splits": 7, "n_outputs": 3, "link": Link("softmax"), "classes": np.arange(3)}, {}),
        ({"routing": Routing("t", 3.0, 0, "row"), "link": Link("exp")}, extras),
        ({"routing": Routing("gamma", 0.5, 1), "link": Link("softmax"), "classes": flags}, {}),
        ({"link": Link("floored", 0.02, 1.3), "classes": words, **mixed}, extras),
    ):
        model = random_model(rng, **settings)
        rows = mixed_rows(rng, 9) if "schema" in settings else numbers
        yield model, to_onnx(model, dtype, **options), rows
    for settings, rows, options in (({}, numbers, {}), (mixed, mixed_rows(rng, 9), extras)):
        model = guessing_model(rng, max_splits=7, link=Link("softmax"), classes=flags, **settings)
        yield model, to_onnx(model, dtype, **options), rows
