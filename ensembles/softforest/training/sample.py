"""A table that lies on other machines in parts, as a fit sees it: through a sample of its rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol, TypeVar

from prtree.base.training import LabelledRows, TrainingSet
from prtree.jit.arrays import Integers

Result = TypeVar("Result")


class Parts(Protocol):
    """Where a table's parts are. What a function makes of a part stays beside it."""

    def __len__(self) -> int: ...

    def keep(self, part: int, function: Callable[..., Result], *kept: Future) -> Future[Result]:
        """Start a function on values that are kept beside a part. It must not change them."""

    def fetch(self, kept: Future[Result]) -> Result:
        """Wait for a value, and bring it here."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(TrainingSet, ABC):
    """Rows that stand for a whole table, whose trees grow on the table's parts.

    The rows that are left out of it, by ``refitted_on`` or ``keep_draw``, are left out of the parts
    too, along with their groups.
    """

    parts: Parts

    @abstractmethod
    def map_parts(self, function: Callable[[LabelledRows], Result]) -> Iterator[Result]:
        """Yield what a function gives for each part."""

    @abstractmethod
    def keep(self, part: int, function: Callable[[TrainingSet], Result]) -> Future[Result]:
        """Start a function on a part, whose rows are in random order."""

    @abstractmethod
    def keep_draw(
        self,
        part: int,
        function: Callable[[TrainingSet], Result],
        seen: Integers,  # (rows,) of the sample; the others are left out
        n_rows: int,
        seed: int,
    ) -> Future[Result]:
        """Do the same on up to ``n_rows`` random rows of the part."""


def over_table(data: TrainingSet, function: Callable[[LabelledRows], Result]) -> list[Result]:
    """Return what a function gives for each part of a table, which on one machine is just one."""
    return list(data.map_parts(function)) if isinstance(data, Sample) else [function(data)]
