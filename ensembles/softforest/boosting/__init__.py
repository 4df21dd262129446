"""Gradient boosting of soft trees: pilot, blend, refit."""
