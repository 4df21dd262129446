"""What a logged model needs in order to run elsewhere."""

from collections.abc import Iterable
from importlib.metadata import PackageNotFoundError, version

import prtree
import softforest
import softforest_export
from softforest.moved import MOVED_MODULES
from softforest_export.model_file.estimators import SAVABLE
from softforest_export.model_file.placeholder import UnsavedCode

#: For ``mlflow.sklearn.log_model(pipeline, skops_trusted_types=...)`` and ``skops.io.load``.
SKOPS_TRUSTED_TYPES = [
    *(f"{kind.__module__}.{kind.__name__}" for kind in (*SAVABLE.values(), UnsavedCode)),
    *(
        f"softforest.{former}.{name}"
        for former, module in MOVED_MODULES.items()
        for name, kind in SAVABLE.items()
        if kind.__module__ == module.__name__
    ),
    "numpy.dtype",  # Many of scikit-learn's transformers hold one.
]

_SERVING = ("cloudpickle", "joblib", "numpy", "pandas", "threadpoolctl")
_CORE = ("llvmlite", "narwhals", "numba", "scikit-learn", "scipy", "tqdm")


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

    Examples
    --------
    >>> any(each.startswith("numba") for each in get_default_pip_requirements(lean=True))
    False
    """
    try:
        mlflow = pinned(["mlflow"])
    except PackageNotFoundError:
        mlflow = pinned(["mlflow-skinny"])
    return [*mlflow, *pinned([*_SERVING, *(("onnxruntime",) if lean else _CORE)])]


def pinned(names: Iterable[str]) -> list[str]:
    """Return a requirement for the installed version of each distribution."""
    return [f"{name}=={version(name).partition('+')[0]}" for name in sorted(names)]


def get_code_paths() -> list[str]:
    """Return the folders to pass as ``code_paths`` when another flavor holds our estimator.

    MLflow puts them ahead of any installed softforest when it loads that model.

    Returns
    -------
    list of str

    Examples
    --------
    >>> from pathlib import Path
    >>> "prtree" in [Path(path).name for path in get_code_paths()]
    True
    """
    return [*prtree.__path__, *softforest.__path__, *softforest_export.__path__]
