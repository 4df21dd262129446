"""The placeholder for a parameter that was code, such as a custom loss."""

from dataclasses import dataclass
from functools import partial
from typing import Any


@dataclass(frozen=True)
class UnsavedCode:
    """A parameter that a model file holds by name only. ``fit`` refuses it, and shows its repr."""

    parameter: str
    name: str

    def __repr__(self) -> str:
        return (
            f"<{self.name}, which was saved by name only: "
            f"to refit, pass it again with set_params({self.parameter}=...)>"
        )


def name_of_code(value: Any) -> str:
    """Name a function, or an object by its class."""
    while isinstance(value, partial):
        value = value.func
    return str(getattr(value, "__name__", type(value).__name__))
