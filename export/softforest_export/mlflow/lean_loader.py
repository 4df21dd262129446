"""Serving a lean model with ONNX Runtime."""

from pathlib import Path

from prtree.jit.threads import count_threads
from softforest_export.mlflow.entry import LEAN_FILE
from softforest_export.mlflow.serving import ServedModel
from softforest_export.onnx_table import OnnxModel
from softforest_export.onnx_table.model import METADATA_PREFIX


def _load_pyfunc(path: str) -> ServedModel:
    # Left alone, ONNX Runtime takes every core of the host, whatever the limits on this process.
    graph = OnnxModel(Path(path, LEAN_FILE), n_threads=count_threads(-1))
    offset_width = int(graph.metadata[METADATA_PREFIX + "offset_width"])
    return ServedModel(graph, graph.reader, graph.answers, offset_width)
