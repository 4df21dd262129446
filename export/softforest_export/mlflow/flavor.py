"""One MLflow model with three flavors: ours, ``python_function``, and ``onnx`` or ``sklearn``."""

import os
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import mlflow
import numpy as np
from mlflow.exceptions import MlflowException
from mlflow.models import Model, ModelSignature
from mlflow.models.model import ModelInfo
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

import softforest_export
from prtree.answers import LABELS
from prtree.base.estimator import ModelEstimator
from prtree.model.offsets import USE_A_COLUMN
from prtree.table.reading.messages import collecting_warnings
from prtree.version import __version__
from softforest import SoftBoostImputer
from softforest.estimators.intervals import read_quantiles
from softforest_export.mlflow import environment
from softforest_export.mlflow.carried_code import write_package
from softforest_export.mlflow.entry import (
    DEFAULT_METHOD_FILE,
    LEAN_FILE,
    MODEL_FILE,
    PIPELINE_COLUMNS_FILE,
    PIPELINE_FILE,
)
from softforest_export.mlflow.lost_categories import warn_of_lost_categories
from softforest_export.mlflow.pipeline_columns import input_columns, input_kinds
from softforest_export.mlflow.pipeline_file import pickle_pipeline, read_pipeline
from softforest_export.mlflow.signature import kinds_of, merged_signature, signature_of
from softforest_export.model_file import load, save
from softforest_export.model_file.estimators import savable
from softforest_export.one_model import answers_of, as_one_model

FLAVOR_NAME = "softforest"

