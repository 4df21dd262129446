"""Building HTML so that a string is always text, and only ``Html`` is markup."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

#: The browser renders the text, as it has glyphs for every script. The salt fixes the SVG's ids.
_STYLE = ["default", {"svg.fonttype": "none", "svg.hashsalt": "softforest", "axes.titlesize": 11}]
_SHOWN_ROWS = 15


class Html(str):
    """Markup that is already safe."""


def join(*parts: str) -> Html:
    """Put parts side by side, escaping each plain string."""
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def element(name: str, *children: str, kind: str = "") -> Html:
    """Return an element, with ``kind`` as its class."""
    attribute = f' class="{escape(kind)}"' if kind else ""
    return Html(f"<{name}{attribute}>{join(*children)}</{name}>\n")


def section(heading: str, *children: str) -> Html:
    """Return a titled section, or nothing if it would be empty."""
    return element("section", element("h2", heading), *children) if any(children) else Html()


def note(text: str) -> Html:
    """Return a paragraph that tells how to read what is beside it."""
    return element("p", text, kind="note")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> Html:
    """Return a table, collapsed if long. After ``text_columns``, cells are aligned as numbers."""

    def line(tag: str, cells: Sequence[str]) -> Html:
        kinds = ["number" if at >= text_columns else "" for at in range(len(cells))]
        pairs = zip(cells, kinds, strict=True)
        return element("tr", *(element(tag, cell, kind=kind) for cell, kind in pairs))

    def whole(lines: list[Html]) -> Html:
        parts = element("thead", line("th", header)), element("tbody", *lines)
        return element("div", element("table", *parts), kind="rows")

    lines = [line("td", row) for row in rows]
    if len(lines) <= _SHOWN_ROWS + 3:
        return whole(lines)
    more = element("summary", f"{len(lines) - _SHOWN_ROWS:,} more rows")
    folded = element("details", more, whole(lines[_SHOWN_ROWS:]))
    return element("div", whole(lines[:_SHOWN_ROWS]), folded)


def picture(draw: Callable[[Axes], Axes], size: tuple[float, float] = (5.2, 3.6)) -> Html:
    """Draw on a figure of our own, whatever the user's backend and style, and embed it."""
    with matplotlib.style.context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
        ax = draw(figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return Html(f'<img alt="{escape(ax.get_title())}" src="data:image/svg+xml;base64,{data}">\n')


def gallery(*pictures: Html) -> Html:
    """Lay pictures out in a grid."""
    return element("div", *pictures, kind="gallery") if pictures else Html()
