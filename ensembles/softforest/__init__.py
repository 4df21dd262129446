"""Forests and boosters of soft trees, for tables with missing values."""
