"""What the pictures share: axes, colours, and text that is shown as it was written."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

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


def shorten(words: object, most: int = 32) -> str:
    """Fit a name on one line. Both of its ends stay, as long names often differ only at one."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(words))
    if len(text) <= most:
        return text
    return f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"


def number(value: float) -> str:
    """Write three significant digits, with no exponent at everyday sizes."""
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value + 0.0:.3g}"
    return text.replace("-", "−", 1) if value < 0 else text


def percent(share: float) -> str:
    """Write a share so that only none is 0% and only all is 100%."""
    if 1e-12 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-12 else f"{share:.0%}"


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Add a legend that keeps labels which start with an underscore."""
    legend = ax.legend(handles, [""] * len(labels), fontsize="small", edgecolor="none")
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)
