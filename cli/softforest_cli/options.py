"""The flags that several commands share, mainly those that say how to read a table."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import click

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

onnx_dtype_option = click.option(
    "--onnx-dtype",
    type=click.Choice(["float32", "float64"]),
    help="By default float32, where the model is safe in it.",
)


def columns_option(flag: str, text: str) -> Any:
    """Return a flag that names columns."""
    return click.option(flag, metavar="COL", multiple=True, help=f"{text} Repeatable.")


def offset_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags that name a table's offset and exposure."""
    for role in ("exposure", "offset"):
        text = f"TABLE's {role}, if the model does not know its name."
        command = click.option(f"--{role}", metavar="COL", help=text)(command)
    return command


def delivery_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags that send a new model on to an ONNX graph and to MLflow."""
    register = click.option("--register", metavar="NAME", help="Also register it in MLflow.")
    onnx = click.option("--onnx", metavar="FILE", help="Also write a checked ONNX graph.")
    return onnx(onnx_dtype_option(register(command)))


target_option = click.option(
    "--target", "-t", metavar="COL", help="TABLE's target, if not named as in training."
)
weight_option = click.option(
    "--weight", metavar="COL", help="TABLE's weights, if not named as in training."
)
without_option = columns_option("--without", "Treat a column as missing in every row.")
threshold_option = click.option(
    "--threshold",
    metavar="P",
    type=click.FloatRange(0, 1),
    help="Predict the second of two classes at or above this probability.",
)
quantile_option = click.option(
    "--quantile",
    "quantiles",
    metavar="LEVEL",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    multiple=True,
    help="Add a quantile of the target, such as 0.95. Repeatable.",
)


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the reading flags to a command, which gets them as one argument, ``options``."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        options = ReadOptions(
            **{item.name: arguments.pop(item.name) for item in fields(ReadOptions)}
        )
        if options.no_header and options.header_line:
            raise click.UsageError("Give --header-line or --no-header, not both.")
        command(options=options, **arguments)

    decorated: Callable[..., None] = with_options
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
