"""Importing any module of ours changes nothing outside our packages."""

import ast
import importlib
import importlib.util
import json
import logging
import os
import random
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import pytest

PACKAGES = ("prtree", "softforest", "softforest_export", "softforest_cli")


def our_modules():
    for package in PACKAGES:
        root = Path(importlib.util.find_spec(package).origin).parent
        for path in sorted(root.rglob("*.py")):
            parts = path.relative_to(root.parent).with_suffix("").parts
            if parts[-1] != "__main__" and (
                "skl2onnx" not in parts or importlib.util.find_spec("skl2onnx")
            ):
                yield ".".join(parts).removesuffix(".__init__"), path


def import_what_it_imports(path):
    """Let other libraries do to the process whatever their own import does."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            origin = getattr(node, "module", None) or node.names[0].name
            if origin.partition(".")[0] not in PACKAGES:
                with suppress(ImportError):
                    exec(ast.unparse(node), {})


def definitions():
    """Yield the functions of every other module and of its classes, which a patch replaces."""
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in (*PACKAGES, "__main__") or not isinstance(module, ModuleType):
            continue
        for key, value in list(vars(module).items()):
            if callable(value):
                yield f"{name}.{key}", value
            if issubclass(type(value), type) and vars(value).get("__module__") == name:
                members = vars(value).items()
                yield from ((f"{name}.{key}.{k}", v) for k, v in members if callable(v))


def settings():
    import dask
    import matplotlib
    import numba.core.event
    import numpy as np
    import pandas as pd
    import sklearn
    import threadpoolctl

    loggers = {"": logging.root, **logging.root.manager.loggerDict}
    return {
        "environment": dict(os.environ),
        "path": sys.path,
        # prtree.moved's finder answers only for our own packages, as test_carried_code.py checks.
        "finders": [each for each in sys.meta_path if type(each).__module__ != "prtree.moved"],
        "warnings": warnings.filters,
        "logging": {
            name: (logger.level, logger.handlers, logger.filters, logger.propagate)
            for name, logger in loggers.items()
            if isinstance(logger, logging.Logger) and name.partition(".")[0] not in PACKAGES
        },
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "threads": (threading.enumerate(), threadpoolctl.threadpool_info()),
        "random": (random.getstate(), np.random.get_state()),  # noqa: NPY002
        "numpy": (np.geterr(), np.get_printoptions()),
        "pandas": pd.describe_option("", _print_desc=False),
        "scikit-learn": sklearn.get_config(),
        "dask": dask.config.config,
        "matplotlib": (matplotlib.rcParams, list(matplotlib.colormaps)),
        "numba": {key: value for key, value in vars(numba.config).items() if key.isupper()},
        "numba's listeners": {k: v for k, v in numba.core.event._registered.items() if v},
    }


def changes():
    modules = dict(our_modules())
    for path in modules.values():
        import_what_it_imports(path)
    before = {name: repr(value) for name, value in settings().items()}
    defined = dict(definitions())
    for name in modules:
        importlib.import_module(name)
    changed = [name for name, value in settings().items() if repr(value) != before[name]]
    patched = [name for name, value in definitions() if defined.get(name, value) is not value]
    return changed + patched


@pytest.mark.slow
def test_importing_every_module_changes_nothing_else():
    run = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    assert json.loads(run.stdout) == []


if __name__ == "__main__":
    print(json.dumps(changes()))
