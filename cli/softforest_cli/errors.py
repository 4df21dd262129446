"""Errors that the user can fix, reported in one line each."""

from collections.abc import Collection


class UserError(ValueError):
    """Mistakes that the user can fix. Each message names the file, the column and the fix."""

    def __str__(self) -> str:
        return " ".join(map(str, self.args))


def suggestion(name: str, choices: Collection[str]) -> str:
    """Return a sentence with the choice nearest to a mistyped name, or else with the choices."""
    # These imports are too slow for --help.
    from prtree.table.reading.messages import listed, quoted
    from prtree.table.reading.names import nearest

    close = nearest(name, choices)
    return f"Did you mean {quoted(close)}?" if close else f"Choose from {listed(choices)}."
