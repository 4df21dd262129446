"""Finding the training columns in a table."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

from .categories import Spellings
from .messages import warn_of_input
from .source import Source
from .words import exact_number, tidy

if TYPE_CHECKING:
    from .table_reader import TableReader

_MAX_LISTED = 8


def name_spellings(names: tuple[str, ...]) -> Spellings:
    """Return what matches a name across stray spaces, and 401.0 to 401."""
    return Spellings(names, (tidy, _name_key))


def _name_key(name: str) -> Hashable:
    if blank := re.fullmatch(r"Unnamed: (\d+)", name):  # as pandas calls a column with no heading
        return _unnamed(int(blank[1]))
    number = exact_number(name)
    return tidy(name) if number is None else number


def _unnamed(position: int) -> str:
    """Return what the command calls a column with no heading."""
    return f"column{position + 1}"


def _names_in(source: Source, reader: "TableReader") -> tuple[str, ...] | None:
    """Return a table's names. If training's file had no header, pandas numbers its columns."""
    in_file = {*reader.names, *reader.spare_names}
    if not (reader.spare_names and source.has_labels) or source.has_string_names:
        return source.names
    if source.names is None and source.n_columns != len(in_file):
        return None
    labels = source.names or map(str, range(source.n_columns))
    names = tuple(_unnamed(int(label)) if label.isdecimal() else label for label in labels)
    return names if set(reader.names) <= set(names) <= in_file else source.names


def match_columns(source: Source, reader: "TableReader") -> list[int | None]:
    """Return where each training column is: by name where both sides have names."""
    given = _names_in(source, reader)
    if given is not None:
        if reader.named:
            found = find_names(given, reader)
            are_strings = source.has_string_names and reader.string_names
            if are_strings or any(at is not None for at in found):
                _check_names(given, found, reader)
                return found
        elif source.has_string_names or source.is_keyed:
            for names in (reader.names, map(str, range(len(reader.names)))):
                found = [given.index(name) if name in given else None for name in names]
                taken = {at for at in found if at is not None}
                if len(taken) == len(given) and not _absent(found, reader):
                    return found
    positions = _by_position(source.n_columns, reader)
    if cause := _reason_to_doubt(source, reader):
        warn_of_input(f"{cause}; columns are matched by position.")
    return positions


def find_names(given: tuple[str, ...], reader: "TableReader") -> list[int | None]:
    """Return where each training column's name is among some names."""
    position_of = {name: at for at, name in enumerate(given)}
    found = [position_of.pop(name, None) for name in reader.names]
    for name, at in position_of.items():
        meant = reader.name_spellings.find(name)
        if meant is not None and found[meant] is None:
            found[meant] = at
    return found


def _absent(found: list[int | None], reader: "TableReader") -> list[str]:
    pairs = zip(reader.columns, found, strict=True)
    return sorted(column.name for column, at in pairs if at is None and not column.ignored)


def _check_names(given: tuple[str, ...], found: list[int | None], reader: "TableReader") -> None:
    others = (given[at] for at in set(range(len(given))).difference(found))
    spare = set(map(_name_key, reader.spare_names))
    unseen = sorted(name for name in others if _name_key(name) not in spare)
    problems = []
    if absent := _absent(found, reader):
        problems.append(f"X lacks the columns {absent[:_MAX_LISTED]}: add them, as NaN if unknown.")
    if unseen:
        problems.append(f"X has columns not seen in training, {unseen[:_MAX_LISTED]}: drop them.")
    if problems:
        raise ValueError(" ".join(problems))


def _by_position(n_given: int, reader: "TableReader") -> list[int | None]:
    n_columns = len(reader.columns)
    if n_given == n_columns:
        return reader.in_order
    if n_given != len(reader.wanted):
        fewer = f", or the {len(reader.wanted)} that it reads" * (len(reader.wanted) < n_columns)
        raise ValueError(
            f"X has {n_given} features, but softforest is expecting {n_columns} features as "
            f"input. Pass the columns used in training{fewer}."
        )
    position_of = {column: at for at, column in enumerate(reader.wanted)}
    return [position_of.get(column) for column in range(n_columns)]


def _reason_to_doubt(source: Source, reader: "TableReader") -> str:
    if source.names is not None:
        if reader.named:
            return "X has none of the column names that the model was fitted with"
        return "X has feature names, but the model was fitted without feature names"
    if reader.named and (reader.string_names or source.has_labels):
        return "X does not have valid feature names, but the model was fitted with feature names"
    return ""
