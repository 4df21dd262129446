"""The ``softforest`` command."""
