"""The graph's inputs, outputs, metadata, size and refusals."""

import datetime as dt
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge

from prtree.features import Features
from prtree.model.links import Link
from prtree.table.column import Column
from prtree.table.schema import Schema
from prtree.trees import Trees
from prtree.trees.routing import Routing
from softforest import (
    OffsetRegressor,
    PRTreeRegressor,
    SoftBoostRegressor,
    SoftForestRegressor,
    __version__,
)
from softforest_export import to_onnx
from softforest_export.onnx import graph
from tests.inspected_models import estimator_of
from tests.onnx_graphs import (
    FLOATS,
    MIXED,
    MIXED_FEATURES,
    assert_same_answer,
    client_cases,
    mixed_rows,
    runner_of,
    session_of,
)
from tests.random_models import random_matrix, random_model, random_tree


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def all_nodes(body):
    for node in body.node:
        yield node
        for attribute in node.attribute:
            yield from all_nodes(attribute.g)


def signature(values):
    return [(value.name, value.type, value.shape) for value in values]


def with_names(*names):
    columns = (
        replace(column, name=name) for column, name in zip(MIXED.columns, names, strict=True)
    )
    return Schema(tuple(columns), named=True)


def test_an_all_numeric_regressor_has_one_input_and_one_output(rng):
    session = session_of(to_onnx(random_model(rng, n_outputs=2), np.float32))
    assert signature(session.get_inputs()) == [("X", "tensor(float)", ["N", 4])]
    assert signature(session.get_outputs()) == [("variable", "tensor(float)", ["N", 2])]


def test_a_classifier_with_text_has_an_input_for_each_column(rng):
    model = random_model(
        rng,
        5,
        schema=MIXED,
        features=MIXED_FEATURES,
        link=Link("softmax"),
        classes=np.array(["a", "b"]),
    )
    proto = to_onnx(model, np.float64, missing_mask=True, membership=True)
    session = session_of(proto)
    assert signature(session.get_inputs()) == [
        ("size", "tensor(double)", ["N", 1]),
        ("colour", "tensor(string)", ["N", 1]),
        ("zone", "tensor(double)", ["N", 1]),
        ("missing_mask", "tensor(bool)", ["N", 3]),
    ]
    assert signature(session.get_outputs()) == [
        ("label", "tensor(string)", ["N"]),
        ("probabilities", "tensor(double)", ["N", 2]),
        ("membership", "tensor(double)", ["N", model.trees.n_leaves]),
    ]
    metadata = {entry.key: entry.value for entry in proto.metadata_props}
    assert metadata["softforest.version"] == __version__
    assert json.loads(metadata["softforest.classes"]) == ["a", "b"]
    described = [
        (item["name"], item["kind"]) for item in json.loads(metadata["softforest.columns"])
    ]
    assert described == [("size", "number"), ("colour", "text"), ("zone", "code")]


@pytest.mark.parametrize("dtype", FLOATS)
def test_graphs_are_standard_and_take_no_rows(dtype, capfd):
    for model, proto, _ in client_cases(dtype):
        onnx.checker.check_model(proto, full_check=True)
        assert {node.domain for node in all_nodes(proto.graph)} <= {"", "ai.onnx.ml"}
        assert (proto.ir_version, proto.opset_import[0].version) == (7, 13)
        session = session_of(proto)
        types = {"tensor(string)": object, "tensor(bool)": bool}
        feeds = {
            value.name: np.empty((0, value.shape[1]), types.get(value.type, dtype))
            for value in session.get_inputs()
        }
        shapes = [(0, *value.shape[1:]) for value in session.get_outputs()]
        assert [result.shape for result in session.run(None, feeds)] == shapes
        assert len(shapes) > (model.task.kind == "classification")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("n_rows", [1, 50])
