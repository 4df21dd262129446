"""Rewriting trees that treat zero as missing, so that they need only plain thresholds."""

import math

import numpy as np

from prtree.trees.limits import MAX_LEAVES
from softforest.adoption.original import NO_CHILD, CannotAdoptError, Nodes

#: The greatest number that float32 rounds to zero.
FLOAT32_ZERO = float(np.finfo(np.float32).smallest_subnormal) / 2
#: By column, the interval (low, high] that the values at a node lie in.
_Bounds = dict[int, tuple[float, float]]


def send_zeros_with_gaps(nodes: Nodes, columns: set[int], zero: float = FLOAT32_ZERO) -> Nodes:
    """Add splits so that values within ±``zero`` go the same way as missing values."""
    if not columns:
        return nodes
    writer = _ZeroBranches(nodes, columns, zero)
    roots = np.array([writer.add_tree(root) for root in nodes.roots.tolist()])
    source, left, right, threshold, gap_goes_left = map(np.array, zip(*writer.rows, strict=True))
    codes = {at: nodes.left_codes[n] for at, n in enumerate(source) if n in nodes.left_codes}
    column, value = nodes.column[source], nodes.value[source]
    return Nodes(roots, left, right, column, threshold, gap_goes_left, value, codes)


class _ZeroBranches:
    """Copies trees. A subtree is copied for each path into it, without its unreachable nodes."""

    def __init__(self, nodes: Nodes, columns: set[int], zero: float) -> None:
        self._nodes, self._columns = nodes, columns
        self._below_zero, self._zero = math.nextafter(-zero, -math.inf), zero
        #: For each new node: its source, its children, its threshold and ``gap_goes_left``.
        self.rows: list[tuple[int, int, int, float, bool]] = []

    def add_tree(self, root: int) -> int:
        self._limit = len(self.rows) + 2 * MAX_LEAVES
        return self._add(root, {})

    def _add(self, node: int, bounds: _Bounds) -> int:
        nodes = self._nodes
        left, right, threshold = nodes.left[node], nodes.right[node], nodes.threshold[node]
        if left == NO_CHILD:
            return self._row(node, NO_CHILD, NO_CHILD, threshold, False)
        if node in nodes.left_codes or nodes.column[node] not in self._columns:
            sides = self._add(left, bounds), self._add(right, bounds)
            return self._row(node, *sides, threshold, nodes.gap_goes_left[node])
        return self._add_between(node, bounds, [threshold, self._below_zero, self._zero])

    def _add_between(self, node: int, bounds: _Bounds, cuts: list[float]) -> int:
        """Cut the node's column until all the values on each side go one way."""
        nodes = self._nodes
        column, threshold = int(nodes.column[node]), nodes.threshold[node]
        low, high = bounds.get(column, (-math.inf, math.inf))
        ends = [*(cut for cut in cuts if low < cut < high), high]
        ways = {
            bool(nodes.gap_goes_left[node] if abs(end) <= self._zero else end <= threshold)
            for end in ends
        }
        if len(ways) == 1:
            return self._add(nodes.left[node] if ways.pop() else nodes.right[node], bounds)
        cut = ends[0]
        left = self._add_between(node, bounds | {column: (low, cut)}, cuts)
        right = self._add_between(node, bounds | {column: (cut, high)}, cuts)
        # A missing value goes the same way as zero.
        return self._row(node, left, right, cut, cut >= 0)

    def _row(self, node: int, left: int, right: int, threshold: float, gap_goes_left: bool) -> int:
        if len(self.rows) == self._limit:
            raise CannotAdoptError(
                f"it reads zero as missing, which would take a tree of over {MAX_LEAVES:,} leaves "
                "to express. Train it with fewer leaves, or with NaN for missing values"
            )
        self.rows.append((node, left, right, threshold, gap_goes_left))
        return len(self.rows) - 1
