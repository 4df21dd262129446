"""The loader on files that are damaged, or wrong under a checksum that is right."""

import hashlib
import io
import json
import pickle
import random
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

from softforest_export import load, save
from tests.saved_models import FOLDER, mixed_table

X = mixed_table(9)[0]
LEFT = "model/trees/left.npy"
N_FUZZ = 400


@pytest.fixture
def path(small_model, tmp_path):
    save(small_model("booster"), tmp_path / "m.softforest")
    return tmp_path / "m.softforest"


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def seal(path, content):
    path.write_bytes(content[:-64] + hashlib.sha256(content[:-64]).hexdigest().encode())


def rewrite(path, members, compression=zipfile.ZIP_STORED):
    """Write a file as docs/file-format.md describes, with none of the package's code."""
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
        archive.comment = bytes(64)
    seal(path, path.read_bytes())


def npy(values):
    buffer = io.BytesIO()
    np.save(buffer, values)
    return buffer.getvalue()


def npy_header(shape):
    buffer = io.BytesIO()
    header = {"descr": "<i4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


def test_the_documented_layout_loads(path, small_model):
    rewrite(path, members_of(path))
    np.testing.assert_array_equal(load(path).predict(X), small_model("booster").predict(X))


def test_a_truncated_file(path):
    content = path.read_bytes()
    for length in {*range(6), *range(0, len(content), 397), *range(len(content))[-100:]}:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            load(path)


def test_any_altered_bit(path):
    content, rng = path.read_bytes(), random.Random(0)
    for at in [*range(120), *range(-120, 0), *rng.sample(range(len(content)), 500)]:
        altered = bytearray(content)
        altered[at] ^= 1 << rng.randrange(8)
        path.write_bytes(altered)
        with pytest.raises(ValueError, match="altered"):
            load(path)


def test_another_kind_of_file(path, small_model):
    path.write_bytes(pickle.dumps(small_model("tree")))
    with pytest.raises(ValueError, match="not a softforest model file"):
        load(path)
    rewrite(path, {"a.npy": npy([1])})
    with pytest.raises(ValueError, match="not a softforest model file"):
        load(path)


def test_a_newer_format_may_have_another_checksum(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("softforest.json", '{"format_version": 99, "release": "7.0"}')
    with pytest.raises(ValueError, match=r"newer format, version 99, written by softforest 7\.0"):
        load(path)


def test_an_index_outside_its_array(path):
    members = members_of(path)
    rewrite(path, members | {LEFT: npy(np.load(io.BytesIO(members[LEFT])) + 10**6)})
    with pytest.raises(ValueError, match="index in left points outside"):
        load(path)


def test_an_array_of_pickled_objects(path):
    rewrite(path, members_of(path) | {LEFT: npy(np.array([{}]))})
    with pytest.raises(ValueError, match="holds object"):
        load(path)


@pytest.mark.parametrize("fault", ["shape", "empty shape", "compression", "member", "schema"])
def test_absurd_sizes_are_refused_before_allocating(path, fault):
    members = members_of(path)
    if fault == "compression":
        rewrite(path, members | {LEFT: bytes(20_000_000)}, zipfile.ZIP_DEFLATED)
    elif fault == "member":
        content = bytearray(path.read_bytes())
        struct.pack_into("<II", content, content.rindex(b"PK\x01\x02") + 20, 2**31, 2**31)
        seal(path, content)
    elif fault == "schema":
        rewrite(path, members | {"model/schema/sizes.npy": npy(np.full((6, 2), 2**30, np.int32))})
    else:
        rewrite(path, members | {LEFT: npy_header((10**9,) if fault == "shape" else (10**15, 0))})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"declares.*size"):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"class": "collections.Counter"}, "does not have"),
        ({"class": "SoftBoostClassifier", "parameters": {}}, "task does not suit"),
        ({"attributes": {"predict": 1}}, "not a result of fitting"),
        ({"model": None}, "no fitted model"),
    ],
)
def test_a_wrong_document(path, change, message):
    members = members_of(path)
    document = json.loads(members["estimator.json"]) | change
    rewrite(path, members | {"estimator.json": json.dumps(document)})
    with pytest.raises(ValueError, match=message):
        load(path)


