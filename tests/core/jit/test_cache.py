"""The cache never serves stale code, and no state of the disk makes it raise."""

import errno
import importlib
import os
import sys

import pytest

from prtree.jit import sources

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
    """A package whose ``room`` re-exports a callee. Its machine code is cached beside it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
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
    for remembered in (sources.digest_sources, sources._imports, sources._source, sources._path):
        remembered.cache_clear()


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


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "garbage": lambda content: b"garbage" * 99,
    "zeros inside": lambda content: content[:200] + bytes(64) + content[264:],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_costs_one_compile(damage, suffix, package):
    assert not is_cached()
    (path,) = package.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not is_cached()
    assert is_cached()


def test_the_code_of_another_signature_is_never_run(package):
    function = new_function()
    assert (function(1), function(0.5)) == (2, 1.5)
    for_integers, for_floats = sorted(package.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert new_function()(0.5) == 1.5


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_no_file_costs_a_compile_each_time(code, package, monkeypatch):
    def refuse(*paths):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "replace", refuse)
    assert not is_cached()
    assert not is_cached()


def test_an_index_that_can_be_neither_read_nor_replaced_costs_a_compile(package):
    assert not is_cached()
    (index,) = package.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert not is_cached()
