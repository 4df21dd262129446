"""Writing ONNX nodes without naming each value."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper, numpy_helper

#: Every node that we write means the same from these versions on.
OPSETS = {"": 13, "ai.onnx.ml": 2}
IR_VERSION = 7
#: The shape of a value with two axes of any length.
MATRIX = (None, None)


def tensor_type(dtype: DTypeLike) -> int:
    """Return ONNX's code for a NumPy type. Strings are ``object``."""
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


class Graph:
    """Nodes and their constants. A value is its name; a NumPy operand becomes a constant."""

    def __init__(self, prefix: str, numbers: Iterator[int] | None = None) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._prefix = prefix
        self._numbers = numbers or itertools.count()

    def subgraph(self) -> "Graph":
        """Start the body of an ``If``, a ``Loop`` or a ``Scan``. It can read our values."""
        return Graph(self._prefix, self._numbers)

    def input(self, dtype: DTypeLike, shape: Any = None, name: str | None = None) -> str:
        """Declare the next input."""
        name = name or self._name("input")
        self._inputs.append(helper.make_tensor_value_info(name, tensor_type(dtype), shape))
        return name

    def constant(self, values: Any) -> str:
        """Store an array, in its own type."""
        self.constants.append(numpy_helper.from_array(np.asarray(values), self._name("constant")))
        return self.constants[-1].name

    def op(self, kind: str, *operands: Any, **attributes: Any) -> str:
        """Add a node that has one result."""
        return self.ops(kind, 1, *operands, **attributes)[0]

    def ops(self, kind: str, n_results: int, *operands: Any, **attributes: Any) -> list[str]:
        """Add a node that has several results."""
        inputs = [item if isinstance(item, str) else self.constant(item) for item in operands]
        results = [self._name(kind) for _ in range(n_results)]
        self.nodes.append(helper.make_node(kind, inputs, results, self._name("node"), **attributes))
        return results

    def cast(self, value: str, dtype: DTypeLike) -> str:
        """Convert a value to a type."""
        return self.op("Cast", value, to=tensor_type(dtype))

    def convert(self, value: str, source: DTypeLike, target: DTypeLike) -> str:
        """Convert a value of a known type, with no node if it has the right one."""
        return value if np.dtype(source) == np.dtype(target) else self.cast(value, target)

    def rename(self, value: str, name: str) -> None:
        """Give a node's result a public name."""
        for node in self.nodes:
            for names in (node.input, node.output):
                names[:] = [name if item == value else item for item in names]

    def finish(self, outputs: Sequence[tuple[str, DTypeLike, Any]]) -> onnx.GraphProto:
        """Close the graph. Each output is a value, its type and its shape."""
        declared = [
            helper.make_tensor_value_info(name, tensor_type(dtype), shape)
            for name, dtype, shape in outputs
        ]
        name = self._name("graph")
        return helper.make_graph(self.nodes, name, self._inputs, declared, self.constants)

    def _name(self, hint: str) -> str:
        return f"{self._prefix}{hint}{next(self._numbers)}"