def test_a_document_nested_too_deeply(path):
    rewrite(path, members_of(path) | {"estimator.json": "[" * 100_000 + "]" * 100_000})
    with pytest.raises(ValueError, match="malformed"):
        load(path)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def mutate(members, rng):
    name = rng.choice([name for name in members if name.startswith("model/")])
    way = rng.randrange(5)
    if way < 2:
        document = json.loads(members["estimator.json"])
        node, key = rng.choice(list(places(document["model"] if way else document)))
        node[key] = rng.choice(
            [None, -1, 3, 10**400, 1e308, 1e-300, "", "text", [], [[]], {}, True]
        )
        return {"estimator.json": json.dumps(document)}
    if way == 2:
        content = bytearray(members[name])
        content[rng.randrange(len(content))] = rng.randrange(256)
        return {name: bytes(content)}
    values = np.load(io.BytesIO(members[name]))
    if way == 3:
        others = [values[1:], values[None], values.ravel(), values[:0], values.T, np.int32(1)]
        return {name: npy(rng.choice([*others, values.astype("S3"), values.astype(bool)]))}
    if values.size and values.dtype.kind in "if":
        extremes = [2**31 - 1, -(2**31)] if values.dtype.kind == "i" else [np.nan, np.inf, 5e-324]
        values.flat[rng.randrange(values.size)] = rng.choice([*extremes, -1, 0, 1, 7])
    return {name: npy(values)}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["tree", "booster", "forest_classifier"])
def test_a_fuzzed_file_is_refused_or_safe_to_run(kind, small_model, path):
    save(small_model(kind), path)
    members, rng, refused = members_of(path), random.Random(0), 0
    for _ in range(N_FUZZ):
        rewrite(path, members | mutate(members, rng))
        try:
            model = load(path).set_params(**{"n_jobs": 1} if kind != "tree" else {})
        except ValueError:
            refused += 1
            continue
        # A column may have been renamed.
        rows = X.set_axis([column.name for column in model.model_.schema.columns], axis=1)
        assert len(model.predict(rows)) == len(model.explain(rows).values) == len(X)
        np.testing.assert_allclose(model.membership(rows).sum(axis=1), len(model.model_.trees))
    assert 0.3 < refused / N_FUZZ < 0.9


def stored(members, name):
    return np.load(io.BytesIO(members[name]))


@pytest.mark.parametrize("release", ["0.2.0", "today"])
@pytest.mark.parametrize(
    ("names", "change", "message"),
    [
        ("scores", lambda values: values * np.nan, "scores hold NaN"),
        ("levels", lambda values: values * np.nan, "levels hold NaN"),
        ("scores", lambda values: values[::-1], "scores do not rise"),
        ("levels", lambda values: values[::-1], "levels do not rise"),
        ("levels", lambda values: values + 1, "levels are outside"),
        ("scores levels", lambda values: values[:0], "have no scores"),
        ("scores", lambda values: values[1:], "do not match"),
        ("scores", np.ravel, "not a matrix"),
        ("gap_cost", lambda values: -1 - values, "gap_cost is negative"),
        ("gap_cost", lambda values: values[1:], "do not match"),
        ("error_features", lambda values: values + 1000, "outside the features"),
        ("error_features", lambda values: values.repeat(100_000), "error model does not match"),
        ("copied", lambda values: np.zeros(1_000_000, np.int32), "copied repeats a feature"),
    ],
)
def test_a_damaged_part_is_refused_at_loading(release, names, change, message, path):
    members = members_of(path if release == "today" else FOLDER / release / "booster.softforest")
    for name in names.split():
        member = min((each for each in members if each.endswith(f"/{name}.npy")), key=len)
        members[member] = npy(change(stored(members, member)))
    rewrite(path, members)
    with pytest.raises(ValueError, match=message):
        load(path)


@pytest.mark.parametrize("bounds", [[[np.nan], [1.0]], [[2.0], [1.0]], [[np.inf], [np.inf]]])
def test_bounds_that_hold_nothing_are_refused(bounds, path):
    rewrite(path, members_of(path) | {"model/intervals/bounds.npy": npy(np.array(bounds))})
    with pytest.raises(ValueError, match="bounds are NaN or reversed"):
        load(path)
