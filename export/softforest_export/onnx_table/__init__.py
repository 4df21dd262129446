"""Running an exported graph on a table, from the graph's metadata alone.

Lean MLflow models carry a copy, so it imports only NumPy, ONNX Runtime, ``prtree.answers`` and
``prtree.table.reading``, which they carry too.
"""

from .model import METADATA_PREFIX, OnnxModel

__all__ = ["METADATA_PREFIX", "OnnxModel"]
