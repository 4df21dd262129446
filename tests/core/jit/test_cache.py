"""The cache never serves stale code, and no state of the disk makes it raise."""

import errno
import importlib
import os
import py_compile
import shutil
import sys
import zipfile
from pathlib import Path

import pytest

from prtree.jit import cache, notice, sources, targets

CALLEE = """
from prtree.jit.compilation import inlined
@inlined
def step(x):
    return x + {}
"""
CALLER = """
from prtree.jit.compilation import compiled
{}
@compiled
def function(x):
    return {}(x)
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A package whose ``room`` re-exports a callee."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "sample" / "cache"))
    monkeypatch.setattr(cache, "SHIPPED", tmp_path / "shipped")
    folder = tmp_path / "sample"
    (folder / "room").mkdir(parents=True)
    (folder / "__init__.py").touch()
    (folder / "room" / "__init__.py").write_text("from .callee import step")
    (folder / "room" / "other.py").touch()
    (folder / "room" / "callee.py").write_text(CALLEE.format(1))
    (folder / "caller.py").write_text(CALLER.format("from sample.room import step", "step"))
    yield folder
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "sample"]:
        del sys.modules[name]
    for remembered in (sources.digest_sources, sources._imports, sources._source, sources._spec):
        remembered.cache_clear()
    notice.announce_compiling.cache_clear()


def new_function():
    """Return the function as a new process would find it."""
    forget()
    return importlib.import_module("sample.caller").function


def is_cached():
    function = new_function()
    assert function(1) == 2
    return bool(function.stats.cache_hits)


@pytest.mark.parametrize(
    ("statement", "callee"),
    [
        ("from sample.room.callee import step", "step"),
        ("from sample.room import step", "step"),
        ("from sample.room import (\n    other,\n    callee as c,\n)", "c.step"),
        ("from sample import room", "room.step"),
        ("from sample.room import *", "step"),
        ("import os, sample.room.callee as c", "c.step"),
        ("import sample.room.other", "sample.room.step"),
        ("from .room.callee import step", "step"),
        ("from . import room", "room.step"),
        ("try:\n    import absent\nexcept ImportError:\n    from .room import step", "step"),
    ],
)
def test_an_edited_callee_is_seen(statement, callee, package):
    (package / "caller.py").write_text(CALLER.format(statement, callee))
    assert new_function()(1) == 2
    (package / "room" / "callee.py").write_text(CALLEE.format(5))
    assert new_function()(1) == 6


def test_an_edit_that_the_function_cannot_reach_keeps_the_cache(package):
    assert not is_cached()
    (package / "room" / "other.py").write_text("edited = True")
    assert is_cached()


@pytest.mark.parametrize("has_source", [True, False], ids=["source", "only bytecode"])
def test_zipped_releases_share_code_only_if_they_are_the_same(has_source, package, monkeypatch):
    def zipped_function(name, step):
        (package / "room" / "callee.py").write_text(CALLEE.format(step))
        with zipfile.ZipFile(package.with_name(name), "w") as archive:
            for path in package.rglob("*.py"):
                if not has_source:
                    path = Path(py_compile.compile(path, path.with_suffix(".pyc")))
                archive.write(path, path.relative_to(package.parent))
        monkeypatch.syspath_prepend(package.with_name(name))
        function = new_function()
        assert name in sys.modules["sample"].__file__
        return function

    assert zipped_function("old.zip", 1)(1) == 2
    assert is_cached()
    assert zipped_function("new.zip", 5)(1) == 6


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "garbage": lambda content: b"garbage" * 99,
    "zeros inside": lambda content: content[:200] + bytes(64) + content[264:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_costs_one_compile(damage, package):
    assert not is_cached()
    (path,) = package.rglob("*.bin")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not is_cached()
    assert is_cached()


def test_the_code_of_another_signature_is_never_run(package):
    function = new_function()
    assert (function(1), function(0.5)) == (2, 1.5)
    one, other = package.rglob("*.bin")
    other.write_bytes(one.read_bytes())
    function = new_function()
    assert (function(1), function(0.5)) == (2, 1.5)
    assert len(function.stats.cache_hits) == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_no_file_costs_a_compile_each_time(code, package, monkeypatch):
    def refuse(*paths):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("pathlib.Path.replace", refuse)
    assert not is_cached()
    assert not is_cached()


def test_a_file_that_can_be_neither_read_nor_replaced_costs_a_compile(package):
    assert not is_cached()
    (path,) = package.rglob("*.bin")
    path.unlink()
    path.mkdir()
    assert not is_cached()


def test_a_new_time_on_the_source_keeps_the_cache(package):
    assert not is_cached()
    os.utime(package / "caller.py", (0, 0))
    assert is_cached()


def test_a_cache_that_is_now_read_only_is_still_read(package, monkeypatch):
    assert not is_cached()
    monkeypatch.setattr(cache, "_is_writable", lambda folder: False)
    assert is_cached()


def pretend_host(monkeypatch, name, features):
    monkeypatch.setattr(targets, "_host", lambda: targets.Cpu(name, features))


@pytest.fixture
def shipped(package, monkeypatch, capsys):
    """Ship this host's code under AVX2's name, to another host of that level."""
    function = new_function()
    function(1)
    shutil.rmtree(package / "cache")
    (signature, code), *_ = function.overloads.items()
    with monkeypatch.context() as patch:
        patch.setattr(type(code.codegen), "magic_tuple", lambda self: ("", *targets.AVX2))
        function.cache.save_overload(signature, code)
    (package / "cache" / "softforest").rename(cache.SHIPPED)
    pretend_host(monkeypatch, "another model", targets.AVX2.features + ",+sha")
    capsys.readouterr()


@pytest.mark.parametrize("level", [targets.AVX2, targets.AVX512], ids=lambda cpu: cpu.name)
def test_shipped_code_serves_its_level_and_above_in_silence(level, shipped, monkeypatch, capsys):
    pretend_host(monkeypatch, "a third model", level.features)
    assert is_cached()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("feature", targets.AVX2.features.split(","))
def test_a_host_that_lacks_any_feature_is_below_the_level(feature, monkeypatch):
    pretend_host(monkeypatch, "masked", targets.AVX512.features.replace(f"{feature},", ""))
    assert not {targets.AVX2, targets.AVX512} & set(targets.loadable_cpus())


def set_in_numba(patch, name, value):
    # numba rereads a changed environment, which would outlast the test.
    patch.setattr("numba.core.config.reload_config", lambda: None)
    patch.setattr(f"numba.config.{name}", value)
    patch.setenv(f"NUMBA_{name}", str(value))


MISMATCHES = {
    "not numba0": lambda patch, _: patch.setattr(targets, "TOOLCHAIN", "numba0"),
    "this CPU cannot run": lambda patch, _: pretend_host(patch, "old", "+sse2"),
    "sets NUMBA_BOUNDSCHECK": lambda patch, _: set_in_numba(patch, "BOUNDSCHECK", 1),
    "sets NUMBA_CPU_NAME": lambda patch, _: set_in_numba(patch, "CPU_NAME", "generic"),
    "is damaged": lambda *_: next(cache.SHIPPED.rglob("*.bin")).write_bytes(b"damaged"),
    "does not match": lambda _, package: (package / "room" / "callee.py").write_text(
        CALLEE.format("2 - 1")
    ),
    "has no precompiled code": lambda *_: shutil.rmtree(cache.SHIPPED),
}


@pytest.mark.parametrize("cause", MISMATCHES)
def test_a_mismatch_compiles_and_says_why_once(cause, shipped, package, monkeypatch, capsys):
    MISMATCHES[cause](monkeypatch, package)
    function = new_function()
    assert (function(1), function(0.5)) == (2, 1.5)
    assert not function.stats.cache_hits
    (said,) = capsys.readouterr().err.splitlines()
    assert cause in said
    assert "softforest compile" in said
