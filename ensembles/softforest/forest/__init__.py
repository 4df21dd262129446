"""Bagging of soft trees, tuned by their out-of-bag errors."""
