"""How the training file was written: saved with the model, to settle what a new file cannot."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any


@dataclass(frozen=True)
class Habits:
    """A model fitted in Python has none of these."""

    names: list[str] = field(default_factory=list)  # every column, in order, but the row labels
    target: str = ""
    separator: str = ""
    gaps: list[str] = field(default_factory=list)  # the words given with --gap
    notations: dict[str, str] = field(default_factory=dict)  # column -> decimal mark or date order
    units: dict[str, str] = field(default_factory=dict)  # column -> the unit beside its numbers

    def as_data(self) -> dict[str, Any]:
        """Return plain data, for a model file or JSON."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Habits":
        """Invert ``as_data``, ignoring what a later release may add."""
        return cls(**{item.name: data[item.name] for item in fields(cls) if item.name in data})
