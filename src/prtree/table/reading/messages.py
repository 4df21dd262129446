"""Warnings about a table, and the pieces of their messages."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MAX_LISTED = 8
_MAX_QUOTE_LENGTH = 60
_LIBRARIES = ("prtree", "softforest", "sklearn")
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputWarning(UserWarning):
    """A likely problem with a table, at ``fit`` or ``predict``. It names the columns and a fix.

    Examples
    --------
    >>> import warnings
    >>> from sklearn.datasets import load_diabetes
    >>> from softforest import SoftBoostRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = SoftBoostRegressor(n_estimators=20).fit(X[:300], y[:300])
    >>> with warnings.catch_warnings(action="error", category=InputWarning):
    ...     model.predict(X.assign(bmi=-999))
    Traceback (most recent call last):
    prtree.table.reading.messages.InputWarning: Column 'bmi' ...
    """


def warn_of_input(message: str) -> None:
    """Give an ``InputWarning`` that points at the user's own line."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    # The depth of that line varies, and warn's skip_file_prefixes needs Python 3.12.
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect this thread's ``InputWarning`` messages in a list, and do not give them."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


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
