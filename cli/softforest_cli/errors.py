"""A user's mistakes, told in one line each."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class UserError(ValueError):
    """Mistakes that the user can fix. Each message names the file, the column and the fix."""

    def __str__(self) -> str:
        return " ".join(map(str, self.args))


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """Return the choice that a name is probably a mistyping of."""
    by_folded = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(name.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def suggestion(name: str, choices: Collection[str]) -> str:
    """Return a sentence with the choice nearest to a mistyped name, or else with the choices."""
    from prtree.table.reading.messages import listed, quoted  # Too slow an import for --help.

    close = nearest(name, choices)
    return f"Did you mean {quoted(close)}?" if close else f"Choose from {listed(choices)}."
