"""Explaining predictions: Shapley values, slopes and the effects of missing values."""
