"""Reading a table by what training learned of its columns.

This package imports only the standard library, NumPy and itself by relative names, because lean
MLflow models carry a copy.
"""

from .column_reader import UNSEEN, ColumnReader
from .messages import InputWarning
from .notation import Notation
from .source import Source
from .table_reader import MatchedTable, TableReader

__all__ = [
    "UNSEEN",
    "ColumnReader",
    "InputWarning",
    "MatchedTable",
    "Notation",
    "Source",
    "TableReader",
]
