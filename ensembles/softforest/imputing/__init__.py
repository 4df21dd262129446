"""Filling in a table's missing values: once, or several times for multiple imputation."""
