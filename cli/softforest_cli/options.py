"""The flags that several commands share, mainly those that say how to read a table."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import click

Command: TypeAlias = Callable[..., None]

#: The flags that say what a column holds, and those whose column says how a row counts.
KINDS = "drop", "text", "number"
FACTS = "weight", "group", "time", "offset", "exposure", "event", "entry"

#: Spellings of a separator. A space stands for any run of spaces and tabs.
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. ``None`` means that the setting is detected from the file."""

    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    no_header: bool = False
    decimal: str | None = None
    date_order: str | None = None
    gaps: tuple[str, ...] = ()
    on_unreadable: str | None = None
    # The columns that flags name.
    drop: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    number: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    target: str | None = None
    weight: str | None = None
    group: str | None = None
    time: str | None = None
    offset: str | None = None
    exposure: str | None = None
    event: str | None = None
    entry: str | None = None
    by: str | None = None
    compare: str | None = None


def _check_encoding(context: click.Context, option: click.Parameter, name: str | None) -> Any:
    try:
        "a".encode(name or "utf-8")
    except LookupError:
        raise click.BadParameter(f"{name!r} is unknown. Try cp1252 or shift_jis.") from None
    return name


def _check_separator(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    separator = _SEPARATOR_NAMES.get(text or "", text)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise click.BadParameter("give one character, or 'tab' or 'space'.")
    return separator


_OPTIONS = (
    click.option(
        "--gap",
        "gaps",
        metavar="WORD",
        multiple=True,
        callback=lambda context, option, words: tuple(sorted({word.strip() for word in words})),
        help="Also read WORD as missing. Repeatable.",
    ),
    click.option(
        "--on-unreadable",
        type=click.Choice(["error", "gap"]),
        help="Stop at a value that cannot be parsed, or treat it as missing.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="How to read 01/02/03."
    ),
    click.option(
        "--separator", metavar="CHAR", callback=_check_separator, help="Or 'tab' or 'space'."
    ),
    click.option(
        "--encoding", metavar="NAME", callback=_check_encoding, help="For example cp1251."
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option(
        "--header-line", metavar="N", type=click.IntRange(1), help="The line of column names."
    ),
    click.option("--no-header", is_flag=True, help="The table has no column names."),
)

_COLUMN_FLAGS = {
    "drop": "Leave a column out. Repeatable.",
    "text": "Read a column as categories. Repeatable.",
    "number": "Read a column as numbers. Repeatable.",
    "without": "Treat a column as missing in every row. Repeatable.",
    "target": "The column to predict: its name or number.",
    "weight": "The rows' weights.",
    "group": "Hold out whole groups, such as patients.",
    "time": "Hold out the latest rows, by these dates or numbers.",
    "offset": "Added to the raw prediction, such as a log exposure.",
    "exposure": "Multiplies the prediction, under a log link.",
    "event": "Makes the target a time: 0 if censored, or else the cause from 1.",
    "entry": "The time from which a row was at risk.",
    "by": "Also score each group of this column.",
    "compare": "Another model's predictions or probabilities.",
}

onnx_dtype_option = click.option(
    "--onnx-dtype",
    type=click.Choice(["float32", "float64"]),
    help="By default float32, where the model is safe in it.",
)
jobs_option = click.option(
    "--jobs", "n_jobs", metavar="N", default=-1, help="Processes. The default, -1, is all CPUs."
)
seed_option = click.option(
    "--seed",
    metavar="N",
    type=click.IntRange(0, 2**32 - 1),
    default=0,
    help="The same seed gives the same result.",
)
threshold_option = click.option(
    "--threshold",
    metavar="P",
    type=click.FloatRange(0, 1),
    help="Predict the second of two classes at or above this probability.",
)
times_option = click.option(
    "--at",
    "times",
    metavar="TIME",
    type=click.FloatRange(0),
    multiple=True,
    help="A time at which to give a survival model's curves. Repeatable.",
)
quantile_option = click.option(
    "--quantile",
    "quantiles",
    metavar="LEVEL",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    multiple=True,
    help="Add a quantile of the target, such as 0.95. Repeatable.",
)


def delivery_options(command: Command) -> Command:
    """Add the flags that send a new model on to an ONNX graph and to MLflow."""
    register = click.option("--register", metavar="NAME", help="Also register it in MLflow.")
    onnx = click.option("--onnx", metavar="FILE", help="Also write a checked ONNX graph.")
    return onnx(onnx_dtype_option(register(command)))


def reading_options(*columns: str, required: str = "") -> Callable[[Command], Command]:
    """Add the reading flags and some that name columns. A command gets them as ``options``."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_options(**arguments: Any) -> None:
            names = [item.name for item in fields(ReadOptions) if item.name not in _COLUMN_FLAGS]
            options = ReadOptions(**{name: arguments.pop(name) for name in [*names, *columns]})
            if options.no_header and options.header_line:
                raise click.UsageError("Give --header-line or --no-header, not both.")
            command(options=options, **arguments)

        for option in reversed([*(_column_option(name, required) for name in columns), *_OPTIONS]):
            option(with_options)
        return with_options

    return decorate


def _column_option(name: str, required: str) -> Callable[[Command], Command]:
    flags = ("--target", "-t") if name == "target" else (f"--{name}",)
    text, is_repeatable = _COLUMN_FLAGS[name], name in (*KINDS, "without")
    return click.option(
        *flags, metavar="COL", multiple=is_repeatable, required=name == required, help=text
    )
