"""Learning a schema from a training table, which may come in blocks.

``learn_schema`` gives the same kinds, notations, categories, ranks, roles and shares however the
rows are divided. Only the quantiles of several blocks are approximate. Its caller says how to sum
up every block, on whichever machines hold them::

    blocks = [Block(Source(X), kept, f"partition {at}") for at, (X, kept) in enumerate(parts)]
    schema = learn_schema(lambda summarise: merge([summarise(each) for each in blocks]), settings)

That function is called two or three times. ``summarise`` and its results can be pickled, and give
no warnings. ``merge`` takes them in the order of their rows, and also takes its own results.
``learn_schema`` gives all the warnings and refusals, but for a missing offset, which is refused
when the cells are read. Its schema still has rare text, which ``without_rare_text`` removes.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from prtree.jit.arrays import Booleans, Floats
from prtree.table.column import QUANTILE_LEVELS, Column
from prtree.table.parsing import Finding
from prtree.table.rare import MIN_ROWS
from prtree.table.reading import Notation, Source
from prtree.table.reading.column_reader import Fault, Role
from prtree.table.reading.dates import DURATION, TIME_OF_DAY
from prtree.table.reading.messages import warn_of_input
from prtree.table.reading.table_reader import report_faults
from prtree.table.reading.values import Typed, Values, has_inexact_integers
from prtree.table.schema import Schema
from prtree.table.settings import ReadingSettings
from prtree.table.summaries import Contents, Evidence
from prtree.table.zones import zone_of
from prtree.trees.limits import MAX_CATEGORIES

#: Two-digit years are first read from this year on. No table has it, and its leap years are 2000's.
_NO_CENTURY = 400

Part = TypeVar("Part", Evidence, Contents)


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of a table, of which only those ``kept`` count."""

    source: Source
    kept: Booleans | None = None  # (rows,); by default all, and there may be none
    place: str = ""  # what messages call it, if it is not the whole table
    _slow_columns: dict[int, Values] = field(default_factory=dict)

    @property
    def n_kept(self) -> int:
        """The number of rows that count."""
        return self.source.n_rows if self.kept is None else int(self.kept.sum())

    def values(self, position: int) -> Values:
        """Return a column, with NaN in the rows that are not kept."""
        if position in self._slow_columns:
            return self._slow_columns[position]
        values = self.source.column(position, 0, self.source.n_rows)
        is_slow = values.kind == "text" or isinstance(values.original, list)
        if self.source.is_string_array:
            with suppress(ValueError):
                numbers = values.for_rows(map(float, values.words))
                values = Values("number", numbers, original=numbers)
        if self.kept is not None:
            values = values._replace(numbers=np.where(self.kept, values.numbers, np.nan))
        if is_slow:  # Python's objects take long to convert, and each pass needs them.
            self._slow_columns[position] = values
        return values


@dataclass(frozen=True)
class Summary(Generic[Part]):
    """What some blocks show of a table's columns."""

    named: bool
    string_names: bool
    columns: dict[str, Part]


class OverBlocks(Protocol):
    """Sums up each block of a table, and merges the results."""

    def __call__(self, summarise: Callable[[Block], Summary[Part]], /) -> Summary[Part]:
        """Return the whole table's summary."""


def merge(summaries: Sequence[Summary[Part]]) -> Summary[Part]:
    """Return the summary of all the rows of one or more others."""
    columns = {
        name: part.merged([summary.columns[name] for summary in summaries])
        for name, part in summaries[0].columns.items()
    }
    return replace(summaries[0], columns=columns)


