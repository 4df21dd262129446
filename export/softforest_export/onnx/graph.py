"""Writing ONNX nodes without naming each value."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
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
#: Protobuf stops at 2 GiB. The rest is left for nodes and categories.
MAX_BYTES = 2_000_000_000
#: A constant in an outer graph is a little slower to read, so only those this large go there.
_WORTH_SHARING = 1 << 14


def refuse_oversize(n_bytes: int) -> None:
    """Raise if a graph's constants would not fit in one file."""
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"This model needs at least {n_bytes / 1e9:.1f} GB as an ONNX graph, and the format "
            "stops at 2 GB. Fit fewer or smaller trees, or export in float32."
        )


def tensor_type(dtype: DTypeLike) -> int:
    """Return ONNX's code for a NumPy type. Strings are ``object``."""
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _vanishes(operand: object) -> bool:
    if not isinstance(operand, float | np.ndarray) or np.size(operand) != 1:
        return False
    return bool(0 < np.abs(operand).max() < np.finfo(np.float32).tiny)


class Graph:
    """Nodes and their constants. A value is its name; a NumPy operand becomes a constant."""

    def __init__(self, prefix: str, tally: Counter[str] | None = None) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._storage: Graph | None = None  # An outer graph that stores our large constants.
        self._outermost = self
        self._shared: dict[Any, str] = {}
        self._prefix = prefix
        self._tally = Counter() if tally is None else tally  # Shared with subgraphs.

    def subgraph(self) -> "Graph":
        """Start the body of an ``If``, a ``Loop`` or a ``Scan``. It can read our values."""
        body = Graph(self._prefix, self._tally)
        body._outermost = self._outermost
        return body

    def input(self, dtype: DTypeLike, shape: Any = None, name: str | None = None) -> str:
        """Declare the next input."""
        name = name or self._name("input")
        self._inputs.append(helper.make_tensor_value_info(name, tensor_type(dtype), shape))
        return name

    def optional_input(self, default: np.ndarray, shape: Any, name: str) -> None:
        """Declare an input that a caller may leave out."""
        self.input(default.dtype, shape, name)
        self.constants.append(numpy_helper.from_array(default, name))

    def constant(self, values: Any) -> str:
        """Store an array, in its own type."""
        array = np.asarray(values)
        if self._storage and array.nbytes >= _WORTH_SHARING:
            return self._storage._shared_constant(array)
        self._tally["bytes"] += array.nbytes
        refuse_oversize(self._tally["bytes"])
        self.constants.append(numpy_helper.from_array(array, self._name("constant")))
        return self.constants[-1].name

    def outermost_constant(self, values: np.ndarray) -> str:
        """Store an array once for all the subgraphs that need it."""
        return self._outermost._shared_constant(values)

    def op(self, kind: str, *operands: Any, **attributes: Any) -> str:
        """Add a node that has one result."""
        return self.ops(kind, 1, *operands, **attributes)[0]

    def ops(self, kind: str, n_results: int, *operands: Any, **attributes: Any) -> list[str]:
        """Add a node that has several results."""
        # ONNX Runtime drops the addition of a constant that would be 0 in float32, but not a Sum.
        kind = "Sum" if kind == "Add" and any(map(_vanishes, operands)) else kind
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

    def choose(
        self,
        condition: str,
        types: Sequence[DTypeLike],
        add: Callable[["Graph", bool], list[str]],
        share_constants: bool = False,
    ) -> list[str]:
        """Add an ``If`` whose results are matrices. ``add(branch, truth)`` fills each branch."""
        branches = {}
        for name, truth in (("then_branch", True), ("else_branch", False)):
            branch = self.subgraph()
            branch._storage = self if share_constants else None
            results = zip(add(branch, truth), types, strict=True)
            branches[name] = branch.finish([(value, kind, MATRIX) for value, kind in results])
        return self.ops("If", len(types), condition, **branches)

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

    def _shared_constant(self, array: np.ndarray) -> str:
        key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if key not in self._shared:
            self._shared[key] = self.constant(array)
        return self._shared[key]

    def _name(self, hint: str) -> str:
        self._tally["names"] += 1
        return f"{self._prefix}{hint}{self._tally['names']}"
