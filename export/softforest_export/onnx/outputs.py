"""From the trees' sum to predictions, probabilities and labels."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Labels
from prtree.model.links import Link
from prtree.model.tasks import Classification, Regression, Survival, Task
from softforest_export.onnx.cdf import add_asinh
from softforest_export.onnx.graph import Graph

OutputTypes = dict[str, tuple[np.dtype, list[int]]]
_MAX_LOG = 700.0


def add_link(graph: Graph, link: Link, raw: str, n_outputs: int) -> str:
    """Apply a link to float64 (rows, outputs), as ``Link.__call__`` does."""
    if link.name == "identity":
        return raw
    if link.name == "exp":
        return graph.op("Exp", raw)
    if link.name == "logistic":  # The runtime's Sigmoid is an approximation.
        return graph.op("Div", 1.0, graph.op("Add", 1.0, graph.op("Exp", graph.op("Neg", raw))))
    if link.name == "risk":
        logs = graph.op(
            "Add",
            graph.op("Slice", raw, [0], [len(link.intercepts)], [1]),
            np.array(link.intercepts),
        )
        logs = graph.op("Clip", logs, -_MAX_LOG, _MAX_LOG)
        return graph.op("Log", graph.op("ReduceSum", graph.op("Exp", logs), [1]))
    if link.name == "softmax":
        if n_outputs == 1:
            raw = graph.op("Mul", raw, [0.0, 1.0])
    elif link.name == "floored":
        if n_outputs == 1:
            raw = graph.op("Concat", graph.op("Sub", 1.0, raw), raw, axis=1)
        stretched = add_asinh(graph, graph.op("Div", raw, 2.0 * link.floor))
        raw = graph.op("Mul", stretched, float(link.power))
        raw = graph.op("Add", raw, np.array(link.intercepts)) if link.intercepts else raw
    else:
        raise ValueError(f"The link {link.name!r} has no ONNX form.")
    return graph.op("Softmax", raw, axis=1)


def label_values(classes: Labels) -> np.ndarray:
    """Return the classes as booleans, int64 or float64 where that is exact, otherwise as text."""
    labels = list(classes)
    if classes.dtype.kind not in "mM":
        if all(isinstance(label, bool | np.bool_) for label in labels):
            return np.array(labels, bool)
        if all(isinstance(label, Integral) for label in labels):
            if all(-(2**63) <= int(label) < 2**63 for label in labels):
                return np.array(labels, np.int64)
        elif all(isinstance(label, Real) for label in labels):
            return np.array(labels, np.float64)
    words = [item.decode("latin-1") if isinstance(item, bytes) else str(item) for item in labels]
    return np.array(words, object)


class _OfRegression(NamedTuple):
    """A task's counterpart in a graph. Each kind has these three methods."""

    task: Regression

    def types(self, dtype: np.dtype) -> OutputTypes:
        """Return each output's type, and the shape of one of its rows."""
        return {"variable": (dtype, [self.task.n_targets])}

    def add(self, graph: Graph, prediction: str, dtype: np.dtype) -> dict[str, str]:
        """Return each output's value, given the link's in float64 (rows, targets or classes)."""
        return {"variable": graph.convert(prediction, np.float64, dtype)}

    def metadata(self) -> dict[str, object]:
        """Return what a client needs in order to read the outputs."""
        return {}


class _OfSurvival(NamedTuple):
    task: Survival

    def types(self, dtype: np.dtype) -> OutputTypes:
        return {"risk": (dtype, [])}

    def add(self, graph: Graph, prediction: str, dtype: np.dtype) -> dict[str, str]:
        return {"risk": graph.convert(graph.op("Squeeze", prediction, [1]), np.float64, dtype)}

    def metadata(self) -> dict[str, object]:
        return {"n_causes": self.task.n_causes}


class _OfClassification(NamedTuple):
    task: Classification

    def types(self, dtype: np.dtype) -> OutputTypes:
        labels = label_values(self.task.classes)
        return {"label": (labels.dtype, []), "probabilities": (dtype, [len(labels)])}

    def add(self, graph: Graph, prediction: str, dtype: np.dtype) -> dict[str, str]:
        probabilities = graph.convert(prediction, np.float64, dtype)
        if self.task.threshold is None:
            chosen = graph.op("ArgMax", probabilities, axis=1, keepdims=0)
        else:
            # Rounded first, a forest's vote that is just below the threshold would reach it.
            second = graph.op("Gather", prediction, 1, axis=1)
            reached = graph.op("GreaterOrEqual", second, np.array(self.task.threshold))
            chosen = graph.cast(reached, np.int64)
        label = graph.op("Gather", label_values(self.task.classes), chosen)
        return {"label": label, "probabilities": probabilities}

    def metadata(self) -> dict[str, object]:
        return {
            "classes": label_values(self.task.classes).tolist(),
            "class_dtype": self.task.classes.dtype.str,
            "threshold": self.task.threshold,
        }


_Counterpart = _OfRegression | _OfClassification | _OfSurvival
_COUNTERPARTS: dict[str, Callable[..., _Counterpart]] = {
    Regression.kind: _OfRegression,
    Classification.kind: _OfClassification,
    Survival.kind: _OfSurvival,
}


def outputs_of(task: Task) -> _Counterpart:
    """Return a task's counterpart, or refuse a kind that has none."""
    return task.counterpart(_COUNTERPARTS, "ONNX")(task)
