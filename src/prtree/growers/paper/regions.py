"""One tree in words: its leaves' regions, and its splits as indented text."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from prtree.features.encoding import MAX_INDICATORS
from prtree.jit.arrays import squeeze_outputs
from prtree.model import Model


class Region(NamedTuple):
    """A leaf, and the box whose edges the kernel softens."""

    leaf: int  # its column of membership(X)
    depth: int
    share: float  # of the training rows' Ψ*
    gamma: Any  # a float, or one for each target
    bounds: dict[str, tuple[float, float]]  # feature -> (lower, upper]; unbounded ones are absent


class _Visit(NamedTuple):
    node: int  # a split, or ~leaf
    depth: int
    share: float
    bounds: dict[str, tuple[float, float]]
    condition: str  # what leads here from the parent


def list_regions(model: Model) -> list[Region]:
    """Return the leaves in order of creation."""
    gamma = squeeze_outputs(model.base + model.trees.gamma).tolist()
    return sorted(
        Region(~node, depth, share, gamma[~node], bounds)
        for node, depth, share, bounds, _ in _walk(model)
        if node < 0
    )


def format_tree(model: Model, digits: int) -> str:
    """Return one line for each node, indented by its depth."""
    lines = []
    for visit in _walk(model, digits):
        line = "|   " * (visit.depth - 1) + visit.condition
        if visit.node < 0:
            weights = model.base + model.trees.gamma[~visit.node]
            gamma = ", ".join(f"{weight:.{digits}g}" for weight in weights)
            line += f": leaf {~visit.node}, gamma {gamma}, {visit.share:.0%} of rows"
        if visit.depth or visit.node < 0:
            lines.append(line)
    return "\n".join(lines)


def _walk(model: Model, digits: int = 4) -> Iterator[_Visit]:
    """Visit each node before its children, left first."""
    trees, names = model.trees, _feature_names(model)
    pending = [_Visit(0 if trees.n_splits else ~0, 0, 1.0, {}, "all")]
    while pending:
        visit = pending.pop()
        yield visit
        if (split := visit.node) < 0:
            continue
        name, threshold = names[trees.feature[split]], float(trees.threshold[split])
        lower, upper = visit.bounds.get(name, (-math.inf, math.inf))
        share, shown = float(trees.training_share[split]), f"{threshold:.{digits + 2}g}"
        width = f" (sigma {trees.sigma[split]:.{digits}g})"
        for child, part, interval, condition in (
            (trees.right[split], 1 - share, (threshold, upper), f"{name} > {shown}"),
            (trees.left[split], share, (lower, threshold), f"{name} <= {shown}{width}"),
        ):
            bounds = {**visit.bounds, name: interval}
            pending.append(
                _Visit(int(child), visit.depth + 1, visit.share * part, bounds, condition)
            )


def _feature_names(model: Model) -> list[str]:
    """Name each feature. ``[a = b]`` is 1 where column ``a`` holds category ``b``, and else 0."""
    names = []
    widths = np.bincount(model.features.column_of_feature)
    for column, width in zip(model.schema.columns, widths, strict=True):
        if not column.is_categorical:
            names.append(column.name)
        elif len(column.categories) > MAX_INDICATORS:
            suffixes = [f" {output}" for output in range(width)] if width > 1 else [""]
            names += [f"mean target{suffix} by {column.name}" for suffix in suffixes]
        else:
            categories = column.categories[-width:] or ("",)
            names += [f"[{column.name} = {category}]" for category in categories]
    return names
