"""Finding columns in a table: the one rule for names, and when position decides instead."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, NamedTuple

from .messages import listed, quoted, warn_of_input
from .source import Source
from .words import exact_number, tidy

if TYPE_CHECKING:
    from .table_reader import TableReader


class Policy(NamedTuple):
    """Which differences a caller allows between the columns that it wants and a table's."""

    optional: Collection[str] | None = ()  # those that may be absent; None for all of them
    allows_extra: bool = False
    spare: Collection[str] = ()  # known to be other columns: always allowed, and never matched


ANY_COLUMNS = Policy(optional=None, allows_extra=True)


def match_names(
    wanted: Sequence[str], given: Sequence[str], policy: Policy, table: str = "X"
) -> list[int | None]:
    """Return the position of each wanted name among a table's, or None if it may be absent.

    A name matches exactly, or else across stray spaces, or else across case and spacing, where
    only one column fits. Raise a ValueError if several fit, or if the policy is not met.
    """
    known = list(dict.fromkeys([*wanted, *policy.spare]))
    found: dict[str, int] = {}
    unused = dict(enumerate(given))
    for key_of in (str, _name_key, loose_key):
        fitting: dict[Hashable, list[int]] = {}
        for at, name in unused.items():
            fitting.setdefault(key_of(name), []).append(at)
        keys = {name: key_of(name) for name in known} if unused else {}
        n_known = Counter(keys.values())
        for name, key in keys.items():
            if name not in found and len(fitting.get(key, ())) == n_known[key] == 1:
                found[name] = fitting[key][0]
                del unused[found[name]]
    for name in wanted:
        if name not in found and (rivals := fitting.get(loose_key(name))):
            raise ValueError(_ambiguity(name, {at: given[at] for at in rivals}, table))
    optional = wanted if policy.optional is None else policy.optional
    absent = set(wanted).difference(found, optional)
    _check_policy([name for name in wanted if name in absent], [*unused.values()], policy, table)
    return [found.get(name) for name in wanted]


def loose_key(name: str) -> Hashable:
    """Return a name without its case and spacing. LightGBM writes a space as an underscore."""
    key = _name_key(name)
    return re.sub(r"[\s_]+", " ", key).casefold() if isinstance(key, str) else key


def nearest(name: str, choices: Collection[str]) -> str | None:
    """Return the choice that a name is probably a mistyping of."""
    by_folded = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(name.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def _name_key(name: str) -> Hashable:
    """Return a name without stray spaces, and in which 401.0 is 401."""
    if blank := re.fullmatch(r"Unnamed: (\d+)", name):  # as pandas calls a column with no heading
        return _unnamed(int(blank[1]))
    number = exact_number(name)
    return tidy(name) if number is None else number


def _unnamed(position: int) -> str:
    """Return what the command calls a column with no heading."""
    return f"column{position + 1}"


def _ambiguity(name: str, rivals: dict[int, str], table: str) -> str:
    numbers = [at + 1 for at, rival in rivals.items() if rival == name]
    if len(numbers) > 1:
        first, second, *_ = numbers
        return f"{table}: columns {first} and {second} are both called {quoted(name)}. Rename one."
    return (
        f"{table} has no column called exactly {quoted(name)}, and a match with "
        f"{listed(rivals.values())} would be ambiguous. Spell the names exactly."
    )


def _check_policy(absent: list[str], extra: list[str], policy: Policy, table: str) -> None:
    problems = []
    if absent:
        fix = "Add them, with missing values if they are unknown."
        if close := nearest(absent[0], extra):
            fix = f"If {quoted(close)} is {quoted(absent[0])}, rename it."
        problems.append(f"{table} lacks the columns [{listed(absent)}]. {fix}")
    if extra and not policy.allows_extra:
        problems.append(f"{table} has columns not seen in training, [{listed(extra)}]: drop them.")
    if problems:
        raise ValueError(" ".join(problems))


def match_columns(source: Source, reader: "TableReader") -> list[int | None]:
    """Return where each training column is: by name where both sides have names."""
    given = _names_in(source, reader)
    if given is not None and reader.named:
        are_strings = source.has_string_names and reader.string_names
        if are_strings or set(match_names(reader.names, given, ANY_COLUMNS)) != {None}:
            return match_names(reader.names, given, reader.policy)
    elif given is not None and (source.has_string_names or source.is_keyed):
        for names in (reader.names, map(str, range(len(reader.names)))):
            found = [given.index(name) if name in given else None for name in names]
            is_whole = all(found[at] is not None for at in reader.wanted)
            if is_whole and len(set(found) - {None}) == len(given):
                return found
    positions = by_position(source.n_columns, reader)
    if cause := _why_by_position(source, reader):
        warn_of_input(f"{cause}; columns are matched by position.")
    return positions


def by_position(n_given: int, reader: "TableReader") -> list[int | None]:
    """Match a table of all the training columns in order, or of those that are not ignored."""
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


def _why_by_position(source: Source, reader: "TableReader") -> str:
    if source.names is not None:
        if reader.named:
            return "X has none of the column names that the model was fitted with"
        return "X has feature names, but the model was fitted without feature names"
    if reader.named and (reader.string_names or source.has_labels):
        return "X does not have valid feature names, but the model was fitted with feature names"
    return ""
