"""What a logged model needs in order to run elsewhere: requirements, and this project's code."""

import re
import shutil
from importlib.metadata import version
from pathlib import Path

import prtree
import softforest
from softforest_export.model_file.estimators import ESTIMATORS
from softforest_export.model_file.placeholder import UnsavedCode

#: For ``mlflow.sklearn.log_model(pipeline, skops_trusted_types=...)`` and ``skops.io.load``.
SKOPS_TRUSTED_TYPES = [
    *(f"{kind.__module__}.{kind.__name__}" for kind in (*ESTIMATORS.values(), UnsavedCode)),
    "numpy.dtype",  # Many of scikit-learn's transformers hold one.
]

#: Named by release, so that lean models of two releases can share a process.
LEAN_PACKAGE = "softforest_lean_" + re.sub(r"\W", "_", prtree.__version__)

_EXPORT = Path(__file__).parent.parent
_LEAN_FILES = ("mlflow/lean_loader.py", "mlflow/serving.py", "mlflow/tables.py")
_SERVING = ("mlflow", "numpy", "pandas")
_CORE = ("joblib", "narwhals", "numba", "scikit-learn", "scipy", "tqdm")


def get_default_pip_requirements(lean: bool = False) -> list[str]:
    """Return a logged model's requirements, pinned to the versions installed here.

    softforest is not among them: it is not on PyPI, so its code travels with the model.

    Parameters
    ----------
    lean : bool
        Whether the model is served by ONNX Runtime.

    Returns
    -------
    list of str
    """
    names = (*_SERVING, *(("onnxruntime",) if lean else _CORE))
    return [f"{name}=={version(name).partition('+')[0]}" for name in names]


def get_code_paths() -> list[str]:
    """Return the folders to pass as ``code_paths`` when another flavor holds our estimator.

    Returns
    -------
    list of str
    """
    return [*prtree.__path__, *softforest.__path__, str(_EXPORT)]


def copy_lean_code(folder: Path) -> str:
    """Make the package that serves a lean model inside ``folder``, and return its path."""
    package = folder / LEAN_PACKAGE
    caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(_EXPORT / "onnx_table", package / "onnx_table", ignore=caches)
    (package / "__init__.py").touch()
    for name in _LEAN_FILES:
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).with_name("__init__.py").touch()
        shutil.copyfile(_EXPORT / name, package / name)
    return str(package)
