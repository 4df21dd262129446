"""Data-quality checks on a readable table: at ``fit``, at ``predict`` and in ``check_input``."""
