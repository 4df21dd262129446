"""One tree, with its gates, its weights and the mass that flows down it."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from prtree.base.parameters import check_value, integer
from prtree.jit.arrays import Floats, Table
from prtree.model import Model
from prtree.predict.membership import membership
from softforest.plots.canvas import (
    BLUE,
    GREY,
    LITERAL,
    ORANGE,
    axes_or_new,
    number,
    percent,
    shorten,
)
from softforest.plots.gates import describe_gate
from softforest.plots.selection import find_output, model_of

#: The room for a leaf and for a level, in inches, at which text of ``_FONT`` points just fits.
_LEAF_WIDTH, _LEVEL_HEIGHT, _FONT = 0.76, 0.95, 8.0


@dataclass
class _Node:
    index: int  # a split, or ~leaf
    depth: int
    children: tuple["_Node", ...] = ()
    x: float = 0.0


def plot_tree(
    estimator: Any,
    row: Table = None,
    ax: Axes | None = None,
    *,
    tree: int = 0,
    max_leaves: int = 16,
    output: Any = None,
    resize: bool = False,
) -> Axes:
    """Draw a tree with its gates and leaf weights. A branch is as thick as the mass that it gets.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    row : table of shape (1, columns), optional
        Show this row's mass. By default, that of the training rows.
    ax : matplotlib Axes, optional
        By default a new figure that fits the tree.
    tree : int, default=0
        Which tree of an ensemble. Its weights are what it adds to the raw prediction.
    max_leaves : int, default=16
        A larger tree has its lightest branches folded.
    output : class label or int, optional
        Whose weights to show: a class, or the position of a target. By default the first target,
        the second of two classes, or each leaf's strongest class.
    resize : bool, default=False
        Fit the figure of ``ax`` to the tree. Otherwise the text shrinks to fit ``ax``.

    Returns
    -------
    matplotlib Axes
    """
    whole = model_of(estimator)
    check_value("tree", tree, integer(0, len(whole.trees) - 1))
    check_value("max_leaves", max_leaves, integer(1))
    model = replace(whole, trees=whole.trees.take([tree]))
    alone = len(whole.trees) == 1
    cells = None if row is None else _one_row(model, row)
    of_leaves = _leaf_mass(model, cells)
    mass = _sum_up(model, of_leaves)
    nodes = _lay_out(model, mass, max_leaves)
    write, subject = _weight_writer(model, output)
    ends = _end_labels(model, nodes, of_leaves, model.trees.gamma + alone * model.base, write)

    across, down = max(len(ends) + 0.6, 2), max(node.depth for node in nodes) + 1
    size = max(across * _LEAF_WIDTH, 6.0) + 0.2, down * _LEVEL_HEIGHT + 1.0
    ax = axes_or_new(ax, size)
    if resize:
        ax.figure.figure.set_size_inches(size)
    font = _font_size(ax, across, down)
    for node in nodes:
        for child in node.children:
            _draw_branch(ax, node, child, mass[child.index], BLUE if row is None else ORANGE)
        _draw_box(ax, node, ends.get(node.index) or describe_gate(model, node.index, cells), font)
    ax.set(xlim=(-0.8, across - 0.8), ylim=(down - 0.5, -0.5), xticks=[], yticks=[])
    ax.spines[:].set_visible(False)

    title = "The tree" if alone else f"Tree {tree}, of {len(whole.trees):,} trees"
    ax.set_title(title if row is None else f"{title}, with one row's mass")
    _add_key(ax, subject, "the training rows" if row is None else "the row", max(ends) >= 0)
    return ax


def _add_key(ax: Axes, subject: str, whose: str, folded: bool) -> None:
    key = [
        "Yes goes left. σ is a gate's width; gap is the share of a missing value that goes left.",
        f"A leaf shows its weight{subject} and its share of {whose}.",
        *["A grey box is a folded branch, with its mean weight."] * folded,
    ]
    letters = max(int(19 * ax.bbox.width / ax.figure.dpi), 30)
    text = "\n".join(textwrap.fill(sentence, letters) for sentence in key)
    ax.set_xlabel(text, fontsize=_FONT, color=GREY, **LITERAL)


def _weight_writer(model: Model, output: Any) -> tuple[Callable[[Floats], str], str]:
    """Return how to write a leaf's weights (outputs,), and words for whose they are."""
    at, classes = find_output(model, output), model.classes
    if classes is None:
        subject = f" for target {at}" * (model.n_outputs > 1)
    elif len(classes) == 2:
        if at == 0:
            raise ValueError(f"A binary model has weights for its second class only: {classes[1]}.")
        at, subject = 0, f" for {shorten(classes[1])}"
    elif output is not None:
        subject = f" for {shorten(classes[at])}"
    else:
        names = [textwrap.fill(shorten(label, 18), 10) for label in classes]
        return (
            lambda weights: f"{names[weights.argmax()]}\n{number(weights.max())}",
            " for its strongest class",
        )
    return lambda weights: number(weights[at]), subject