def test_the_mask_makes_a_gap_of_whatever_the_cell_holds(rng, n_rows):
    model = random_model(rng, 5, 9, 7, schema=MIXED, features=MIXED_FEATURES)
    rows = pd.DataFrame(mixed_rows(rng, n_rows), columns=MIXED.names)
    mask = rng.random(rows.shape) < 0.5
    mask[0] = True, True, False
    feeds = runner_of(model).feeds(rows) | {"missing_mask": mask}
    feeds["size"][mask[:, 0]] = np.inf
    (found,) = session_of(to_onnx(model, np.float32, missing_mask=True)).run(None, feeds)
    np.testing.assert_allclose(found, model.predict(rows.mask(mask)), atol=1e-5)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("n_codes", [0, 1, 2, 5, 64, 1000])
def test_the_graph_itself_makes_a_gap_of_an_unknown_code(rng, n_codes, dtype):
    codes = 2.0 * np.arange(n_codes) - 4
    zone = Column("x1", "code", categories=tuple(codes))
    features = Features((None, rng.normal(size=(n_codes, 2)), None))
    model = random_model(
        rng, 4, 9, schema=Schema((Column("x0"), zone, Column("x2"))), features=features
    )
    rows = random_matrix(rng, 2 * n_codes + 4, 3).astype(dtype)
    rows[1:, 1] = np.arange(len(rows) - 1) - 5
    (found,) = session_of(to_onnx(model, dtype)).run(None, {"X": rows})
    np.testing.assert_allclose(found, model.predict(rows), atol=1e-5)


def test_codes_that_float32_merges_need_float64(rng):
    zone = Column("x0", "code", categories=(2.0**24, 2.0**24 + 1))
    model = random_model(rng, 1, schema=Schema((zone,)), features=Features(([[-1], [1]],)))
    with pytest.raises(ValueError, match=r"'x0' has category codes that float32 cannot tell apart"):
        to_onnx(model, np.float32)
    assert to_onnx(model) == to_onnx(model, np.float64)
    assert_same_answer(model, np.array([zone.categories]).T, np.float64)


@pytest.mark.parametrize(
    ("classes", "labels"),
    [
        (np.array([-3, 2**40]), [-3, 2**40]),
        (np.array([1, 200], np.uint8), [1, 200]),
        (np.array([1, 2**63], np.uint64), ["1", str(2**63)]),
        (np.array([False, True]), [False, True]),
        (np.array([1.0, 2.0], np.float32), [1.0, 2.0]),
        (np.array(["nö", "yes"]), ["nö", "yes"]),
        (np.array(["no", "yes"], object), ["no", "yes"]),
        (np.array([b"n", b"y"]), ["n", "y"]),
        (np.array(["2020-01-01", "2021-01-01"], "datetime64[D]"), ["2020-01-01", "2021-01-01"]),
        (np.array([1, 2], "timedelta64[D]"), ["1 days", "2 days"]),
    ],
    ids=str,
)
def test_labels_of_any_type(rng, classes, labels):
    model = random_model(rng, classes=classes)
    rows = random_matrix(rng, 40, 4)
    model = replace(model, base=model.base - model.raw(rows).mean())
    best = model.predict(rows).argmax(axis=1)
    runner = runner_of(model)
    assert runner.run(rows)["label"].tolist() == [labels[at] for at in best]
    np.testing.assert_array_equal(runner.predict(rows), classes[best], strict=True)


def test_labels_with_no_tensor_type_come_out_as_text(rng):
    classes = np.array([dt.date(2020, 1, 1), dt.date(2021, 1, 1)])
    runner = runner_of(random_model(rng, link=Link("softmax"), classes=classes))
    assert runner.classes.tolist() == ["2020-01-01", "2021-01-01"]


@pytest.mark.parametrize("name", ["variable", "membership", "missing_mask", ""])
def test_a_column_named_like_an_output_is_refused(rng, name):
    model = random_model(rng, 5, schema=with_names(name, "b", "c"), features=MIXED_FEATURES)
    with pytest.raises(ValueError, match=f"Column '{name}' cannot name an input"):
        to_onnx(model, missing_mask=True, membership=True)


