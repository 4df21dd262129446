"""Doubts about a table that could be read: at ``fit``, at ``predict`` and in ``check_input``."""
