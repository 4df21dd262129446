"""Checking an estimator's parameters against a declared table."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from prtree.table.reading.table_reader import ON_UNREADABLE
from prtree.table.settings import are_gap_codes


@dataclass(frozen=True)
class Rule:
    """The values that a parameter takes. ``a | b`` takes those of either."""

    description: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            f"{self.description} or {other.description}",
            lambda value: self.accepts(value) or other.accepts(value),
        )


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def integer(low: int, high: int | None = None) -> Rule:
    """Accept an integer in a closed range."""
    limit = math.inf if high is None else high
    return Rule(
        f"an integer ≥ {low}" if high is None else f"an integer from {low} to {high:,}",
        lambda value: _is_number(value, Integral) and low <= value <= limit,
    )


def real(low: float, high: float = math.inf, ends: str = "[]") -> Rule:
    """Accept a finite number in a range; ``ends`` is ``"[]"``, ``"(]"``, ``"[)"`` or ``"()"``."""
    bounded = f"a number in {ends[0]}{low:g}, {high:g}{ends[1]}"
    return Rule(
        bounded if math.isfinite(high) else f"a number {'≥' if ends[0] == '[' else '>'} {low:g}",
        lambda value: (
            _is_number(value)
            and math.isfinite(value)
            and (value > low or (value == low and ends[0] == "["))
            and (value < high or (value == high and ends[1] == "]"))
        ),
    )


def one_of(*choices: str | int) -> Rule:
    """Accept one of a few strings or integers."""
    return Rule(
        " or ".join(map(repr, choices)),
        lambda value: (isinstance(value, str) or _is_number(value, Integral)) and value in choices,
    )


NONE = Rule("None", lambda value: value is None)
BOOLEAN = Rule("True or False", lambda value: isinstance(value, bool | np.bool_))
SEQUENCE = Rule("a list", lambda value: np.iterable(value) and not isinstance(value, str | bytes))
SPLITTER = Rule("a splitter", lambda value: hasattr(value, "get_n_splits"))
CV = NONE | integer(2) | SPLITTER | SEQUENCE
N_JOBS = NONE | Rule("an integer but 0", lambda value: _is_number(value, Integral) and value != 0)
RANDOM_STATE = (
    NONE
    | integer(0, 2**32 - 1)
    | Rule("a RandomState", lambda value: isinstance(value, np.random.RandomState))
)
_COLUMN = NONE | Rule("a column's name", lambda value: isinstance(value, str)) | integer(0)
OFFSET_RULES = {"offset_column": _COLUMN, "exposure_column": _COLUMN}
READING_RULES = {
    "categorical_features": NONE | SEQUENCE,
    "missing_values": Rule("a value, a list of values, or a dict by column", are_gap_codes),
    "on_unreadable": one_of(*ON_UNREADABLE),
}


def check_value(name: str, value: Any, rule: Rule) -> None:
    """Raise a ValueError that names the parameter and what it takes."""
    if not rule.accepts(value):
        raise ValueError(f"The {name!r} parameter must be {rule.description}. Got {value!r}.")


def check_parameters(estimator: Any, rules: Mapping[str, Rule]) -> None:
    """Check each parameter in the table."""
    for name, rule in rules.items():
        check_value(name, getattr(estimator, name), rule)
