"""A user's mistake, told in one line."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

_MAX_LISTED = 8
_LONGEST_QUOTE = 60


class UserError(ValueError):
    """A mistake that the user can fix. The message names the file, the column and the fix."""


def quoted(text: str) -> str:
    """Quote a user's text, shortened, with control characters made visible."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def listed(names: Iterable[str]) -> str:
    """Quote the first few names."""
    names = list(names)
    shown = ", ".join(map(quoted, names[:_MAX_LISTED]))
    return shown + (f" and {len(names) - _MAX_LISTED:,} more" if len(names) > _MAX_LISTED else "")


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{count:,} {noun}" + "s" * (count != 1)


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """Return the choice that a name is probably a mistyping of."""
    by_folded = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(name.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def suggestion(name: str, choices: Collection[str]) -> str:
    """Return a sentence with the choice nearest to a mistyped name, or else with the choices."""
    close = nearest(name, choices)
    return f"Did you mean {quoted(close)}?" if close else f"Choose from {listed(choices)}."
