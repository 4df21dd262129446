"""treelite's models as our ``Nodes``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prtree.base.extras import needs_extra
from prtree.jit.arrays import Floats
from prtree.model.links import Link
from prtree.trees.limits import check_model_size
from softforest.adoption.original import NO_CHILD, CannotAdoptError, Nodes, last_float64_of

#: The codes of treelite's format, version 4.
_CATEGORICAL_NODE, _LESS_THAN, _EVERY_OUTPUT = 2, 2, -1
#: A forest's raw values are its probabilities. The floor changes them by at most 1e-15.
_PROBABILITIES = Link("floored", floor=1e-15)
_LINKS = {
    "identity": Link(),
    "exponential": Link("exp"),
    "sigmoid": Link("softmax"),
    "softmax": Link("softmax"),
    "max_index": Link("softmax"),
    "identity_multiclass": _PROBABILITIES,
}


class Parsed(NamedTuple):
    """The first fields of an ``Original``."""

    nodes: Nodes
    base: Floats  # (outputs,)
    link: Link

    def scaled(self, factor: float) -> "Parsed":
        """Multiply the raw prediction."""
        nodes = self.nodes._replace(value=factor * self.nodes.value)
        return Parsed(nodes, factor * self.base, self.link)


def parse(load: Callable[[Any], Any], objective: str, rounds_to_float32: bool) -> Parsed:
    """Convert the model that ``load(treelite)`` gives."""
    with needs_extra("adopt"):
        import treelite
    try:
        model = load(treelite)
    except (treelite.TreeliteError, NotImplementedError) as error:
        reason = str(error).splitlines()[0].rpartition(": ")[2]
        raise CannotAdoptError(f"treelite cannot read it ({objective}): {reason}") from error
    header = model.get_header_accessor().get_field
    if (link := _LINKS.get(header("postprocessor"))) is None:
        raise CannotAdoptError(f"its objective {objective} has an unsupported link")
    if not model.num_tree:
        raise CannotAdoptError("it has no trees")
    base = np.array(header("base_scores"), np.float64)
    # A model has several targets or several classes, never both.
    output = np.where(header("num_target") > 1, header("target_id"), header("class_id"))
    trees_per_output = np.isin(output, (0, _EVERY_OUTPUT)).sum()
    nodes = _nodes_of(model, output, len(base), rounds_to_float32)
    value = nodes.value / trees_per_output if header("average_tree_output")[0] else nodes.value
    if link is _PROBABILITIES and len(base) == 2:
        value, base = value[:, 1:], base[1:]
    return Parsed(nodes._replace(value=value), base, link)


def _nodes_of(model: Any, output: np.ndarray, n_outputs: int, rounds_to_float32: bool) -> Nodes:
    fields = [model.get_tree_accessor(tree).get_field for tree in range(model.num_tree)]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([field(name) for field in fields])

    sizes = np.array([len(field("cleft")) for field in fields])
    check_model_size(int(sizes.sum() + len(sizes)) // 2, n_outputs)
    roots = np.cumsum(sizes) - sizes
    is_leaf, shift = joined("cleft") < 0, np.repeat(roots, sizes)
    left = np.where(is_leaf, NO_CHILD, joined("cleft") + shift)
    right = np.where(is_leaf, NO_CHILD, joined("cright") + shift)
    threshold, gap_goes_left = joined("threshold").astype(np.float64), joined("default_left") != 0
    if rounds_to_float32:
        threshold = last_float64_of(threshold, strict=(joined("cmp") == _LESS_THAN).any())

    value, left_codes = np.zeros((len(left), n_outputs)), {}
    for field, root, size, at in zip(fields, roots, sizes, output, strict=True):
        leaves = np.flatnonzero(is_leaf[root : root + size])
        if len(vectors := field("leaf_vector")):
            starts = field("leaf_vector_begin")[leaves].astype(np.int64)
            value[root + leaves] = vectors[starts[:, None] + np.arange(n_outputs)]
        else:
            value[root + leaves, at] = field("leaf_value")[leaves]
        codes, starts, ends = (field(f"category_list{end}") for end in ("", "_begin", "_end"))
        for node in np.flatnonzero(field("node_type") == _CATEGORICAL_NODE):
            left_codes[int(root + node)] = codes[starts[node] : ends[node]].astype(np.int64)
    turned = (joined("node_type") == _CATEGORICAL_NODE) & (joined("category_list_right_child") != 0)
    column = joined("split_index").astype(np.int64)
    nodes = Nodes(roots, left, right, column, threshold, gap_goes_left, value, left_codes)
    return nodes.turned(turned)
