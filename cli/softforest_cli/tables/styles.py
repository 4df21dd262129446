"""The decimal marks and date orders of a file's columns, which its cells show as they arrive.

``1,234`` and ``01/02/2024`` each have two readings. A column's first cells that depend on the style
settle it for good, so no later block is read in another way.
"""

from collections import defaultdict
from collections.abc import Mapping

from prtree.table.parsing import Styles, customary_style, find_styles
from prtree.table.reading import ColumnReader
from prtree.table.reading.notation import STYLES, depends_on_style
from prtree.table.reading.values import Values
from prtree.table.summaries import word_counts
from prtree.table.word_samples import sample_words


class FileStyles:
    """The styles of one file, by column position. ``separator`` is None unless it is text."""

    def __init__(self, decimal: str | None, date_order: str | None, separator: str | None) -> None:
        self._declared = {"number": decimal, "datetime": date_order}
        self._separator = separator
        self._settled: dict[int, str] = {}
        self._shown: dict[str, set[str]] = defaultdict(set)  # by kind
        self._changed: dict[str, set[str]] = defaultdict(set)  # since training
        self.ambiguous: dict[int, Styles] = {}  # the columns whose style was only a guess

    @property
    def allowed(self) -> dict[str, tuple[str, ...]]:
        """The styles of each kind of value that the user has left open."""
        return STYLES | {kind: (style,) for kind, style in self._declared.items() if style}

    def of(self, position: int, kind: str) -> str:
        """Return a column's style, or "" while none of its cells has needed one."""
        return self._declared.get(kind) or self._settled.get(position, "")

    def settle(self, columns: Mapping[int, tuple[ColumnReader, Values]]) -> None:
        """Look at a block of some columns that have no style yet.

        They are looked at together, since one may show how the whole file is written.
        """
        found = {at: _styles_of(*column) for at, column in columns.items()}
        for at, (column, _) in columns.items():
            if len(found[at].possible) == 1:
                style = self._settled[at] = found[at].possible[0]
                # A workbook's true numbers say nothing about its text cells.
                if style != "." or self._separator is not None:
                    self._shown[column.kind].add(style)
                    self._changed[column.kind] |= {style} - {column.notation.style}
        for at, (column, _) in columns.items():
            possible, strays, disputed = found[at]
            if disputed is not None:
                chosen = self._choose(column, disputed, possible)
                self._settled[at] = chosen or possible[0]
                if not chosen and not strays:  # Otherwise the column has cells of both styles.
                    self.ambiguous[at] = found[at]

    def _choose(self, column: ColumnReader, word: str, possible: list[str]) -> str:
        separator = self._separator
        has_points = separator == "," or (separator not in (";", None) and "," not in word)
        preferred = (
            _only(self._changed[column.kind]),
            column.notation.style,
            _only(self._shown[column.kind]),
            customary_style(word, column.kind, column.notation.unit, possible),
            "." if has_points else "",
        )
        return next((style for style in preferred if style in possible), "")


def _styles_of(column: ColumnReader, values: Values) -> Styles:
    kind, notation = column.kind, column.notation
    counts = {w: n for w, n in word_counts(values).items() if depends_on_style(kind, w.strip())}
    sample = {w: n for w, n in sample_words(counts, notation).items() if not notation.is_gap(w)}
    return find_styles(sample, kind, notation, STYLES[kind])


def _only(styles: set[str]) -> str:
    return min(styles) if len(styles) == 1 else ""
