"""Telling a user's own ``fit`` from one that an ensemble makes."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_INSIDE = ContextVar("inside_ensemble", default=False)


def inside_ensemble() -> bool:
    """Return whether the running ``fit`` is a part of a larger one."""
    return _INSIDE.get()


@contextmanager
def as_part_of_ensemble() -> Iterator[None]:
    """Mark the fits that this thread makes inside the block."""
    token = _INSIDE.set(True)
    try:
        yield
    finally:
        _INSIDE.reset(token)