_ONNX_FILE = "model.onnx"
_MLMODEL_FILE = "MLmodel"
_LEAN_QUANTILES = np.array(
    [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.995]
)
#: By ID, by alias or by version, with no path after it.
_REGISTRY_URI = re.compile(r"models:/([^/]+|[^/@]+/[^/]+)")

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
    pyfunc_predict_fn: str = "predict",
) -> None:
    """Write a fitted estimator to a folder, as an MLflow model.

    Parameters
    ----------
    model : estimator
        Any fitted softforest estimator, or a Pipeline that holds one.
    path : str or path
        A folder that is absent or empty.
    conda_env, code_paths, mlflow_model, input_example, metadata, extra_files
        As in MLflow's own flavors.
    signature : ModelSignature or False, optional
        By default it comes from the training columns, and needs no example. A Pipeline's
        comes from ``input_example``. Its params are merged with ours and with the example's.
    pip_requirements, extra_pip_requirements : list of str, or the path of a file, optional
        In place of ``get_default_pip_requirements()``, or on top of them.
    lean : bool
        Serve through ONNX Runtime, with neither numba nor softforest installed.
    onnx_options : dict, optional
        Arguments of ``to_onnx`` for the ``onnx`` flavor, such as ``{"dtype": np.float64}``.
        Without a ``dtype``, the graph is float32 where the model is safe in it, or else float64.
        A lean model serves its ``quantiles`` beside the usual ones.
    pyfunc_predict_fn : str
        The method that answers a request with no ``predict_method``, such as "predict_proba".
        An imputer's is ``transform``.

    Examples
    --------
    >>> import mlflow
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> save_model(model, "lean-model", lean=True)
    >>> mlflow.pyfunc.load_model("lean-model").predict(X[300:]).shape
    (142,)
    """
    model = _loggable(model, lean, onnx_options, pyfunc_predict_fn)
    if sum(each is not None for each in (conda_env, pip_requirements, extra_pip_requirements)) > 1:
        raise ValueError("Give only one of conda_env, pip_requirements and extra_pip_requirements.")
    described = Model() if mlflow_model is None else mlflow_model
    has_params = isinstance(input_example, tuple) and isinstance(input_example[-1], dict)
    example, params = input_example if has_params else (input_example, {})
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch, "files")
        files.mkdir()
        if pyfunc_predict_fn == "predict":
            pyfunc_predict_fn = answers_of(model).default
        if pyfunc_predict_fn != "predict":
            # Also in a file, since MLflow passes no params to a model with no signature.
            params = params | {"predict_method": pyfunc_predict_fn}
            (files / DEFAULT_METHOD_FILE).write_text(pyfunc_predict_fn, encoding="utf-8")
        if isinstance(model, Pipeline):
            kinds, needed = _write_pipeline(model, files, example, code_paths or ())
        else:
            _write_estimator(model, files, example, lean, onnx_options or {})
            kinds, needed = kinds_of(model.model_), set()
        for uri in map(os.fspath, extra_files or ()):
            mlflow.artifacts.download_artifacts(uri, dst_path=str(files / "extra_files"))
        last = model[-1] if isinstance(model, Pipeline) else model
        # Passed as an argument, it would make MLflow ask for an input example.
        inferred = signature_of(last, kinds, params)
        described.signature = inferred if signature is None else None
        if signature:
            described.signature = merged_signature(signature, last, kinds, params)
        if conda_env is None and pip_requirements is None:
            pip_requirements = _requirements(needed, extra_pip_requirements, lean)
        package = write_package(Path(scratch), lean)
        mlflow.pyfunc.save_model(
            os.fspath(path),
            loader_module=package.name,
            code_paths=[str(package), *map(os.fspath, code_paths or ())],
            conda_env=conda_env,
            mlflow_model=described,
            input_example=input_example,
            pip_requirements=pip_requirements,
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
        Any fitted softforest estimator, or a Pipeline that holds one.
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

    Examples
    --------
    >>> import mlflow
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> mlflow.set_tracking_uri("sqlite:///mlflow.db")
    >>> with mlflow.start_run():
    ...     info = log_model(model, name="model")
    >>> mlflow.pyfunc.load_model(info.model_uri).predict(X[300:]).shape
    (142,)
    """
    # Before the store gets a record of a failed model.
    _loggable(
        model,
        options.get("lean", False),
        options.get("onnx_options"),
        options.get("pyfunc_predict_fn", "predict"),
    )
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


def load_model(
    model_uri: str | os.PathLike[str], dst_path: str | None = None, *, trust_code: bool = False
) -> Any:
    """Return the estimator or Pipeline in an MLflow model, without running stored code.

    Parameters
    ----------
    model_uri : str or path
        A folder, or a URI such as ``models:/ozone@champion``.
    dst_path : str, optional
        An existing folder to download into.
    trust_code : bool
        Also load a Pipeline with steps or functions beyond scikit-learn's and ours, which can run
        any code.

    Returns
    -------
    estimator

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> from softforest_export.mlflow import save_model
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> save_model(model, "diabetes-model")
    >>> load_model("diabetes-model")
    SoftBoostRegressor(n_estimators=20)
    """
    uri = os.fspath(model_uri)
    fetch = _fetcher(uri, dst_path)
    flavors = Model.load(str(fetch(_MLMODEL_FILE))).flavors
    if FLAVOR_NAME not in flavors:
        raise MlflowException.invalid_parameter_value(
            f"{uri} has no {FLAVOR_NAME} flavor, only {sorted(flavors)}. Load it with one of those."
        )
    if flavors[FLAVOR_NAME]["data"] == PIPELINE_FILE:
        return read_pipeline(fetch(PIPELINE_FILE), trust_code)
    return load(fetch(MODEL_FILE))


def _fetcher(uri: str, dst_path: str | None) -> Callable[[str], Path]:
    """Return a function from the name of one of a model's files to its local path."""
    if dst_path is None and _REGISTRY_URI.fullmatch(uri):
        # Not the whole folder: each of its hundreds of files could wait on a failing server.
        repository = get_artifact_repository(uri)
        return lambda name: Path(repository.download_artifacts(name))
    return Path(mlflow.artifacts.download_artifacts(uri, dst_path=dst_path)).joinpath


def _loggable(model: Any, lean: bool, onnx_options: Any, default_method: str) -> Any:
    model = as_one_model(model)
    offered = [each.name for each in answers_of(model) if not (lean and each.needs == "trees")]
    if default_method not in ("predict", *offered):
        kind = "lean model" if lean else "model"
        raise ValueError(f"pyfunc_predict_fn is {default_method!r}, but this {kind} has {offered}.")
    if isinstance(model, SoftBoostImputer) and (lean or onnx_options):
        raise ValueError("A SoftBoostImputer has no ONNX graph. Leave out lean and onnx_options.")
    if not isinstance(model, Pipeline):
        return savable(model)
    check_is_fitted(model)
    if "predict" not in offered:
        raise TypeError("This Pipeline has no predict to serve. End it with an estimator.")
    if isinstance(model[-1], ModelEstimator) and model[-1].model_.needs_offset:
        raise ValueError(
            f"A request cannot give a Pipeline an offset. To serve it, {USE_A_COLUMN}."
        )
    if lean or onnx_options:
        raise ValueError(
            "A Pipeline is logged without an ONNX graph, so it takes neither lean nor "
            "onnx_options. Leave them out, or convert it with softforest_export.skl2onnx."
        )
    return model


def _requirements(needed: set[str], extra: Requirements, lean: bool) -> list[str]:
    """List them all: MLflow's inference would name softforest, which is not ours on PyPI."""
    extra = [f"-r {extra}"] if isinstance(extra, str | os.PathLike) else extra or []
    ours = environment.get_default_pip_requirements(lean)
    return list(dict.fromkeys([*ours, *environment.pinned(needed), *extra]))


def _write_pipeline(
    pipeline: Pipeline, folder: Path, example: Any, code_paths: Sequence[str]
) -> tuple[dict[str, str], set[str]]:
    """Return the kinds of its columns, and the distributions that its steps need."""
    shipped = {Path(path).stem for path in code_paths}
    pickled, estimators, needed = pickle_pipeline(pipeline, shipped)
    columns = input_columns(pipeline, estimators, example)
    pickled_columns, _, needed_by_columns = pickle_pipeline(columns, shipped)
    (folder / PIPELINE_FILE).write_bytes(pickled)
    (folder / PIPELINE_COLUMNS_FILE).write_bytes(pickled_columns)
    warn_of_lost_categories(estimators)
    return input_kinds(pipeline, columns), needed | needed_by_columns


def _write_estimator(model: Any, folder: Path, example: Any, lean: bool, onnx_options: Any) -> None:
    save(model, folder / MODEL_FILE)
    warn_of_lost_categories([model])
    if isinstance(model, SoftBoostImputer):
        return
    if lean:
        # In float64, a lean model gives the model's numbers whatever the columns' scales.
        graph = softforest_export.to_onnx(
            model,
            dtype=np.float64,
            quantiles=_lean_quantiles(model, onnx_options),
            times=onnx_options.get("times"),
        )
        (folder / LEAN_FILE).write_bytes(graph.SerializeToString())
    try:
        graph = _flavor_graph(model, example, onnx_options)
    except (ImportError, ValueError) as error:
        if onnx_options:
            raise
        warnings.warn(f"The model is saved without the onnx flavor. {error}", stacklevel=3)
    else:
        (folder / _ONNX_FILE).write_bytes(graph.SerializeToString())


def _flavor_graph(model: Any, example: Any, onnx_options: dict[str, Any]) -> Any:
    if "dtype" in onnx_options:
        return softforest_export.to_onnx(model, **onnx_options)
    from softforest_export.onnx.export import checked_graph  # onnx is optional here.

    cells = None
    with suppress(TypeError, ValueError), collecting_warnings():  # The probes need no example.
        cells = model.model_.schema.cells(example)
    return checked_graph(model, cells, **onnx_options)[0]


def _lean_quantiles(model: Any, onnx_options: dict[str, Any]) -> list[float] | None:
    """Return the user's levels, and those of the usual ones that its held-out rows can give."""
    given = onnx_options.get("quantiles")
    asked: Any = [] if given is None else read_quantiles(given)
    if (intervals := model.model_.intervals) is None:
        return list(asked) or None
    is_finite = np.isfinite(intervals.scores_at(_LEAN_QUANTILES)).all(axis=0)
    return np.union1d(asked, _LEAN_QUANTILES[is_finite]).tolist() or None


def _add_flavors(described: Model, model: Any, folder: Path, lean: bool) -> None:
    labels = {"classes": list(map(str, model.classes_))} if LABELS in answers_of(model) else {}
    described.add_flavor(
        FLAVOR_NAME,
        softforest_version=__version__,
        estimator=type(model).__name__,
        data=PIPELINE_FILE if isinstance(model, Pipeline) else MODEL_FILE,
        lean=bool(lean),
        **labels,
    )
    if isinstance(model, Pipeline):
        described.add_flavor(
            "sklearn",
            pickled_model=PIPELINE_FILE,
            sklearn_version=version("scikit-learn"),
            serialization_format="cloudpickle",
            code=None,
        )
    if (folder / _ONNX_FILE).exists():
        providers = ["CPUExecutionProvider"]
        described.add_flavor(
            "onnx", onnx_version=version("onnx"), data=_ONNX_FILE, providers=providers, code=None
        )
    sizes = (item.stat().st_size for item in folder.rglob("*") if item.is_file())
    described.model_size_bytes = sum(sizes)
    described.save(str(folder / _MLMODEL_FILE))
