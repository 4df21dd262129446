"""Encoding scalar types that JSON lacks, mostly those of class labels, as lists of JSON values."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple
from uuid import UUID

import pandas as pd


class Scalar(NamedTuple):
    """How to take a value apart, and how to put it together again."""

    parts: Callable[[Any], list[Any]]
    build: Callable[..., Any]


def _in_iso_format(parse: Callable[[str], Any]) -> Scalar:
    return Scalar(lambda value: [value.isoformat()], parse)


def _as_text(parse: Callable[[str], Any]) -> Scalar:
    return Scalar(lambda value: [str(value)], lambda text: parse(str(text)))


#: By ``type_name``.
SCALARS = {
    "builtins.float": _as_text(float),  # NaN and the infinities
    "builtins.bytes": Scalar(lambda value: [value.hex()], bytes.fromhex),
    "datetime.date": _in_iso_format(dt.date.fromisoformat),
    "datetime.time": _in_iso_format(dt.time.fromisoformat),
    "datetime.datetime": _in_iso_format(dt.datetime.fromisoformat),
    "datetime.timedelta": Scalar(lambda v: [v.days, v.seconds, v.microseconds], dt.timedelta),
    "decimal.Decimal": _as_text(Decimal),
    "fractions.Fraction": Scalar(
        lambda value: [value.numerator, value.denominator], lambda top, low: Fraction(top, low)
    ),
    "uuid.UUID": _as_text(UUID),
    "pandas.Timestamp": _in_iso_format(lambda text: pd.Timestamp(text)),
    "pandas.Timedelta": _in_iso_format(lambda text: pd.Timedelta(text)),
    "pandas.Period": Scalar(
        lambda value: [value.ordinal, value.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "pandas.Interval": Scalar(
        lambda value: [value.left, value.right, value.closed],
        lambda left, right, closed: pd.Interval(left, right, closed),
    ),
}


def type_name(value: Any) -> str:
    """Name a value's type by its package, which unlike its module is stable across releases."""
    return f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
