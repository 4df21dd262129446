"""One MLflow model with three flavors: ours, ``python_function`` and ``onnx``."""

import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import mlflow
import numpy as np
from mlflow.exceptions import MlflowException
from mlflow.models import Model, ModelSignature
from mlflow.models.model import ModelInfo

import softforest_export
from prtree.version import __version__
from softforest_export.mlflow import environment, loader
from softforest_export.mlflow.signature import infer_signature
from softforest_export.model_file import load, save
from softforest_export.model_file.estimators import check_savable

FLAVOR_NAME = "softforest"

_ONNX_FILE = "model.onnx"
_MLMODEL_FILE = "MLmodel"

Requirements = str | Sequence[str] | None


def save_model(
    model: Any,
    path: str | os.PathLike[str],
    conda_env: Any = None,
    code_paths: Sequence[str] | None = None,
    mlflow_model: Model | None = None,
    signature: ModelSignature | Literal[False] | None = None,
    input_example: Any = None,
    pip_requirements: Requirements = None,
    extra_pip_requirements: Requirements = None,
    metadata: dict[str, Any] | None = None,
    extra_files: Sequence[str] | None = None,
    lean: bool = False,
    onnx_options: dict[str, Any] | None = None,
) -> None:
    """Write a fitted estimator to a folder, as an MLflow model.

    Parameters
    ----------
    model : estimator
        A fitted soft forest, soft booster or ``PRTreeRegressor``.
    path : str or path
        A folder that is absent or empty.
    conda_env, code_paths, mlflow_model, input_example, metadata, extra_files
        As in MLflow's own flavors.
    signature : ModelSignature or False, optional
        By default it comes from the training columns, and needs no example.
    pip_requirements, extra_pip_requirements : list of str, or the path of a file, optional
        In place of ``get_default_pip_requirements()``, or on top of them.
    lean : bool
        Serve through ONNX Runtime, with neither numba nor softforest installed.
    onnx_options : dict, optional
        Arguments of ``to_onnx`` for the ``onnx`` flavor, such as ``{"dtype": np.float64}``.
    """
    check_savable(model)
    described = Model() if mlflow_model is None else mlflow_model
    # Passed as an argument, it would make MLflow ask for an input example.
    described.signature = _signature(model, signature)
    requirements = _requirements(conda_env, pip_requirements, extra_pip_requirements, lean)
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch, "files")
        _write_files(model, files, lean, onnx_options, extra_files or ())
        if lean:
            code = [environment.copy_lean_code(Path(scratch))]
            loader_module = f"{environment.LEAN_PACKAGE}.mlflow.lean_loader"
        else:
            code, loader_module = environment.get_code_paths(), loader.__name__
        mlflow.pyfunc.save_model(
            os.fspath(path),
            loader_module=loader_module,
            code_paths=[*code, *map(os.fspath, code_paths or ())],
            conda_env=conda_env,
            mlflow_model=described,
            input_example=input_example,
            pip_requirements=requirements,
            metadata=metadata,
        )
        for item in files.iterdir():
            shutil.move(item, path)
    _add_flavors(described, model, Path(path), lean)


def log_model(
    model: Any,
    artifact_path: str | None = None,
    conda_env: Any = None,
    code_paths: Sequence[str] | None = None,
    registered_model_name: str | None = None,
    *,
    name: str | None = None,
    **options: Any,
) -> ModelInfo:
    """Log a fitted estimator to the tracking store, under the active run if there is one.

    Parameters
    ----------
    model : estimator
        A fitted soft forest, soft booster or ``PRTreeRegressor``.
    artifact_path : str, optional
        MLflow's older spelling of ``name``.
    conda_env, code_paths
        As in ``save_model``.
    registered_model_name : str, optional
        Also register the model, as a new version under this name.
    name : str, optional
    **options
        The other arguments of ``save_model``, and those of every flavor's ``log_model``:
        ``await_registration_for``, ``params``, ``tags``, ``model_type``, ``step``, ``model_id``.

    Returns
    -------
    mlflow.models.model.ModelInfo
    """
    check_savable(model)  # Before the store gets a record of a failed model.
    return Model.log(
        artifact_path=artifact_path,
        flavor=sys.modules[__name__],
        flavor_name=FLAVOR_NAME,
        registered_model_name=registered_model_name,
        name=name,
        model=model,
        conda_env=conda_env,
        code_paths=code_paths,
        **options,
    )


