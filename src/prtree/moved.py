"""What the pickles and MLflow models of earlier releases need in order to load."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from prtree.base.splitters import MissingnessKFold
from prtree.features.gaps.patterns import GapPatterns
from prtree.growers.paper.regions import Region
from prtree.model.links import Link
from prtree.table.column import Column
from prtree.table.schema import Schema
from prtree.trees.routing import Routing


def _column(*fields: Any) -> Column:
    """Rebuild a column whose last field was its category table, which ``Model`` then takes."""
    *described, table = fields
    column = Column(*described)
    vars(column)["table"] = table if column.is_categorical else None
    return column


_MOVED: dict[str, dict[str, Any]] = {
    "prtree.columns": {},
    "prtree.columns.column": {"Column": _column},
    "prtree.columns.schema": {"Schema": Schema},
    "prtree.features.gaps.accidents": {"GapPatterns": GapPatterns},
    "prtree.links": {"Link": Link},
    "prtree.paper": {},
    "prtree.paper.regions": {"Region": Region},
    "prtree.paper.splitters": {"MissingnessKFold": MissingnessKFold},
    "prtree.routing": {"Routing": Routing},
}

for _name, _contents in _MOVED.items():
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name]).update(_contents, __path__=[])


class _SameRelease:
    """Finds this project's other packages where they were when the core was imported.

    An MLflow model of release 0.1 puts its own copies first on ``sys.path``, and they cannot run on
    another release's core.
    """

    def __init__(self) -> None:
        self._path = list(sys.path)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in ("softforest", "softforest_export"):
            return None
        spec = PathFinder.find_spec(name, self._path)
        return spec if spec and spec.has_location else None


sys.meta_path.insert(0, _SameRelease())