def _end_labels(
    model: Model,
    nodes: list[_Node],
    mass: Floats,  # (leaves,)
    weights: Floats,  # (leaves, outputs)
    write: Callable[[Floats], str],
) -> dict[int, str]:
    """Return the text of each leaf and folded branch, by its index."""
    # A branch that gets no mass at all shows the plain mean of its leaves.
    floored = mass + 1e-100
    sums = _sum_up(
        model, np.column_stack([np.ones(len(mass)), floored, floored[:, None] * weights])
    )
    labels = {}
    for index in (node.index for node in nodes if not node.children):
        count, share = sums[index][:2]
        size = f"\n{count:,.0f} leaves" * (index >= 0)
        labels[index] = f"{write(sums[index][2:] / share)}\n{percent(share)}{size}"
    return labels


def _one_row(model: Model, row: Table) -> Floats:
    cells = model.schema.cells(row)
    if len(cells) != 1:
        raise ValueError(f"row must be a table of one row, such as X[3:4]; it has {len(cells)}.")
    return cells[0]


def _leaf_mass(model: Model, cells: Floats | None) -> Floats:
    """Return each leaf's share of one row's ``cells`` (columns,), or else of the training rows."""
    if cells is not None:
        return model.membership_of_cells(cells[None])[0]
    # A blank row, made to follow the training rows.
    trees = replace(model.trees, missing_share=model.trees.training_share)
    return membership(trees, model.routing, np.full((1, len(model.features)), np.nan))[0]


def _sum_up(model: Model, of_leaves: Floats) -> dict[int, Any]:
    """Return the sum over the leaves under each node, by its index."""
    trees = model.trees
    sums = {~leaf: value for leaf, value in enumerate(of_leaves)}
    for split in reversed(range(trees.n_splits)):
        sums[split] = sums[trees.left[split]] + sums[trees.right[split]]
    return sums


def _lay_out(model: Model, mass: dict[int, float], max_leaves: int) -> list[_Node]:
    """Unfold the heaviest branches, and put each split midway between its sides."""
    trees = model.trees
    nodes = [_Node(0 if trees.n_splits else ~0, 0)]
    ends = nodes.copy()
    while len(ends) < max_leaves and (folded := [node for node in ends if node.index >= 0]):
        node = max(folded, key=lambda node: (mass[node.index], -node.depth))
        sides = trees.left[node.index], trees.right[node.index]
        node.children = tuple(_Node(int(side), node.depth + 1) for side in sides)
        at = ends.index(node)
        ends[at : at + 1] = node.children
        nodes += node.children
    for position, node in enumerate(ends):
        node.x = position if len(ends) > 1 else 0.2
    for node in reversed(nodes):
        if node.children:
            node.x = (node.children[0].x + node.children[1].x) / 2
    return nodes


def _font_size(ax: Axes, across: float, down: int) -> float:
    width, height = ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi
    if ax.figure.get_layout_engine():  # It will enlarge the axes, since these have no ticks.
        width, height = 1.25 * width, 1.1 * height
    return _FONT * min(width / (across * _LEAF_WIDTH), height / (down * 0.75), 1.15)


def _draw_box(ax: Axes, node: _Node, text: str, font: float) -> None:
    face = "white" if node.children else "#DDEBF5" if node.index < 0 else "#EEEEEE"
    box = {"boxstyle": "round,pad=0.3", "facecolor": face, "edgecolor": GREY, "linewidth": 0.7}
    look: dict[str, Any] = {"ha": "center", "va": "center", "color": "black", **LITERAL}
    ax.text(node.x, node.depth, text, fontsize=font, bbox=box, **look)


def _draw_branch(ax: Axes, parent: _Node, child: _Node, mass: float, colour: str) -> None:
    along = np.linspace(0, 1, 24)
    x = parent.x + (child.x - parent.x) * along**2 * (3 - 2 * along)
    width, colour = (0.7 + 13 * mass, colour) if mass > 0.001 else (0.6, "#BBBBBB")
    ax.plot(x, parent.depth + along, linewidth=width, color=colour, solid_capstyle="butt")
