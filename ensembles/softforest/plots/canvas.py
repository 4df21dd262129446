"""What the plots share: axes, colours, and the formatting of numbers and of the user's text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes

from prtree.jit.arrays import Floats

#: Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, ORANGE = COLOURS[:2]
GREY = "#666666"

#: For every text that holds a user's words, so that ``$`` and ``_`` are not markup.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    """Return ``ax``, or the axes of a new pyplot figure, with no frame on the top and right."""
    if ax is None:
        import matplotlib.pyplot as plt  # Only here, so that a given ax needs no backend.

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shorten(words: object, max_length: int = 32) -> str:
    """Fit a name on one line. Both of its ends stay, as long names often differ only at one."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(words))
    if len(text) <= max_length:
        return text
    return f"{text[: max_length // 2]}…{text[len(text) - (max_length - 1) // 2 :]}"


def number(value: float, zeros: bool = False) -> str:
    """Write three significant digits, with no exponent at everyday sizes.

    ``zeros`` keeps trailing zeros, for a column of figures.
    """
    style = ",.0f" if 99.95 <= abs(value) < 1e9 else "z#.3g" if zeros and value else "z.3g"
    text = format(value, style)
    return text.replace("-", "−", 1) if value < 0 else text


def amount(total: float) -> str:
    """Write a count with all its digits, or any other sum as a ``number``."""
    return f"{total:,.0f}" if total % 1 == 0 and abs(total) < 1e15 else number(total)


def dot_areas(weight: Floats, usual: float) -> Floats:
    """Return areas (rows,) in proportion to weights (rows,), as far as dots stay legible."""
    return usual * np.clip(weight / weight.mean(), 0.1, 10)


def percent(share: float) -> str:
    """Format a share as a percentage, without rounding it to 0% or 100%."""
    if 1e-12 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-12 else f"{share:.0%}"


def add_heading(ax: Axes, title: str, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Add a title with a legend under it, outside the axes so that it hides no data."""
    letters = 11 * ax.bbox.width / ax.figure.dpi
    across = min(max(int(letters / (max(map(len, labels), default=0) + 2)), 2), len(labels) or 1)
    lines = -(-len(labels) // across)
    ax.set_title(title, pad=6 + 1.4 * lines * rcParams["font.size"], **LITERAL)
    if not labels:
        return
    legend = ax.legend(
        handles, [""] * len(labels), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=across,
        fontsize="small", frameon=False, borderaxespad=0, columnspacing=1.2, handletextpad=0.5,
    )  # fmt: skip
    # Set afterwards, since a legend drops a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)
