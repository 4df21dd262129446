"""The ``softforest`` command."""

from softforest_cli.program import main

__all__ = ["main"]
