"""Reading a table by what training learned of its columns.

This package imports only the standard library, NumPy and itself by relative names, because lean
MLflow models carry a copy.
"""