def load_model(model_uri: str | os.PathLike[str], dst_path: str | None = None) -> Any:
    """Return the estimator in an MLflow model. None of the code stored with it is run.

    Parameters
    ----------
    model_uri : str or path
        A folder, or a URI such as ``models:/ozone@champion``.
    dst_path : str, optional
        An existing folder to download into.

    Returns
    -------
    estimator
    """
    uri = os.fspath(model_uri)
    folder = Path(mlflow.artifacts.download_artifacts(uri, dst_path=dst_path))
    flavors = Model.load(str(folder / _MLMODEL_FILE)).flavors
    if FLAVOR_NAME not in flavors:
        raise MlflowException.invalid_parameter_value(
            f"{uri} has no {FLAVOR_NAME} flavor, only {sorted(flavors)}. Load it with one of those."
        )
    return load(folder / loader.MODEL_FILE)


def _requirements(
    conda_env: Any, given: Requirements, extra: Requirements, lean: bool
) -> Requirements:
    if sum(choice is not None for choice in (conda_env, given, extra)) > 1:
        raise ValueError("Give only one of conda_env, pip_requirements and extra_pip_requirements.")
    if conda_env is not None or given is not None:
        return given
    # Left to MLflow, they would be inferred, and might name softforest, which PyPI does not have.
    extra = [f"-r {extra}"] if isinstance(extra, str | os.PathLike) else extra or []
    return [*environment.get_default_pip_requirements(lean), *extra]


def _signature(model: Any, given: ModelSignature | Literal[False] | None) -> Any:
    if given is False:
        return None
    inferred = infer_signature(model)
    if given is None:
        return inferred
    # Without declared params, MLflow would drop a request for probabilities and return labels.
    return ModelSignature(given.inputs, given.outputs, given.params or inferred.params)


def _write_files(
    model: Any, folder: Path, lean: bool, onnx_options: Any, extra_files: Sequence[str]
) -> None:
    folder.mkdir()
    save(model, folder / loader.MODEL_FILE)
    for uri in extra_files:
        mlflow.artifacts.download_artifacts(os.fspath(uri), dst_path=str(folder / "extra_files"))
    if lean:
        from softforest_export.mlflow.lean_loader import GRAPH_FILE  # It needs onnxruntime.

        # In float64, a lean model gives predict's numbers whatever the columns' scales.
        graph = softforest_export.to_onnx(model, dtype=np.float64)
        (folder / GRAPH_FILE).write_bytes(graph.SerializeToString())
    try:
        graph = softforest_export.to_onnx(model, **(onnx_options or {}))
    except ValueError as error:
        if onnx_options:
            raise
        warnings.warn(f"The model is saved without the onnx flavor. {error}", stacklevel=3)
    else:
        (folder / _ONNX_FILE).write_bytes(graph.SerializeToString())


def _add_flavors(described: Model, model: Any, folder: Path, lean: bool) -> None:
    labels = {"classes": list(map(str, model.classes_))} if hasattr(model, "classes_") else {}
    described.add_flavor(
        FLAVOR_NAME,
        softforest_version=__version__,
        estimator=type(model).__name__,
        data=loader.MODEL_FILE,
        lean=bool(lean),
        **labels,
    )
    if (folder / _ONNX_FILE).exists():
        providers = ["CPUExecutionProvider"]
        described.add_flavor(
            "onnx", onnx_version=version("onnx"), data=_ONNX_FILE, providers=providers, code=None
        )
    sizes = (item.stat().st_size for item in folder.rglob("*") if item.is_file())
    described.model_size_bytes = sum(sizes)
    described.save(str(folder / _MLMODEL_FILE))
