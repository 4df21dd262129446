"""How a doubt about a table is told."""

import sys
import warnings
from collections.abc import Iterable

_MAX_LISTED = 8
_MAX_QUOTE_LENGTH = 60
_LIBRARIES = ("prtree", "softforest", "sklearn")


class InputWarning(UserWarning):
    """A doubt about a table, at ``fit`` or at ``predict``. It names the columns and the fix."""


def warn_of_input(message: str) -> None:
    """Give an ``InputWarning`` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def quoted(text: str) -> str:
    """Quote a user's text, shortened, with control characters made visible."""
    return repr(text if len(text) <= _MAX_QUOTE_LENGTH else text[:_MAX_QUOTE_LENGTH] + "...")


def listed(names: Iterable[str]) -> str:
    """Quote the first few names."""
    names = list(names)
    shown = ", ".join(map(quoted, names[:_MAX_LISTED]))
    return shown + (f" and {len(names) - _MAX_LISTED:,} more" if len(names) > _MAX_LISTED else "")


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count:,} {noun}" + "s" * (count != 1)
