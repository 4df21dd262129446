"""What ``mlflow.pyfunc.load_model`` imports to serve a lean model with ONNX Runtime.

It runs in a copy of a few of this package's files under another name, so its imports are relative.
"""

from pathlib import Path
from types import SimpleNamespace

from ..onnx_table import OnnxModel
from .serving import ServedModel
from .tables import convert_before_enforcement

GRAPH_FILE = "lean.onnx"


def _load_pyfunc(path: str) -> ServedModel:
    convert_before_enforcement(__name__)
    graph = OnnxModel(Path(path, GRAPH_FILE))
    predictor = SimpleNamespace(predict=graph.predict) if graph.classes is None else graph
    return ServedModel(predictor, dict(graph.columns), graph.named)
