"""The axis order of a tensor that holds a value for each row and item, such as a gate."""

from typing import NamedTuple

import numpy as np

from prtree.jit.arrays import Integers
from softforest_export.onnx.graph import Graph


class Layout(NamedTuple):
    """Many rows are ``(items, rows)``, so that ``Gather`` copies long runs.

    One row is ``(1, items)``, where ``GatherElements`` is several times faster.
    """

    one_row: bool

    @property
    def axis(self) -> int:
        """The axis of the items."""
        return int(self.one_row)

    def turn(self, graph: Graph, value: str) -> str:
        """Change (rows, items) to this layout."""
        return value if self.one_row else graph.op("Transpose", value)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Shape (..., items) so that it broadcasts over the rows."""
        return values[..., None, :] if self.one_row else values[..., None]

    def indices(self, chosen: np.ndarray) -> np.ndarray:
        """Shape positions (..., items) for ``take``."""
        return (self.spread(chosen) if self.one_row else chosen).astype(np.int32)

    def take(self, graph: Graph, value: str, chosen: Integers | str) -> str:
        """Return the chosen items: an array of positions, or a value shaped by ``indices``."""
        positions = chosen if isinstance(chosen, str) else self.indices(chosen)
        kind = "GatherElements" if self.one_row else "Gather"
        return graph.op(kind, value, positions, axis=self.axis)


ONE_ROW, MANY_ROWS = Layout(True), Layout(False)
