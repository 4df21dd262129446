"""A split in words."""

import numpy as np

from prtree.columns.column import Column
from prtree.columns.values import as_word
from prtree.explanation.result import display_value
from prtree.model import Model
from softforest.plots.canvas import number, percent, shorten

_WIDTH = 18


def describe_gate(model: Model, split: int) -> str:
    """Return a few short lines: the column, what goes left, the gate's width and its gap share."""
    trees, schema = model.trees, model.schema
    at = schema.column_of_feature[trees.feature[split]]
    column, threshold, sigma = schema.columns[at], trees.threshold[split], trees.sigma[split]
    name = shorten(column.name, _WIDTH)
    if np.isposinf(threshold):
        return f"{name}\nis present"
    if column.is_categorical:
        feature = trees.feature[split] - np.searchsorted(schema.column_of_feature, at)
        condition = _categories_on_left(column, feature, threshold)
    elif column.kind == "datetime":
        condition = f"≤ {display_value(column, threshold)[: 10 if _spans_days(column) else 16]}"
    elif column.kind == "boolean" and 0 <= threshold < 1:
        condition = "is false"
    else:
        condition = f"≤ {_threshold(column, threshold)}"
    width = f"{number(sigma / 86_400)} days" if column.kind == "datetime" else number(sigma)
    softness = f"σ {width}" if sigma > 0 else "hard"
    return f"{name}\n{condition}\n{softness}, gap {percent(trees.missing_share[split])}"


def _spans_days(column: Column) -> bool:
    return bool(np.ptp(column.quantiles) > 30 * 86_400)


def _threshold(column: Column, threshold: float) -> str:
    """Write enough digits to place a threshold within its column's range."""
    spread = np.ptp(column.quantiles) if len(column.quantiles) else 0.0
    if not 0 < spread < abs(threshold):
        return number(threshold)
    decimals = max(2 - int(np.floor(np.log10(spread))), 0)
    if decimals > 6 or abs(threshold) > 1e12:
        return f"{threshold:.6g}"
    return f"{threshold:,.{decimals}f}".replace("-", "−")


def _categories_on_left(column: Column, feature: int, threshold: float) -> str:
    encoded = column.table[:, feature]
    goes_left = encoded <= threshold
    for verb, side in (("is", goes_left), ("is not", ~goes_left)):
        if side.sum() == 1:
            word = as_word(column.categories[side.argmax()])
            return f"{verb} {shorten(word, _WIDTH - len(verb))}"
    if goes_left.any() and not goes_left.all():
        return f"in {goes_left.sum():,} of {len(goes_left):,} kinds"
    if np.count_nonzero(encoded) == 1:  # A soft gate can stand beyond an indicator's two values.
        word = as_word(column.categories[np.flatnonzero(encoded)[0]])
        return f"[{shorten(word, _WIDTH - 9)}] ≤ {number(threshold)}"
    return f"code ≤ {number(threshold)}"
