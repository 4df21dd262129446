"""Conformal intervals and quantiles, which follow the noise and widen with a row's gaps.

A row's quantile is ``prediction + score · spread``. Its spread is a small model's estimate of its
absolute error, times ``√(1 + Σ cost · variance)`` over the guesses at its gaps. The scores are the
held-out errors, each divided by its own row's spread.
"""