def learn_schema(over_blocks: OverBlocks, settings: ReadingSettings) -> Schema:
    """Return the schema of a table that has at least one row that counts."""
    summary = over_blocks(partial(_evidence_of, settings=settings))
    findings = {
        name: evidence.finding(settings.on_unreadable) for name, evidence in summary.columns.items()
    }
    findings, contents = _read_contents(
        findings, lambda asked: over_blocks(partial(_contents_of, findings=asked)).columns
    )
    columns = [
        _column_of(summary.columns[name], findings[name], contents[name]) for name in findings
    ]
    faults = {name: each.fault for name, each in contents.items() if each.fault}
    report_faults(faults, settings.on_unreadable)
    for name, finding in findings.items():
        if finding.ambiguity:
            warn_of_input(finding.ambiguity.message(name))
    return Schema(
        tuple(map(_with_role, columns, settings.roles(tuple(findings)))),
        named=summary.named,
        string_names=summary.string_names,
        on_unreadable=settings.on_unreadable,
    )


def infer_schema(
    source: Source, settings: ReadingSettings, kept: Booleans | None = None
) -> tuple[Schema, Floats]:
    """Return the schema of one block, and the cells (rows, columns) of its ``kept`` rows."""
    block, rows = Block(source, kept), slice(None) if kept is None else kept
    schema = learn_schema(lambda summarise: summarise(block), settings)
    cells = source.numbers(0, source.n_rows)
    is_plain = cells is not None and len(schema.reader.plain) == source.n_columns
    if cells is not None and is_plain and not has_inexact_integers(cells):  # or infinity
        cells = cells[rows]
    else:
        cells = np.empty((block.n_kept, source.n_columns))
        for at, column in enumerate(schema.columns):
            column_cells, fault, _ = column.reader.read(block.values(at))
            cells[:, at] = column_cells[rows]
            if fault and column.kind == "text":  # A word has no fault until it meets the others.
                report_faults({column.name: fault}, settings.on_unreadable)
    schema.reader.check_offsets(cells)
    return schema, cells


def names_of(source: Source) -> tuple[str, ...]:
    """Return what a model calls a table's columns."""
    return source.names or tuple(f"x{position}" for position in range(source.n_columns))


def describe(column: Column, cells: Floats) -> Column:
    """Record the missing share and the distribution of a column's cells, shape (rows,)."""
    present = cells[cells == cells]
    gap_share = 1 - len(present) / len(cells)
    if column.is_categorical:
        counts = np.bincount(present.astype(np.int64), minlength=len(column.categories))
        return replace(column, gap_share=gap_share, frequencies=counts / max(len(present), 1))
    present.sort()
    ranks = (QUANTILE_LEVELS * len(present)).astype(np.int64)
    quantiles = present[ranks] if len(present) else present
    return replace(column, gap_share=gap_share, quantiles=quantiles)


def notation_of_dates(name: str, values: Values, notation: Notation) -> Notation:
    """Add to the notation of a whole column of dates the century of its years, and its zone."""

    def contents_of(asked: dict[str, Finding]) -> dict[str, Contents]:
        return {name: Contents.of(name, values, asked[name], len(values.numbers))}

    return _read_contents({name: Finding("datetime", notation)}, contents_of)[0][name].notation


