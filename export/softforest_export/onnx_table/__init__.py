"""Running an exported graph on a table, from the graph's metadata alone.

This package imports only NumPy and ONNX Runtime, and itself by relative names, because lean MLflow
models carry a copy. It repeats the rules of ``prtree.table``, and a test holds the two together.
"""

from .model import METADATA_PREFIX, OnnxModel

__all__ = ["METADATA_PREFIX", "OnnxModel"]
