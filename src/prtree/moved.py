"""The modules that pickles of release 0.1 name, for classes that now live elsewhere."""

import sys
from types import ModuleType
from typing import Any

from prtree.base.splitters import MissingnessKFold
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
    "prtree.links": {"Link": Link},
    "prtree.paper": {},
    "prtree.paper.regions": {"Region": Region},
    "prtree.paper.splitters": {"MissingnessKFold": MissingnessKFold},
    "prtree.routing": {"Routing": Routing},
}

for _name, _contents in _MOVED.items():
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name]).update(_contents, __path__=[])