def _read_contents(
    findings: Mapping[str, Finding],
    contents_of: Callable[[dict[str, Finding]], dict[str, Contents]],
) -> tuple[dict[str, Finding], dict[str, Contents]]:
    """Read some columns, and add to the notation of dates the century of a year, and the zone."""
    findings = dict(findings)
    dates = [name for name, finding in findings.items() if finding.kind == "datetime"]
    for name in dates:
        findings[name] = findings[name].written(first_year=_NO_CENTURY)
    contents, again = contents_of(findings), {}
    for name in dates:
        findings[name] = findings[name].written(first_year=first_year_of(contents[name].years))
        if any(year // 100 == _NO_CENTURY // 100 for year in contents[name].years):
            again[name] = findings[name]
    if again:
        contents |= contents_of(again)
    for name in dates:
        clocks = contents[name].clocks
        findings[name] = findings[name].written(zone=zone_of(clocks))
        if clocks.has_unzoned and any(offset for _, offset in clocks.offsets):
            warn_of_input(
                f"Column {name!r} has dates with a time zone and dates without one, which count as "
                "UTC. Give them all a zone."
            )
    return findings, contents


def first_year_of(years: Collection[int]) -> int:
    """Return the first of the hundred years that hold the most of some, with the widest margins."""
    firsts = np.arange(1000, 2200)[:, None]
    since = np.array(list(years), np.int64) - firsts  # (firsts, years)
    n_held = (since // 100 == 0).sum(axis=1)
    margin = np.minimum(since % 100, 99 - since % 100).min(axis=1, initial=100)
    # Years of two digits show no century, so theirs starts in the 1900s.
    return int(firsts[np.lexsort([-abs(firsts[:, 0] - 1949.4), margin, n_held])[-1], 0])


def _evidence_of(block: Block, settings: ReadingSettings) -> Summary[Evidence]:
    names = names_of(block.source)
    declared, gaps = settings.categorical_positions(names), settings.gap_codes(names)
    columns = {
        name: Evidence.of(name, block.values(at), Notation(gaps=gaps[at]), at in declared)
        for at, name in enumerate(names)
    }
    return _summary_of(block.source, columns)


def _contents_of(block: Block, findings: Mapping[str, Finding]) -> Summary[Contents]:
    columns = {}
    for at, name in enumerate(names_of(block.source)):
        if name in findings:
            columns[name] = Contents.of(name, block.values(at), findings[name], block.n_kept)
            if block.place and (fault := columns[name].fault):
                fault = Fault(fault.row, f"{fault.held} in {block.place},", fault.n_cells)
                columns[name] = columns[name]._replace(fault=fault)
    return _summary_of(block.source, columns)


def _summary_of(source: Source, columns: dict[str, Part]) -> Summary[Part]:
    is_named = source.names is not None
    return Summary(is_named, not is_named or source.has_string_names, columns)


def _column_of(evidence: Evidence, finding: Finding, contents: Contents) -> Column:
    name, gap_share = evidence.name, 1 - contents.n_present / contents.n_rows
    column = Column(name, finding.kind, gap_share, notation=finding.notation)
    unit = finding.notation.unit
    if (
        contents.n_present < MIN_ROWS
        and unit[-1:].isalpha()
        and unit not in (TIME_OF_DAY, DURATION)
    ):
        # The word beside so few numbers may be private, as rare text may, and they teach nothing.
        return Column(name, gap_share=1.0, notation=Notation(gaps=finding.notation.gaps))
    if not column.is_categorical:
        return replace(column, quantiles=contents.column_quantiles)
    report_faults({name: contents.fault} if contents.fault else {}, "error")
    kinds = {word.kind if isinstance(word, Typed) else "text" for word in contents.counts}
    if kinds > {"datetime"} and "text" not in kinds:
        raise ValueError(f"Column {name!r} mixes dates and numbers. Convert it to one of the two.")
    if len(contents.counts) > MAX_CATEGORIES:
        fix = "Drop it if it is an identifier, or merge its rare values."
        fix = finding.ambiguity.message(name) if finding.ambiguity else fix
        raise ValueError(
            f"Column {name!r} has {len(contents.counts):,} categories; the limit is "
            f"{MAX_CATEGORIES:,}. {fix}"
        )
    # A word is stored as a plain string, without the object that it spells.
    categories = tuple(
        str(each) if isinstance(each, str) else each for each in sorted(contents.counts)
    )
    counts = np.array([contents.counts[category] for category in categories])
    column = replace(column, categories=categories, frequencies=counts / max(counts.sum(), 1))
    return column if evidence.labels is None else _with_ranks(column, evidence.labels)


def _with_role(column: Column, role: Role) -> Column:
    if role == "feature":
        return column
    if column.kind != "number":
        raise ValueError(
            f"Column {column.name!r} is the {role}_column, so it must hold numbers. Convert it, "
            "and leave it out of categorical_features."
        )
    return replace(column, role=role)


def _with_ranks(column: Column, labels: Values) -> Column:
    ranks: dict[float, int] = {}
    for rank, position in enumerate(column.reader.read(labels).cells.tolist()):
        ranks.setdefault(position, rank)
    return replace(column, ranks=tuple(ranks.get(at, 0) for at in range(len(column.categories))))
