"""One tree, with its splits, its leaf weights and the share of the rows that reaches each node."""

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
from softforest.plots.selection import explained_words, find_explained, model_of

_FONT, _KEY_FONT = 9.0, 8.0
#: The width and height in inches that one node needs for text of size ``_FONT``.
_UPRIGHT_ROOM, _SIDEWAYS_ROOM = (0.95, 1.05), (1.6, 0.42)
#: Text still fits in this share of that height.
_MIN_HEIGHT_SHARE = 0.8
#: A wider figure is scaled down by a notebook or a page, and its text with it.
_MAX_UPRIGHT_WIDTH = 8.0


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
    """Draw a tree's splits and leaf weights. A branch's thickness is its share of the rows.

    A tree that is too wide to read grows from left to right instead.

    Parameters
    ----------
    estimator : fitted tree, forest or booster
    row : table of shape (1, columns), optional
        Show how this row is divided among the leaves. By default, the training rows.
    ax : matplotlib Axes, optional
        By default a new figure that fits the tree.
    tree : int, default=0
        Which tree of an ensemble. Its weights are what it adds to the raw prediction.
    max_leaves : int, default=16
        In a larger tree, the branches with the smallest shares are collapsed.
    output : class label or int, optional
        Whose weights to show: a class, or the position of a target. By default the first target,
        the second of two classes, or each leaf's strongest class.
    resize : bool, default=False
        Fit the figure of ``ax`` to the tree. Otherwise the text shrinks to fit ``ax``.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import PRTreeRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> ax = plot_tree(PRTreeRegressor(max_leaf_nodes=4).fit(X, y), row=X[:1])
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
    write, subject = _weight_writer(model, find_explained(model, output))
    ends = _end_labels(model, nodes, of_leaves, model.trees.gamma + alone * model.base, write)

    across, down = max(len(ends) + 0.6, 2), max(node.depth for node in nodes) + 1
    upright = across * _UPRIGHT_ROOM[0], down * _UPRIGHT_ROOM[1]
    sideways = down * _SIDEWAYS_ROOM[0], across * _SIDEWAYS_ROOM[1]
    is_sideways = upright[0] > max(sideways[0], _MAX_UPRIGHT_WIDTH)
    room = sideways if is_sideways else upright
    size = max(room[0], 6.0) + 0.2, room[1] + 1.0
    fits, ax = ax is None or resize, axes_or_new(ax, size)
    if resize:
        ax.figure.figure.set_size_inches(size)
    font = _FONT if fits else _font_size(ax, *room)

    def turned(*pair: Any) -> tuple[Any, ...]:
        return pair[::-1] if is_sideways else pair

    if is_sideways:
        ends = {index: _flattened(text) for index, text in ends.items()}
    for node in nodes:
        for child in node.children:
            path = turned(*_branch(node, child))
            _draw_branch(ax, path, mass[child.index], BLUE if row is None else ORANGE)
        text = ends.get(node.index) or describe_gate(model, node.index, cells)
        _draw_box(ax, node, turned(node.x, node.depth), text, font)
    horizontal, vertical = turned((-0.8, across - 0.8), (-0.5, down - 0.5))
    ax.set(xlim=horizontal, ylim=vertical[::-1], xticks=[], yticks=[])
    ax.spines[:].set_visible(False)

    title = "The tree" if alone else f"Tree {tree}, of {len(whole.trees):,} trees"
    ax.set_title(title if row is None else f"{title}, with one row's paths")
    whose = "the training rows" if row is None else "the row"
    _add_key(ax, subject, whose, "up" if is_sideways else "left", max(ends) >= 0)
    return ax


def _add_key(ax: Axes, subject: str, whose: str, side: str, folded: bool) -> None:
    key = [
        f"Yes goes {side}. σ is a split's width; NaN is the share of a missing value sent {side}.",
        f"A leaf shows its weight{subject} and its share of {whose}.",
        *["A grey box is a collapsed branch, with its mean weight."] * folded,
    ]
    letters = max(int(19 * ax.bbox.width / ax.figure.dpi), 30)
    text = "\n".join(textwrap.fill(sentence, letters) for sentence in key)
    ax.set_xlabel(text, fontsize=_KEY_FONT, color=GREY, **LITERAL)


def _weight_writer(model: Model, at: int | None) -> tuple[Callable[[Floats], str], str]:
    """Return a formatter for a leaf's weights (outputs,), and the output's name for the key."""
    labels = model.task.output_names
    if at is None:
        names = [textwrap.fill(shorten(label, 18), 10) for label in labels]
        subject = f" for its strongest {model.task.output_noun}"
        return lambda weights: f"{names[weights.argmax()]}\n{number(weights.max())}", subject
    raw_output, sign = model.task.raw_output(at)
    if sign < 0:
        raise ValueError(f"A binary model has weights for its second class only: {labels[1]}.")
    return lambda weights: number(weights[raw_output]), f" for {explained_words(model, at, 32)[-1]}"


def _end_labels(
    model: Model,
    nodes: list[_Node],
    mass: Floats,  # (leaves,)
    weights: Floats,  # (leaves, outputs)
    write: Callable[[Floats], str],
) -> dict[int, str]:
    """Return the text of each leaf and collapsed branch, by its index."""
    # A branch that gets no mass at all shows the plain mean of its leaves.
    floored = mass + 1e-100
    of_leaves = np.column_stack([np.ones(len(mass)), floored, floored[:, None] * weights])
    sums = _sum_up(model, of_leaves)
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
    # A row of NaN, which each split divides as it divided the training rows.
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
    """Expand the branches with the most mass, and put each split midway between its children."""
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


def _font_size(ax: Axes, full_width: float, full_height: float) -> float:
    """Shrink the font by as much as ``ax`` is smaller than the size that the tree needs."""
    width, height = ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi
    if ax.figure.get_layout_engine():  # It will enlarge the axes, since these have no ticks.
        width, height = 1.25 * width, 1.1 * height
    return _FONT * min(width / full_width, height / (_MIN_HEIGHT_SHARE * full_height), 1.05)


def _flattened(text: str) -> str:
    """Put a leaf's lines side by side, two at a time."""
    lines = text.splitlines()
    return "\n".join(" · ".join(lines[at : at + 2]) for at in range(0, len(lines), 2))


def _draw_box(ax: Axes, node: _Node, place: tuple[float, ...], text: str, font: float) -> None:
    face = "white" if node.children else "#DDEBF5" if node.index < 0 else "#EEEEEE"
    box = {"boxstyle": "round,pad=0.3", "facecolor": face, "edgecolor": GREY, "linewidth": 0.7}
    look: dict[str, Any] = {"ha": "center", "va": "center", "color": "black", **LITERAL}
    ax.text(place[0], place[1], text, fontsize=font, bbox=box, **look)


def _branch(parent: _Node, child: _Node) -> tuple[Floats, ...]:
    """Return a curve's positions among the leaves and its depths, each (points,)."""
    along = np.linspace(0, 1, 24)
    return parent.x + (child.x - parent.x) * along**2 * (3 - 2 * along), parent.depth + along


def _draw_branch(ax: Axes, path: tuple[Floats, ...], mass: float, colour: str) -> None:
    width, colour = (0.7 + 13 * mass, colour) if mass > 0.001 else (0.6, "#BBBBBB")
    ax.plot(*path, linewidth=width, color=colour, solid_capstyle="butt")
