"""Actual against expected totals, for a model with a log link."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes

from prtree.jit.arrays import Booleans
from softforest.plots.canvas import (
    BLUE,
    LITERAL,
    ORANGE,
    add_heading,
    amount,
    axes_or_new,
    number,
    shorten,
)
from softforest.plots.rows import ScoredRows, equal_groups
from softforest.plots.selection import target_name
from softforest.report.labelled import Groups
from softforest.report.markup import Html, gallery, join, note, picture, section, table

_N_DECILES, _MAX_TARGETS, _MAX_DRAWN_GROUPS = 10, 6, 20
_HEADER = (
    "Rows",
    "Exposure",
    "Actual",
    "Expected",
    "Actual rate",
    "Expected rate",
    "Actual / expected",
    "95% interval",
)


class _Totals(NamedTuple):
    """Weighted sums over some rows, for one target."""

    n_rows: int
    exposure: float
    actual: float
    expected: float
    margin: float  # half the width of the actual total's 95% interval, or NaN

    @classmethod
    def of(cls, rows: ScoredRows, at: int, chosen: Booleans) -> Self:
        """Add up the ``chosen`` (rows,)."""
        weight, copies = rows.weight[chosen], rows.copies[chosen]
        observed, predicted = rows.observed[chosen, at], rows.predicted[chosen, at]
        actual, expected = float(weight @ observed), float(weight @ predicted)
        # The spread of the rows around their own ratio needs no assumption about the dispersion.
        errors = weight * (observed - predicted * actual / expected)
        has_spread = actual != 0 and len(errors) > 1
        margin = 1.96 * np.hypot.reduce(errors / np.sqrt(copies)) if has_spread else np.nan
        exposure = float(weight @ np.exp(rows.total_offset[chosen, at]))
        return cls(int(copies.sum()), exposure, actual, expected, margin)

    def line(self) -> list[str]:
        """Write the figures under ``_HEADER``."""
        rates = (
            number(total / self.exposure, zeros=True) for total in (self.actual, self.expected)
        )
        ratio, reach = self.actual / self.expected, self.margin / self.expected
        interval = f"{max(ratio - reach, 0):.2f} to {ratio + reach:.2f}" if reach >= 0 else "–"
        totals = number(self.exposure), amount(self.actual), number(self.expected)
        return [f"{self.n_rows:,}", *totals, *rates, f"{ratio:.3f}", interval]


def expected_section(rows: ScoredRows, groups: Groups | None) -> Html:
    """Return the totals by decile of the predicted rate, and in any groups."""
    if not rows.model.link.is_log:
        return Html()
    parts = []
    for at in range(min(rows.model.n_outputs, _MAX_TARGETS)):
        exposure = rows.weight * np.exp(rows.total_offset[:, at])
        decile = equal_groups(rows.raw[:, at], exposure, _N_DECILES)
        deciles = Groups("Decile", {str(k + 1): decile == k for k in range(decile.max() + 1)})
        parts += [_compare(rows, at, each) for each in (deciles, groups) if each is not None]
    tables, pictures = zip(*parts, strict=True)
    key = (
        f"{_describe_exposure(rows)} A rate is a total divided by the exposure. The deciles go "
        "from the lowest predicted rate to the highest, with equal exposure in each as far as "
        "rows of one rate can stay together. An interval is too narrow where events are few."
    )
    return section("Actual against expected", note(key), gallery(*pictures), join(*tables))


def _describe_exposure(rows: ScoredRows) -> str:
    schema = rows.model.schema
    factors = [
        f"the column {column.name}" if column.role == "exposure" else f"exp({column.name})"
        for column in (schema.columns[at] for at in schema.reader.offsets)
    ]
    if rows.offset is not None:
        factors.append("exp(offset)")
    if (rows.weight != 1).any():
        factors.append("its weight")
    return f"A row's exposure is {' times '.join(factors) or 1}."


def _compare(rows: ScoredRows, at: int, groups: Groups) -> tuple[Html, Html]:
    """Return the table and the picture of one target in some groups."""
    totals = {label: _Totals.of(rows, at, chosen) for label, chosen in groups.members.items()}
    lines = [[label, *each.line()] for label, each in totals.items()]
    lines.append(["All rows", *_Totals.of(rows, at, np.ones(len(rows), bool)).line()])
    target = target_name(rows.model, at)
    suffix = f", {target}" if rows.model.n_outputs > 1 else ""
    draw = partial(_draw, totals, shorten(groups.name, 24) + suffix, target)
    return table([groups.name + suffix, *_HEADER], lines), picture(draw)


def _draw(totals: dict[str, _Totals], name: str, target: str, ax: Axes) -> Axes:
    """Draw the two rates of the groups with the most exposure, above bars of that exposure."""
    largest = sorted(totals, key=lambda label: -totals[label].exposure)[:_MAX_DRAWN_GROUPS]
    drawn = {label: each for label, each in totals.items() if label in largest}
    _, exposure, actual, expected, margin = np.array(list(drawn.values())).T
    x, ax = np.arange(len(drawn)), axes_or_new(ax)
    heights = 0.2 * exposure / exposure.max()
    bars = ax.bar(x, heights, color="#E4E4E4", transform=ax.get_xaxis_transform(), zorder=0)
    dots = ax.errorbar(x, actual / exposure, margin / exposure, fmt="o", color=BLUE, elinewidth=1)
    (marks,) = ax.plot(x, expected / exposure, "_", color=ORANGE, markersize=16, markeredgewidth=2)
    ax.set_ylim(0, 1.05 * np.nanmax(np.array([actual, actual + margin, expected]) / exposure))
    labels = [shorten(label, 18) for label in drawn]
    is_crowded = len(labels) * max(map(len, labels)) > 40
    ax.set_xticks(x, labels, rotation=90 if is_crowded else 0, **LITERAL)
    ax.set_ylabel(f"Rate of {target}", **LITERAL)
    title = f"Actual against expected: {name}"
    add_heading(ax, title, [dots, marks, bars], ["actual", "expected", "exposure"])
    return ax
