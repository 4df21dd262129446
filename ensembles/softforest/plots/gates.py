"""The text that describes a split in ``plot_tree``."""

import numpy as np

from prtree.explanation.result import display_value
from prtree.features.derived import DAY, DIFFERENCE
from prtree.jit.arrays import Floats
from prtree.model import Model
from prtree.table.column import UNSEEN, Column
from prtree.table.reading.words import as_word
from softforest.plots.canvas import number, percent, shorten

_WIDTH = 18


def describe_gate(model: Model, split: int, cells: Floats | None) -> str:
    """Return a split in a few short lines, with its value in ``cells`` (columns,) if given."""
    if cells is None:
        return _describe_rule(model, split)
    at = model.features.column_of_feature[model.trees.feature[split]]
    return f"{_describe_rule(model, split)}\nrow: {_value(model.schema.columns[at], cells[at])}"


def _describe_rule(model: Model, split: int) -> str:
    """Return the column, what goes left, σ, and the share of a missing value that goes left."""
    trees, schema = model.trees, model.schema
    at = model.features.column_of_feature[trees.feature[split]]
    column, threshold, sigma = schema.columns[at], trees.threshold[split], trees.sigma[split]
    name = shorten(column.name, _WIDTH)
    feature = trees.feature[split]
    if (source := model.features.source_feature[feature]) != feature:
        name, feature = f"{name} (imputed)", source
    if feature >= model.features.first_derived:
        derived = model.features.derived[feature - model.features.first_derived]
        partner = shorten(schema.names[derived.partner], _WIDTH)
        partner = partner if derived.factor == 1 else f"{number(derived.factor)} × {partner}"
        name += f"\n({derived.kind})" if derived.partner == at else f"\n({derived.kind}: {partner})"
        unit = DAY if column.kind == "datetime" and derived.kind == DIFFERENCE else 1
        column, threshold, sigma = Column(name), threshold / unit, sigma / unit
    if np.isposinf(threshold):
        return f"{name}\nis present"
    if (table := model.features.tables[at]) is not None:
        encoded = table[:, feature - model.features.first_feature[at]]
        condition = _categories_on_left(column, encoded, threshold)
    elif column.kind == "boolean":
        condition = "is false" if 0 <= threshold < 1 else f"≤ {number(threshold)}"
    else:
        condition = f"≤ {_value(column, threshold)}"
    width = f"{number(sigma / DAY)} days" if column.kind == "datetime" else number(sigma)
    softness = f"σ {width}" if sigma > 0 else "hard"
    return f"{name}\n{condition}\n{softness}, NaN {percent(trees.missing_share[split])}"


def _value(column: Column, cell: float) -> str:
    """Write a cell or a threshold, with enough digits to place it within its column's range."""
    spread = np.ptp(column.quantiles) if len(column.quantiles) else 0.0
    if np.isnan(cell) or (column.is_categorical and cell == UNSEEN):
        return "missing"
    if column.is_categorical:
        return shorten(as_word(display_value(column, cell)), _WIDTH - 5)
    if column.kind == "boolean":
        return "true" if cell else "false"
    if column.kind == "datetime":
        return display_value(column, cell)[: 10 if spread > 30 * DAY else 16]
    if not 0 < spread < abs(cell):
        return number(cell)
    decimals = max(2 - int(np.floor(np.log10(spread))), 0)
    if decimals > 6 or abs(cell) > 1e12:
        return f"{cell:.6g}"
    return f"{cell:,.{decimals}f}".replace("-", "−")


def _categories_on_left(column: Column, encoded: Floats, threshold: float) -> str:
    goes_left = encoded <= threshold
    for verb, side in (("is", goes_left), ("is not", ~goes_left)):
        if side.sum() == 1:
            word = as_word(column.categories[side.argmax()])
            return f"{verb} {shorten(word, _WIDTH - len(verb))}"
    if goes_left.any() and not goes_left.all():
        return f"{goes_left.sum():,} of {len(goes_left):,} categories"
    if np.count_nonzero(encoded) == 1:  # A soft split's threshold can lie outside [0, 1].
        word = as_word(column.categories[np.flatnonzero(encoded)[0]])
        return f"[{shorten(word, _WIDTH - 9)}] ≤ {number(threshold)}"
    return f"code ≤ {number(threshold)}"
