"""Results that are plain lists, and print as tables in a terminal and in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, TypeVar

Row = TypeVar("Row", bound=Mapping[str, Any])
SHOWN_ROWS = 40


class Listing(list[Row]):
    """A list of dicts with the same keys."""

    #: What stands in place of a table with no rows.
    if_empty = "No rows."
    n_unlisted = 0  # rows that there are beyond these

    def lines(self) -> list[list[str]]:
        """Return the header, and then each row's cells."""
        header = [key.replace("_", " ").capitalize() for key in self[0]]
        return [header, *([_shown(cell) for cell in row.values()] for row in self)]

    def __repr__(self) -> str:
        if not self:
            return self.if_empty
        lines, footer = self._shown_lines()
        return "\n".join([as_text(lines), *footer])

    def _repr_html_(self) -> str:
        if not self:
            return f"<p>{self.if_empty}</p>"
        (header, *rows), footer = self._shown_lines()

        def line(tag: str, cells: Sequence[str]) -> str:
            # These classes keep a notebook from reading $…$ in a user's text as mathematics.
            start = f'<{tag} style="text-align: left" class="tex2jax_ignore mathjax_ignore">'
            return "<tr>" + "".join(f"{start}{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", row) for row in rows)
        table = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
        return table + "".join(f"<p>{text}</p>" for text in footer)

    def _shown_lines(self) -> tuple[list[list[str]], list[str]]:
        n_hidden = max(len(self) - SHOWN_ROWS, 0) + self.n_unlisted
        return self.lines()[: SHOWN_ROWS + 1], [f"… and {n_hidden:,} more rows."] * (n_hidden > 0)


def as_text(lines: Sequence[Sequence[str]]) -> str:
    """Align some lines of cells in columns. A terminal's control characters are spelled out."""
    lines = [[cell if cell.isprintable() else repr(cell) for cell in line] for line in lines]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _shown(cell: Any) -> str:
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)
