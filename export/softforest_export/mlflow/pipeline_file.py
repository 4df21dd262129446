"""Pickling a Pipeline, finding its dependencies, and loading it with or without ``trust_code``."""

import io
import pickle
import sys
from collections.abc import Collection
from importlib.metadata import distribution, packages_distributions
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from sklearn.base import BaseEstimator

from softforest_export.mlflow.entry import PACKAGES

#: Empty where softforest is installed, and the carried package's name and a dot inside a model.
_PREFIX = __name__.partition("softforest_export.")[0]

#: A Pipeline made of these modules' classes holds only data.
_DATA_MODULES = (
    *PACKAGES,
    *("sklearn", "scipy.sparse", "scipy.interpolate", "numpy.random", "numpy.dtypes", "numpy.ma"),
    *("pandas.core.indexes", "pandas.core.dtypes", "pandas.arrays", "pandas._libs.tslibs"),
    *("datetime", "decimal", "collections"),
)
#: Where pickles find NumPy's scalar types, and NumPy's and SciPy's ufuncs.
_NUMERIC_MODULES = (
    *("numpy", "numpy._core._multiarray_umath"),
    *("scipy.special._ufuncs", "scipy.special._special_ufuncs"),
)
#: The plain types, and the helpers that these libraries' own pickles call. Many are private.
_DATA_NAMES = {
    "builtins": "bool bytearray complex dict float frozenset int list object range set slice str",
    "numpy": "dtype ndarray _frombuffer _reconstruct _mareconstruct scalar __randomstate_ctor "
    "__bit_generator_ctor __generator_ctor __pyx_unpickle_SeedSequence",
    "pandas": "Index RangeIndex StringDtype CategoricalDtype NA _new_Index",
    "scipy": "asarray",
    "pyarrow": "_restore_array py_buffer type_for_alias",
    "sklearn": "newObj chi2 f_classif f_regression mutual_info_classif mutual_info_regression",
}


def pickle_pipeline(pipeline: Any, shipped: Collection[str]) -> tuple[bytes, list[Any], set[str]]:
    """Return a Pipeline's pickle, its estimators at any depth, and the distributions they need.

    Code that is neither installed nor ``shipped`` is pickled by value.
    """
    providers = packages_distributions()
    elsewhere = {*PACKAGES, *shipped, *sys.stdlib_module_names, "__main__"}
    registered = set(cloudpickle.list_registry_pickle_by_value())
    by_value: set[str] = set()
    try:
        while True:  # The user's own code may refer to more of it.
            buffer = io.BytesIO()
            pickler = _RecordingPickler(buffer)
            pickler.dump(pipeline)
            packages = (pickler.packages & sys.modules.keys()) - elsewhere - registered - by_value
            found = {name: _installed_by(name, providers.get(name, ())) for name in packages}
            if all(found.values()):
                names = {name for names in found.values() for name in names}
                return buffer.getvalue(), [*pickler.estimators.values()], names
            for name in (name for name in found if not found[name]):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                by_value.add(name)
    finally:
        for name in by_value:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])


def read_pipeline(path: Path, trust_code: bool) -> Any:
    """Unpickle a Pipeline, with the estimators of the softforest that this module is part of."""
    with path.open("rb") as file:
        return (_PipelineUnpickler if trust_code else _DataUnpickler)(file).load()


def _installed_by(package: str, candidates: Collection[str]) -> list[str]:
    """Return the distributions that hold a package's files, which an editable one does not."""
    module = sys.modules[package]
    places = [*getattr(module, "__path__", ()), getattr(module, "__file__", None)]
    parents = {Path(place).resolve().parent for place in places if place}
    return [
        name
        for name in candidates
        if Path(str(distribution(name).locate_file(""))).resolve() in parents
        and distribution(name).read_text("METADATA")  # A source tree's egg-info has none.
    ]


class _RecordingPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.packages: set[str] = set()
        self.estimators: dict[int, Any] = {}

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, BaseEstimator):
            self.estimators[id(item)] = item
        if isinstance(item, ModuleType):
            module = item.__name__
        else:
            named = item if isinstance(item, type | FunctionType) else type(item)
            module = named.__module__ or ""
        self.packages.add(module.partition(".")[0])
        return super().reducer_override(item)


class _PipelineUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_ours = module.partition(".")[0] in PACKAGES
        return super().find_class(_PREFIX + module if is_ours else module, name)


class _DataUnpickler(_PipelineUnpickler):
    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if name in _DATA_NAMES.get(package, "").split() and "__main__" not in module:
            return super().find_class(module, name)
        if (module in _NUMERIC_MODULES or _holds_data(module)) and "." not in name:
            found = super().find_class(module, name)
            if isinstance(found, np.ufunc) or (
                isinstance(found, type)
                and (issubclass(found, np.generic) or _holds_data(found.__module__))
            ):
                return found
        what = "code of its own" if package == "cloudpickle" else f"{module}.{name}"
        raise ValueError(
            f"This Pipeline holds {what}, and loading it could run any code. If you trust the "
            "model, pass trust_code=True to load_model."
        )


def _holds_data(module: str) -> bool:
    is_inside = f"{module}.".startswith(tuple(f"{name}." for name in _DATA_MODULES))
    return is_inside and not {"externals", "tests", "_testing", "__main__"} & {*module.split(".")}