def test_other_awkward_names_work(rng):
    inner = (
        to_onnx(random_model(rng, 5, schema=MIXED, features=MIXED_FEATURES)).graph.node[0].output[0]
    )
    schema = with_names(inner, "label", "größe (m²)/X")
    rows = pd.DataFrame(mixed_rows(rng, 9), columns=schema.names)
    assert_same_answer(
        random_model(rng, 5, schema=schema, features=MIXED_FEATURES), rows, np.float32
    )


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("kind", [SoftBoostRegressor, SoftForestRegressor])
@pytest.mark.parametrize("member", [None, PRTreeRegressor(smoothing=0.5, fill_type=1)])
def test_the_number_of_nodes_does_not_depend_on_the_number_of_trees(ozone, kind, member, dtype):
    models = (kind(n, estimator=member, n_jobs=1, random_state=0).fit(*ozone) for n in (1, 12))
    # A correction adds a fixed number of nodes, and only some models have one.
    models = (estimator_of(replace(model.model_, correction=None)) for model in models)
    small, large = (len(list(all_nodes(to_onnx(model, dtype).graph))) for model in models)
    assert small == large


@pytest.mark.slow
def test_a_million_rows_take_little_memory(rng, tmp_path):
    """The masses of all splits for all these rows would take 2 GB."""
    pytest.importorskip("resource")
    onnx.save(to_onnx(random_model(rng, n_trees=80), np.float32), tmp_path / "model.onnx")
    script = """
import resource, sys, numpy as np, onnxruntime
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession("model.onnx", options)
X = np.ones((1_000_000, 4), np.float32)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
assert len(session.run(None, {"X": X})[0]) == len(X)
grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(grown * (1 if sys.platform == "darwin" else 1024))
"""
    assert int(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)) < 2e8


@pytest.mark.parametrize("limit", [100, 3000])
def test_a_graph_too_large_for_protobuf_is_refused(rng, monkeypatch, limit):
    monkeypatch.setattr(graph, "MAX_BYTES", limit)
    with pytest.raises(ValueError, match="format stops at 2 GB"):
        to_onnx(random_model(rng, n_trees=10))


def test_what_cannot_be_exported_is_refused(rng):
    with pytest.raises(NotFittedError):
        to_onnx(PRTreeRegressor())
    with pytest.raises(TypeError, match=r"got Ridge.*skl2onnx"):
        to_onnx(Ridge())
    with pytest.raises(NotFittedError, match="OffsetRegressor"):
        to_onnx(OffsetRegressor(Ridge(), SoftBoostRegressor()))
    for dtype in (np.float16, int, "nonsense"):
        with pytest.raises(ValueError, match=r"dtype must be np.float32 or np.float64"):
            to_onnx(random_model(rng), dtype)
    with pytest.raises(ValueError, match="beyond float32"):
        to_onnx(replace(random_model(rng), base=[1e40]), np.float32)


def test_check_names_the_worst_row_and_the_column_that_rounding_spoils(rng):
    stump = replace(random_tree(rng, 1, 1), threshold=[1.7e9], sigma=[40], gamma=[[0], [1]])
    model = replace(random_model(rng, 1), trees=stump, routing=Routing())
    rows = 1.7e9 + np.array([[0], [np.nan], [5], [60], [128]])
    with pytest.raises(ValueError, match=r"most in row 3: .*'x0' holds 1700000060.*float64"):
        to_onnx(model, np.float32, check=rows)
    assert to_onnx(model, np.float64, check=rows) == to_onnx(model, np.float64)


def test_check_reads_any_table_that_predict_reads(titanic):
    polars = pytest.importorskip("polars")
    X, y = titanic
    model = PRTreeRegressor(smoothing=0.3).fit(X, pd.factorize(y)[0])
    expected = to_onnx(model, missing_mask=True, membership=True)
    for table in (X[X.columns[::-1]], polars.from_pandas(X), X[:0]):
        assert to_onnx(model, missing_mask=True, membership=True, check=table) == expected


@pytest.mark.parametrize("n_trees", [0, 2])
def test_a_model_without_splits(rng, n_trees):
    model = replace(random_model(rng), trees=Trees.constant(np.ones((n_trees, 1))))
    runner = runner_of(model, check=random_matrix(rng, 3, 4))
    for n_rows in (1, 3):
        found = runner.predict(random_matrix(rng, n_rows, 4))
        np.testing.assert_allclose(found, np.full(n_rows, model.base[0] + n_trees), rtol=1e-6)
